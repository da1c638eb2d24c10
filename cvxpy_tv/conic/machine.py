"""The machine's memory and BLAS threads."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np
from threadpoolctl import ThreadpoolController

# Below this order of matrix, waking a second thread costs more than it computes; and the two pools
# that NumPy and SciPy bring fight over the cores.
THREADED_ORDER = 1500
# The largest block whose release makes glibc keep freed memory for reuse is 32 MiB.
REUSED_BYTES = 31 * 2**20


@cache
def reuse_freed_memory() -> None:
    """Make the allocator keep freed arrays of some megabytes, where it would unmap each of them.

    Mapping their pages anew takes several times as long as the arithmetic on them. glibc keeps
    blocks up to the size of the largest that was freed, so one is allocated and never touched.
    """
    np.empty(REUSED_BYTES, np.uint8)


def available_memory() -> float:
    """Return the bytes that this process can still take, by its own limit and the machine's."""
    mapped = resident = 0
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        page = os.sysconf("SC_PAGE_SIZE")
        limits.append(page * os.sysconf("SC_PHYS_PAGES"))
        mapped, resident, *_ = (page * int(n) for n in Path("/proc/self/statm").read_text().split())
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    left = min(limits) - resident
    with suppress(ImportError):
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            left = min(left, limit - mapped)
    return max(left, 0)


@cache
def blas_controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class BlasThreadLimit:
    """A context manager that keeps BLAS to one thread while any run is inside it.

    The limit is global to the process, so the first run to enter sets it, and the last to leave
    restores the earlier setting.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._undo = ExitStack()

    @contextmanager
    def __call__(self, order: int) -> Iterator[None]:
        """Keep BLAS to one thread while working on matrices of this order, if that is faster."""
        reuse_freed_memory()
        if order >= THREADED_ORDER:
            yield
            return
        with self._lock:
            if not self._users:
                self._undo.enter_context(blas_controller().limit(limits=1))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()


blas_threads = BlasThreadLimit()
