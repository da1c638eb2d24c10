"""The driver for times that come one by one, which works in constant memory."""

from dataclasses import replace

import numpy as np

from cvxpy_tv.conic.effort import MILLISECOND
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.tracking.gears.policy import CostPolicy, Stretch
from cvxpy_tv.tracking.methods.base import Segment
from cvxpy_tv.tracking.span import Span
from cvxpy_tv.tracking.stepping.follower import Follower
from cvxpy_tv.tracking.trajectory import PathSolver

# With data that are polynomial, a step may reach this many advances ahead.
FORESIGHT = 200.0
# One call asks for one time. Following is worth at least about CVXPY's own work on a call.
# Beyond that it may lose about a cold solve.
ONE_CALL = Stretch(Span(0.0, 1.0), points=1.0, least_worth=10 * MILLISECOND, least_reserve=10.0)


class OnlineDriver:
    """The online driver answers at each time that it is given, for `Tracker`.

    It keeps one segment. Only with `foresight` does it work beyond the time that it is asked.
    """

    def __init__(self, path_solver: PathSolver, foresight: bool) -> None:
        self.path_solver, self.foresight = path_solver, foresight
        self.follower: Follower | None = None
        self.segment: Segment | None = None
        self.sample: Sample | None = None
        self.policy = CostPolicy(path_solver, ONE_CALL)

    def advance(self, t: float) -> Sample:
        if self._reach(t) and self.segment:
            (self.sample,) = self.path_solver.samples(self.segment, np.array([t]))
            self.policy.remember([self.sample])
        else:
            self.sample = self._still_optimal(t) or self._restart(t)
        return self.sample

    def _still_optimal(self, t: float) -> Sample | None:
        """Return the last sample, if it is for this time and its data have not been revised."""
        last, stepper = self.sample, self.path_solver.stepper
        if not (stepper and last and last.t == t and last.partition and last.point is not None):
            return None
        (sample,) = stepper.parametric.certified(np.array([t]), last.partition, last.point[None])
        return last if sample.status == last.status == OPTIMAL else None

    def _covers(self, t: float) -> bool:
        return self.segment is not None and self.segment.covers(t)

    def _reach(self, t: float) -> bool:
        """Follow the path until the segment covers t, and return whether that succeeded."""
        is_ahead = self.policy.is_following and not self._covers(t)
        if is_ahead and self.follower and self.sample and t != self.follower.t:
            advance = abs(t - self.sample.t) or abs(t - self.follower.t)
            ahead = FORESIGHT * advance if self.foresight else 0.0
            end = t + np.copysign(ahead, t - self.follower.t)
            self.policy.stretch = replace(ONE_CALL, span=Span(0.0, advance))
            for self.segment in self.policy.follow(self.follower, end):  # noqa: B020
                if self._covers(t):
                    break
        return self._covers(t)

    def _restart(self, t: float) -> Sample:
        stepper = self.path_solver.stepper
        sample, state = self.policy.solve(t)
        self.segment = None
        self.follower = Follower(stepper, state) if stepper and state else None
        return sample
