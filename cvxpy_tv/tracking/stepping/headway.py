"""The test that tells a path which is slow from one that closes in on a singularity."""

from collections import deque

from cvxpy_tv.tracking.methods.base import Segment
from cvxpy_tv.tracking.span import Span

# This many steps in a row may be too short.
SHORT_STEPS = 24
# A step into a face that was not among this many recent ones counts as only this share of one.
RECENT_FACES, NEW_FACE_SHARE = 16, 0.02


class Headway:
    """The count of the steps since the last one that covered the `shortest` share."""

    def __init__(self, span: Span, shortest: float) -> None:
        self.span, self.shortest = span, shortest
        self._short_steps = 0.0
        self._recent: deque[bytes] = deque(maxlen=RECENT_FACES)

    @property
    def has_stalled(self) -> bool:
        return self._short_steps >= SHORT_STEPS

    def note(self, segment: Segment) -> None:
        is_new = (face := segment.partition.ranks.tobytes()) not in self._recent
        if is_new:
            self._recent.append(face)
        enough = min(self.shortest * self.span.length_at(segment.end), self.span.max_step / 4)
        if segment.length > enough:
            self._short_steps = 0.0
        elif not segment.ends_on_schedule:
            self._short_steps += NEW_FACE_SHARE if is_new else 1.0
