"""When to stop following, because solving afresh has become cheaper."""

from collections import deque
from typing import Protocol

from cvxpy_tv.tracking.methods.base import Segment

# Steps that may be taken without any progress.
RESERVE = 24.0
# A crossing into a face that was not among this many recent ones is progress in itself.
MEMORY = 16
# A step that earns less than this is closing in on a singularity.
CRAWL = 1e-3
# What a step counts as: if it enters a new face, which must not be quite free for every run to
# end; and if it crawls, or had to search the data for a kink.
EVENT_COST, TROUBLE_COST = 0.02, 5.0


class StoppingRule(Protocol):
    """A stopping rule tells the follower when further steps no longer pay."""

    def spend(self, segment: Segment) -> None:
        """Account for a step that was taken."""

    def lasts(self, t: float, end: float) -> bool:
        """Whether to take another step from t towards the end."""


class StepBudget:
    """A step budget is the stopping rule for a span: steps cost, and progress earns.

    Covering the whole `span` earns `pace` steps. Savings are capped at a reserve, of which the
    budget starts with the share `credit`.
    """

    def __init__(self, pace: float, span: float, credit: float = 1.0) -> None:
        self.per_time = pace / span
        # A method of small steps also takes many of them to creep up to an event.
        self.reserve = max(RESERVE, pace / 1000)
        self.left = credit * self.reserve
        self.recent: deque[bytes] = deque(maxlen=MEMORY)

    def spend(self, segment: Segment) -> None:
        earned = self.per_time * segment.length
        cost = TROUBLE_COST if earned < CRAWL or segment.ends_at_kink else 1.0
        if (face := segment.partition.ranks.tobytes()) not in self.recent:
            self.recent.append(face)
            cost = EVENT_COST
        self.left = min(self.left + earned, self.reserve)
        if not segment.ends_on_schedule:
            self.left -= cost

    def lasts(self, t: float, end: float) -> bool:
        return self.left > 0
