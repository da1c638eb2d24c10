"""Following the path on demand, in constant memory."""

import numpy as np

from ..conic.outcome import OPTIMAL
from .follower import Follower
from .sample import Sample
from .segment import Segment
from .start import Backoff
from .trajectory import Engine

# With data that are polynomial, a step may reach this many advances ahead.
FORESIGHT = 200.0


class Online:
    """Keeps one segment. Only with `foresight` does it work beyond the time that it is asked."""

    def __init__(self, engine: Engine, foresight: bool) -> None:
        self.engine, self.foresight = engine, foresight
        self.follower: Follower | None = None
        self.segment: Segment | None = None
        self.sample: Sample | None = None
        self._resuming, self._resumed = Backoff(), False

    def advance(self, t: float) -> Sample:
        if self._reach(t) and self.segment:
            (self.sample,) = self.engine.samples(self.segment, np.array([t]))
            self._resuming.note(True)
        else:
            self.sample = self._still_optimal(t) or self._restart(t)
        return self.sample

    def _still_optimal(self, t: float) -> Sample | None:
        """The last answer, if it was for this time and the data there have not been revised."""
        last, stepper = self.sample, self.engine.stepper
        if not (stepper and last and last.t == t and last.partition and last.point is not None):
            return None
        (sample,) = stepper.course.certified(np.array([t]), last.partition, last.point[None])
        return last if sample.status == last.status == OPTIMAL else None

    def _covers(self, t: float) -> bool:
        segment = self.segment
        return segment is not None and (segment.start - t) * (segment.end - t) <= 0

    def _reach(self, t: float) -> bool:
        if self.follower and self.sample and t != self.follower.t and not self._covers(t):
            span = abs(t - self.sample.t) or abs(t - self.follower.t)
            end = t + self.foresight * np.copysign(FORESIGHT * span, t - self.follower.t)
            for self.segment in self.follower.follow(end, span):  # noqa: B020
                if self._covers(t):
                    break
        return self._covers(t)

    def _restart(self, t: float) -> Sample:
        if self.sample and self.sample.solved and self._resumed:
            self._resuming.note(False)
        stepper = self.engine.stepper
        self._resumed = bool(stepper) and self._resuming.due()
        sample, state = self.engine.solve(t, self._resumed)
        self.segment, self.follower = None, Follower(stepper, state) if stepper and state else None
        return sample
