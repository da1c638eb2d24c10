"""What a run tells of itself as it goes."""

from dataclasses import dataclass

from cvxpy_tv.conic.outcome import OPTIMAL

# The tasks of a run beside those of its gears: points of a segment, and the gap behind a solve.
CERTIFYING, CLOSING_GAP = "certifying", "closing gap"


@dataclass(frozen=True)
class Milestone:
    """A `task` that has brought a run to the time t, and the `seconds` it took.

    The task of a step or a solve is the name of its gear. `status` is what a solve found.
    """

    task: str
    t: float
    seconds: float
    status: str = OPTIMAL
