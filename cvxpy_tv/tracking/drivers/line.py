"""The driver of `solve(method="tv")`: it follows the straight line from one θ to the next."""

from dataclasses import replace

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.tracking.data.curve import LinearCurve
from cvxpy_tv.tracking.gears.policy import CostPolicy
from cvxpy_tv.tracking.stepping.follower import Follower
from cvxpy_tv.tracking.trajectory import PathSolver

from .online import ONE_CALL


class LineDriver:
    """The line driver reaches each new θ, at time 1, from the last, at time 0."""

    def __init__(self, path_solver: PathSolver) -> None:
        assert path_solver.stepper is not None
        self.path_solver, self.stepper = path_solver, path_solver.stepper
        self.parametric = self.stepper.parametric
        self.policy = CostPolicy(path_solver, ONE_CALL)
        self.last: Sample | None = None

    def move(self, theta: Array) -> Sample:
        """Return the sample for these terms."""
        last = self.last
        start = theta if last is None or last.theta is None else last.theta
        self.parametric.curve = LinearCurve(start, theta)
        if last and last.theta is not None and np.array_equal(start, theta):
            return last
        self.policy.history.shift(-1.0)
        self.last = (last and self._followed(last)) or self.policy.answer(1.0)[0]
        return self.last

    def _followed(self, last: Sample) -> Sample | None:
        if not self.policy.is_following or last.status != OPTIMAL:
            return None
        assert last.partition is not None and last.point is not None
        if last.ranks is None:  # it is on its own face already
            state = self.parametric.correct(0.0, last.partition, last.point, patience=3)
        else:
            _, state = self.policy.resumed(replace(last, t=0.0))
        if state:
            for segment in self.policy.follow(Follower(self.stepper, state), 1.0):
                if segment.end == 1:
                    samples = self.path_solver.samples(segment, np.ones(1))
                    self.policy.remember(samples)
                    return samples[0]
        return None
