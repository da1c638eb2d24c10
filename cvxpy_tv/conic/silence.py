"""A context in which outside solvers print nothing, while the user's other threads still can.

SCS writes through `sys.stdout`, where the threads can be told apart. Rust's panics and some C
libraries write to the file descriptors, which all threads share. So those are diverted only while
no other thread could lose its output.
"""

import ctypes
import os
import sys
import threading
from contextlib import suppress
from functools import cache
from typing import Any

DESCRIPTORS = {"stdout": 1, "stderr": 2}

_LOCK = threading.Lock()
_muted: dict["Silence", int] = {}  # the thread of each context that is open
# A filter is kept after its use, since `print` on another thread holds no reference to it.
_filters: dict[str, "ThreadFilter"] = {}


class ThreadFilter:
    """A stand-in for a text stream that drops what the muted threads write."""

    def __init__(self, stream: Any) -> None:
        self.__wrapped__ = stream

    def write(self, text: str) -> int:
        is_muted = threading.get_ident() in _muted.values()
        return len(text) if is_muted else self.__wrapped__.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__wrapped__, name)


def is_alone() -> bool:
    """Tell whether no other thread runs, except the one that tqdm leaves behind."""
    return sum(type(one).__module__ != "tqdm._monitor" for one in threading.enumerate()) == 1


@cache
def c_library() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def flush_c_streams() -> None:
    with suppress(AttributeError, OSError, TypeError):  # Windows has no library of that name
        c_library().fflush(None)


class Silence:
    """A context that discards what the running thread prints. `end` and `begin` pause it.

    Ctrl-C may arrive at any line, so `end` undoes as much as is left to undo.
    """

    def __init__(self) -> None:
        self._saved: dict[int, int] = {}  # a copy of each descriptor that is diverted

    def __enter__(self) -> "Silence":
        try:
            self.begin()
        except BaseException:
            self.end()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.end()
        except BaseException:
            self.end()
            raise

    def begin(self) -> None:
        with _LOCK:
            _muted[self] = threading.get_ident()
            for name in DESCRIPTORS:
                if (stream := getattr(sys, name)) is None or isinstance(stream, ThreadFilter):
                    continue
                if name not in _filters or _filters[name].__wrapped__ is not stream:
                    _filters[name] = ThreadFilter(stream)
                setattr(sys, name, _filters[name])
        if not is_alone():
            return
        for stream in (sys.stdout, sys.stderr):
            with suppress(AttributeError, OSError, ValueError):  # it may be None, or closed
                stream.flush()
        flush_c_streams()
        with suppress(OSError):  # a process need not have these descriptors
            for number in DESCRIPTORS.values():
                os.fstat(number)
            with open(os.devnull, "wb", buffering=0) as nowhere:
                for number in DESCRIPTORS.values():
                    self._saved[number] = os.dup(number)
                    os.dup2(nowhere.fileno(), number)

    def end(self) -> None:
        for number in list(self._saved):
            flush_c_streams()
            os.dup2(self._saved[number], number)
            os.close(self._saved.pop(number))
        with _LOCK:
            _muted.pop(self, None)
            for name in DESCRIPTORS:
                if not _muted and isinstance(stream := getattr(sys, name), ThreadFilter):
                    setattr(sys, name, stream.__wrapped__)


def is_panic(error: BaseException) -> bool:
    """Tell whether this is Rust's panic, which Clarabel raises and which is no `Exception`."""
    return type(error).__name__ == "PanicException"
