"""The driver of `solve(method="tv")`: it follows the straight line from one θ to the next."""

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import Sample, WorkCounts
from cvxpy_tv.tracking.backoff import Backoff
from cvxpy_tv.tracking.data.curve import LinearCurve
from cvxpy_tv.tracking.methods.base import Segment
from cvxpy_tv.tracking.methods.series import SeriesSegment
from cvxpy_tv.tracking.stepping.follower import Follower
from cvxpy_tv.tracking.trajectory import PathSolver

# A step costs about as much as this many iterations of the interior-point method, on top of its
# factorizations.
STEP_COST = 4.0
# The cost of a cold solve in iterations, until one has shown it.
USUAL_COST = 12.0


class LineBudget:
    """The line budget stops as soon as the rest of the line looks dearer than a cold solve."""

    def __init__(self, work: WorkCounts, cold_cost: float) -> None:
        self.work, self.cold_cost = work, cold_cost
        self.steps = 0
        self.before = work.factorizations
        self.stride = np.inf
        self.crossed = False

    def spend(self, segment: Segment) -> None:
        self.steps += 1
        self.crossed = (
            self.steps == 1 and isinstance(segment, SeriesSegment) and abs(segment.reach) > 0.5
        )
        self.stride = max(segment.length, segment.end / self.steps)

    def lasts(self, t: float, end: float) -> bool:
        spent = STEP_COST * self.steps + self.work.factorizations - self.before
        ahead = (STEP_COST + 1) * (end - t) / max(self.stride, 1e-300)
        # A first step that would have gone most of the way has only met a crossing.
        return spent < 0.7 * self.cold_cost and (self.crossed or ahead < 0.8 * self.cold_cost)


class LineDriver:
    """The line driver reaches each new θ from the last, or solves cold if that does not pay."""

    def __init__(self, path_solver: PathSolver) -> None:
        assert path_solver.stepper is not None
        self.path_solver, self.stepper = path_solver, path_solver.stepper
        self.parametric = self.stepper.parametric
        self.last: Sample | None = None
        self.cold_cost, self._following = USUAL_COST, Backoff()

    def move(self, theta: Array) -> Sample:
        """Return the sample for these terms."""
        last, sample = self.last, None
        self.parametric.curve = LinearCurve(
            theta if last is None or last.theta is None else last.theta, theta
        )
        if last and last.theta is not None:
            if np.array_equal(last.theta, theta):
                return last
            if last.status == OPTIMAL and self._following.take_turn():
                sample = self._followed(last)
                self._following.note(sample is not None)
        self.last = sample or self._cold()
        return self.last

    def _followed(self, last: Sample) -> Sample | None:
        assert last.partition is not None and last.point is not None
        parametric, budget = self.parametric, LineBudget(self.parametric.work, self.cold_cost)
        if state := parametric.correct(0.0, last.partition, last.point, patience=3):
            for segment in Follower(self.stepper, state).follow(1.0, 1.0, budget):
                if segment.end == 1:
                    end = np.ones(1)
                    (sample,) = parametric.certified(
                        end, segment.partition, segment.points(parametric, end)
                    )
                    return sample if sample.status == OPTIMAL else None
        return None

    def _cold(self) -> Sample:
        before = self.parametric.work.factorizations
        sample, _ = self.path_solver.solve(1.0, self._following.is_due)
        if self.last is None:
            self.cold_cost = max(self.parametric.work.factorizations - before, USUAL_COST)
        return sample
