"""A context in which solvers print nothing, even those that write from C."""

import ctypes
import io
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress

STREAM_NUMBERS = (1, 2)


def flush() -> None:
    """Write out what Python and the C library hold back."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):  # there may be none, or a closed one
            stream.flush()
    with suppress(AttributeError, OSError, TypeError):  # Windows has no library of that name
        ctypes.CDLL(None).fflush(None)


@contextmanager
def silenced() -> Iterator[None]:
    """Discard all that the process writes to its standard output and error."""
    flush()
    with ExitStack() as undo, open(os.devnull, "wb") as nowhere:
        for number in STREAM_NUMBERS:
            with suppress(OSError):  # a process need not have these streams
                saved = os.dup(number)
                undo.callback(os.close, saved)
                undo.callback(os.dup2, saved, number)
                os.dup2(nowhere.fileno(), number)
        undo.callback(flush)
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            yield
