"""The driver for answers that are asked for one by one, which works in constant memory."""

from dataclasses import replace

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.effort import MILLISECOND
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.outcome import SOLVER_ERROR, USER_LIMIT
from cvxpy_tv.conic.sample import FACES, Sample, without_solution
from cvxpy_tv.tracking.corrector.state import State
from cvxpy_tv.tracking.data.curve import Curve, LinearCurve
from cvxpy_tv.tracking.gears.policy import CostPolicy, Stretch
from cvxpy_tv.tracking.methods.base import Segment
from cvxpy_tv.tracking.span import Span
from cvxpy_tv.tracking.start import Variables, started
from cvxpy_tv.tracking.stepping.follower import Follower
from cvxpy_tv.tracking.trajectory import PathSolver

# With data that are polynomial, a step may reach this many advances ahead.
FORESIGHT = 200.0
# One call asks for one time, and following may lose about a cold solve. It is worth at least the
# first effort where one step may serve many calls, or where it gives the variables to more digits
# than a solver does. On a linear or quadratic program it is worth only the second.
LASTING_WORTH, BARE_WORTH = 10 * MILLISECOND, MILLISECOND
ONE_CALL = Stretch(Span(0.0, 1.0), points=1.0, least_worth=LASTING_WORTH, least_reserve=10.0)


def time_by_time(path_solver: PathSolver) -> CostPolicy:
    """Return a policy for scattered times, which starts from earlier answers and never follows."""
    return CostPolicy(path_solver, ONE_CALL, may_follow=False)


class OnlineDriver:
    """The driver of `Tracker` and of `solve(method="tv")`.

    While only the time changes, it follows the curve of the data. Where they jump, because other
    Parameters have new values, it follows the straight line from the last θ to the new one.
    It keeps one `segment`. Only with `foresight` does it work beyond the time that it is asked.
    Before the first answer, a `guess` may give it a starting point, or `variables` a part of one.
    """

    def __init__(self, path_solver: PathSolver, foresight: bool = False) -> None:
        self.path_solver, self.foresight = path_solver, foresight
        is_bare = path_solver.cold and path_solver.parametric.form.layout.blocks.is_quadratic
        worth = BARE_WORTH if is_bare and not foresight else LASTING_WORTH
        self.policy = CostPolicy(path_solver, replace(ONE_CALL, least_worth=worth))
        self.segment: Segment | None = None
        self.sample: Sample | None = None
        self.guess: Sample | None = None
        self.variables: Variables | None = None
        self._follower: Follower | None = None
        self._reached: Sample | None = None  # where the deadline has stopped the present call's way

    def advance(self, t: float, data: Curve | None = None) -> Sample:
        """Return the sample at t. New `data` take the place of the curve from now on."""
        cold = self.path_solver.cold
        if cold is None:
            return self.policy.answer(t)[0]
        if data is not None:
            cold.follow(data)
        problem, follower = cold.problem_at(t), self._follower
        if data is not None or (follower and follower.parametric.form is not problem.form):
            self.segment = self._follower = None
        self.sample = self._answer(t, problem, data is not None)
        return self.sample

    def _answer(self, t: float, problem: Snapshot, has_jumped: bool) -> Sample:
        last, theta = self.sample, problem.data.theta[0, : len(problem.form.whole.typical)]
        known = None if last is None or last.status == USER_LIMIT else last.theta
        if last and known is not None and np.array_equal(known[: len(theta)], theta):
            self.policy.remember([last := replace(last, t=t)])
            return last
        if guess := self.guess:
            self.guess = None
            return self._from_guess(t, guess)
        if variables := self.variables:
            self.variables = None
            return self._from_variables(t, problem, variables)
        is_on_line = has_jumped or (last and last.t == t)
        if followed := self._along_line(t, theta) if is_on_line else self._along_curve(t):
            return followed
        if self.path_solver.work.is_late():
            return without_solution(t, SOLVER_ERROR)
        return self.policy.answer(t)[0] if is_on_line else self._restart(t)

    def _from_guess(self, t: float, guess: Sample) -> Sample:
        """Answer by Newton's method from the guess, or else by a warm solver."""
        self.policy.remember([replace(guess, t=t - 1.0)])
        sample, state = self.policy.resumed(replace(guess, t=t))
        if state is None:
            return self.policy.answer(t)[0]
        self.policy.remember([sample])
        return replace(sample, gear=FACES)

    def _from_variables(self, t: float, problem: Snapshot, variables: Variables) -> Sample:
        assert self.path_solver.cold is not None
        start = started(self.path_solver.cold, t, problem, variables)
        is_solved = start is not None and start.residual < np.inf
        if start:
            self.policy.remember([start if is_solved else replace(start, t=t - 1.0)])
        return start if start and is_solved else self.policy.answer(t)[0]

    def _along_curve(self, t: float) -> Sample | None:
        if self.sample is None:
            return None
        if not (self._follower or self.segment) and (start := self._start()):
            self._follow_from(self._state(start))
        return self._followed(t, FORESIGHT * (t - self.sample.t) * self.foresight)

    def _along_line(self, t: float, theta: Array) -> Sample | None:
        cold, start = self.path_solver.cold, self._start()
        if not (cold and start and start.theta is not None):
            return None
        ends, data = np.array([start.theta[: len(theta)], theta]), cold.parametric.data
        start = replace(start, t=t - 1.0) if start.t == t else start
        cold.follow(LinearCurve(ends, (start.t, t)))
        try:
            self._follow_from(self._state(start))
            return self._followed(t, 0.0)
        finally:
            cold.follow(data)
            self.segment = self._follower = None

    def _start(self) -> Sample | None:
        """Return the last sample in the present form, if the path is to be followed from it."""
        is_following = self.policy.is_following
        return self.policy.start_in(self.path_solver.parametric.form) if is_following else None

    def _state(self, start: Sample) -> State | None:
        if start.ranks is not None:
            return self.policy.resumed(start)[1]
        assert start.partition is not None and start.point is not None
        return self.path_solver.parametric.correct(
            start.t, start.partition, start.point, patience=3
        )

    def _follow_from(self, state: State | None) -> None:
        stepper, parametric = self.path_solver.stepper, self.path_solver.parametric
        self.segment = None
        self._follower = Follower(stepper, parametric, state) if stepper and state else None

    def _followed(self, t: float, ahead: float) -> Sample | None:
        """Follow the path until the segment covers t; a step may end so far `ahead` of that."""
        follower, has_stepped = self._follower, False
        if follower and self.policy.is_following and not self._covers(t) and t != follower.t:
            advance = abs(t - self.sample.t) if self.sample else 0.0
            span = Span(0.0, advance or abs(t - follower.t))
            self.policy.stretch = replace(self.policy.stretch, span=span)
            end = t + np.copysign(ahead, t - follower.t)
            for self.segment in self.policy.follow(follower, end):  # noqa: B020
                has_stepped = True
                if self._covers(t):
                    break
        if self.segment and self._covers(t):
            (sample,) = self.path_solver.samples(self.segment, np.array([t]))
            if sample.is_certain or not self.path_solver.work.is_late():
                self.policy.remember([sample])
            return sample
        if self.segment and has_stepped and self.path_solver.work.is_late():
            (self._reached,) = self.path_solver.samples(self.segment, np.array([self.segment.end]))
        return None

    def _covers(self, t: float) -> bool:
        return self.segment is not None and self.segment.covers(t)

    def _restart(self, t: float) -> Sample:
        sample, state = self.policy.solve(t)
        self._follow_from(state)
        return sample
