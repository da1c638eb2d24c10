"""The unit in which work is estimated, and the budget that it is charged to.

*Effort* is counted in flops of a large matrix product. Other work counts as the flops that take as
long, which was fitted to about a factor of two. Only comparisons of efforts matter. No choice
depends on a clock, so runs repeat. Only a deadline that the user has set reads one.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace

# A millisecond on the machine of the fit, to write the cost of Python's calls in.
MILLISECOND = 2.5e7
# An effort that nobody waits for.
UNNOTICED = 300 * MILLISECOND
# One pass of NumPy over an entry of a large array.
PASS = 30.0


@dataclass
class WorkCounts:
    """The steps taken and rejected, the factorizations, the cold solves and their total effort.

    The present call must end at the `deadline`, if it has one, which is a `time.perf_counter`.
    """

    steps: int = 0
    rejected: int = 0
    factorizations: int = 0
    ipm_solves: int = 0
    effort: float = field(default=0.0, repr=False)
    deadline: float | None = field(default=None, repr=False)

    def is_late(self) -> bool:
        return self.deadline is not None and time.perf_counter() >= self.deadline

    def effort_in_time(self) -> float:
        """Estimate the effort for which there is time until the deadline."""
        if self.deadline is None:
            return math.inf
        return (self.deadline - time.perf_counter()) * 1000 * MILLISECOND

    def add_factorizations(self, count: int, effort_of_each: float) -> None:
        self.factorizations += count
        self.effort += count * effort_of_each

    def counts(self) -> dict[str, int]:
        """Return the counts by name."""
        return {own.name: getattr(self, own.name) for own in fields(self) if own.repr}


@dataclass(frozen=True)
class Budget:
    """The `limit` that the effort of a run's `work` may reach during one task.

    A `watcher` is told the effort of the run whenever the budget is consulted.
    """

    work: WorkCounts
    limit: float = math.inf
    watcher: Callable[[float], None] | None = None

    @property
    def left(self) -> float:
        if self.watcher:
            self.watcher(self.work.effort)
        return self.limit - self.work.effort

    def at_most(self, effort: float) -> "Budget":
        """Return the budget for a part of the task, which may take this much from now on."""
        return replace(self, limit=min(self.limit, self.work.effort + effort))


def never() -> bool:
    """Stand for `WorkCounts.is_late` where there is no deadline."""
    return False
