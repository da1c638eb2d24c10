"""A context in which outside solvers print nothing, while the user's other threads still can.

SCS writes through `sys.stdout`, where the threads can be told apart. Rust's panics and some C
libraries write to the file descriptors, which all threads share. So those are diverted only while
no other thread could lose its output.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

DESCRIPTORS = {"stdout": 1, "stderr": 2}

_LOCK = threading.Lock()
_muted: list[int] = []  # the threads that are inside the context
# A filter is kept after its use, since `print` on another thread holds no reference to it.
_filters: dict[str, "ThreadFilter"] = {}


class ThreadFilter:
    """A stand-in for a text stream that drops what the muted threads write."""

    def __init__(self, stream: Any) -> None:
        self.__wrapped__ = stream

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() in _muted else self.__wrapped__.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__wrapped__, name)


def mute() -> None:
    """Drop what this thread writes to Python's standard streams."""
    with _LOCK:
        _muted.append(threading.get_ident())
        for name in DESCRIPTORS:
            if (stream := getattr(sys, name)) is not None and not isinstance(stream, ThreadFilter):
                if name not in _filters or _filters[name].__wrapped__ is not stream:
                    _filters[name] = ThreadFilter(stream)
                setattr(sys, name, _filters[name])


def unmute() -> None:
    """Undo `mute`. The last thread to do so puts the original streams back."""
    with _LOCK:
        _muted.remove(threading.get_ident())
        for name in DESCRIPTORS:
            if not _muted and isinstance(stream := getattr(sys, name), ThreadFilter):
                setattr(sys, name, stream.__wrapped__)


def is_alone() -> bool:
    """Tell whether no other thread runs, except the one that tqdm leaves behind."""
    return sum(type(one).__module__ != "tqdm._monitor" for one in threading.enumerate()) == 1


@cache
def c_library() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def flush_c_streams() -> None:
    with suppress(AttributeError, OSError, TypeError):  # Windows has no library of that name
        c_library().fflush(None)


@contextmanager
def silenced() -> Iterator[None]:
    """Discard what the running thread prints."""
    with ExitStack() as undo:
        mute()
        undo.callback(unmute)
        if is_alone():
            for stream in (sys.stdout, sys.stderr):
                with suppress(AttributeError, OSError, ValueError):  # it may be None, or closed
                    stream.flush()
            flush_c_streams()
            with suppress(OSError):  # a process need not have these descriptors
                for number in DESCRIPTORS.values():
                    os.fstat(number)
                undo.callback(os.close, nowhere := os.open(os.devnull, os.O_WRONLY))
                for number in DESCRIPTORS.values():
                    undo.callback(os.close, saved := os.dup(number))
                    undo.callback(os.dup2, saved, number)
                    os.dup2(nowhere, number)
                undo.callback(flush_c_streams)
        yield


def is_panic(error: BaseException) -> bool:
    """Tell whether this is Rust's panic, which Clarabel raises and which is no `Exception`."""
    return type(error).__name__ == "PanicException"
