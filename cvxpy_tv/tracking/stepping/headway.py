"""The test that tells a path which is slow from one that closes in on a singularity."""

from cvxpy_tv.tracking.methods.base import Segment
from cvxpy_tv.tracking.span import Span

# This many steps in a row may be too short.
SHORT_STEPS = 24


class Headway:
    """The count of the steps since the last one that covered the `shortest` share."""

    def __init__(self, span: Span, shortest: float) -> None:
        self.span, self.shortest = span, shortest
        self._short_steps = 0

    @property
    def has_stalled(self) -> bool:
        return self._short_steps >= SHORT_STEPS

    def note(self, segment: Segment) -> None:
        enough = min(self.shortest * self.span.length_at(segment.end), self.span.max_step / 4)
        if segment.length > enough:
            self._short_steps = 0
        elif not segment.ends_on_schedule:
            self._short_steps += 1
