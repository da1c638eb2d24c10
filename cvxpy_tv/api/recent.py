"""The last solves of a few structures, from which a problem that was built anew starts warm."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass

from cvxpy_tv.modeling.predecessor import Predecessor
from cvxpy_tv.tracking.gears.history import REMEMBERED
from cvxpy_tv.tracking.gears.policy import Experience

# At most this many structures are kept, in about this many bytes.
MOST_STRUCTURES, MOST_BYTES = 8, 2**28


@dataclass(frozen=True)
class RecentSolve:
    """A recent solve is a solved model's numbers, and what the cost policy has learnt of it."""

    predecessor: Predecessor
    experience: Experience

    @property
    def bytes(self) -> int:
        return (1 + REMEMBERED) * self.predecessor.bytes


class RecentSolves:
    """This holds one solve for each structure, and drops the one that was unused the longest."""

    def __init__(self) -> None:
        self._solves: OrderedDict[Hashable, RecentSolve] = OrderedDict()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._solves)

    def get(self, structure: Hashable) -> RecentSolve | None:
        return self._solves.get(structure)

    def put(self, structure: Hashable, solve: RecentSolve) -> None:
        if solve.bytes > MOST_BYTES:
            return
        with self._lock:
            solves = self._solves
            solves[structure] = solve
            solves.move_to_end(structure)
            while (
                len(solves) > MOST_STRUCTURES or sum(s.bytes for s in solves.values()) > MOST_BYTES
            ):
                solves.popitem(last=False)

    def clear(self) -> None:
        with self._lock:
            self._solves.clear()


RECENT = RecentSolves()
