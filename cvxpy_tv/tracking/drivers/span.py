"""The driver for a whole span: it follows the path where that works, and solves elsewhere."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import takewhile

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.effort import UNNOTICED
from cvxpy_tv.conic.outcome import INACCURATE, OPTIMAL, SOLVER_ERROR, kind
from cvxpy_tv.conic.sample import FACES, Sample
from cvxpy_tv.tracking.corrector.state import State
from cvxpy_tv.tracking.gears.policy import CostPolicy, Stretch
from cvxpy_tv.tracking.methods.base import Segment, reversed_run
from cvxpy_tv.tracking.span import Span
from cvxpy_tv.tracking.stepping.follower import Follower
from cvxpy_tv.tracking.trajectory import PathSolver, StatusChange, Trajectory

from .milestone import CERTIFYING, CLOSING_GAP, Milestone
from .status_search import KnownStatus, brackets

DEFAULT_TIMES = 101
# A path that is followed also answers between its times, which is worth as much as this many.
FEWEST_POINTS = 21
# Following a span may lose the effort of this many factorizations: a start and a few steps.
LEAST_RESERVE = 30.0
# It is worth at least CVXPY's own work on a hundred calls.
LEAST_WORTH = UNNOTICED / 2


class SpanDriver:
    """The driver of `track`, which computes the samples of a whole span.

    It fills `trajectory` as it goes, so that an exception leaves the part that is done.
    Without `times` it reports an even grid, and the ends of all segments.
    A run that `is_watched` for zeros leaves no long stretch without a segment or a solve.
    """

    def __init__(
        self, path_solver: PathSolver, span: Span, times: Array | None, is_watched: bool = False
    ) -> None:
        self.path_solver, self.span, self.sign = path_solver, span, span.sign
        self.times_are_given = times is not None
        if times is None:
            times = span.grid(DEFAULT_TIMES)
        self.pending = deque(times.tolist())
        self.widest_gap = 1 / (FEWEST_POINTS - 1) if is_watched else np.inf
        self.runs_to_ends = bool(path_solver.stepper) or is_watched or span.max_step < np.inf
        points = max(len(times), FEWEST_POINTS, span.length / span.max_step)
        # Short steps ask for what lies between the times, which only following shows.
        worth = UNNOTICED if is_watched or span.max_step < np.inf else LEAST_WORTH
        self.policy = CostPolicy(path_solver, Stretch(span, points, worth, LEAST_RESERVE))
        self.trajectory = Trajectory(self.sign, path_solver.work)
        self.follower: Follower | None = None
        self.known: KnownStatus | None = None

    def milestones(self) -> Iterator[Milestone]:
        """Run over the span, as far as the milestones are asked for."""
        began = time.perf_counter()
        try:
            for task, t, status in self._tasks():
                yield Milestone(task, t, time.perf_counter() - began, status)
                began = time.perf_counter()
        except Exception:
            with suppress(Exception):
                self._salvage()
            if self.follower:  # the caller may want to stop within what was saved
                yield Milestone(CERTIFYING, self.follower.t, time.perf_counter() - began)
            raise

    def _tasks(self) -> Iterator[tuple[str, float, str]]:
        """Do the work, and yield each task that is done with its time and its status."""
        span = self.span
        stepper = self.path_solver.stepper if span.length else None
        t: float | None = span.start if self.runs_to_ends else self.pending[0]
        while t is not None:
            was_following = self.policy.is_following
            sample, state = self.policy.solve(t, self.pending)
            yield sample.gear, t, sample.status
            state = self._arrive(sample, state if stepper else None, was_following)
            yield CLOSING_GAP, t, sample.status
            reached = t
            if stepper and state and self.policy.is_following:
                self.follower = self._follower_from(state)
                for segment in self.policy.follow(self.follower, span.end):
                    yield FACES, segment.end, OPTIMAL
                    reached = self._cover(segment)
                    yield CERTIFYING, reached, OPTIMAL
                    if reached != segment.end:
                        break
            t = self._next_solve(reached)

    def _follower_from(self, state: State) -> Follower:
        stepper = self.path_solver.stepper
        assert stepper is not None
        return Follower(stepper, self.path_solver.parametric, state, self.trajectory.attempts)

    def _next_solve(self, reached: float) -> float | None:
        """Return the time of the next solve, or None if the run is over."""
        span = self.span
        if not self.pending and (reached == span.end or not self.runs_to_ends):
            return None
        t = self.pending[0] if self.pending else span.end
        return span.within_max_step(reached, span.within_share(reached, t, self.widest_gap))

    def _arrive(self, sample: Sample, state: State | None, fills_gap: bool) -> State | None:
        """Take in a solve; if it `fills_gap`, follow the path backwards over the gap behind.

        Return the state to go on from.
        """
        behind: list[Segment] = []
        if state and self.known and self.path_solver.stepper and fills_gap:
            behind = list(self.policy.follow(self._follower_from(state), self.known.t))
        mark = KnownStatus(
            sample.t, kind(sample.status), sample.status.endswith(INACCURATE), sample
        )
        if self.known and sample.status != SOLVER_ERROR:
            self._locate(self.known, KnownStatus(behind[-1].end, OPTIMAL, True) if behind else mark)
        # A unique optimum that could not be reached from the other side may have jumped.
        jumped = state is not None and state.is_unique
        if state and not behind:
            state = state.with_jump(jumped)
        for segment in reversed_run(behind, jumped):
            self._cover(segment, sample.t)
        if self.widest_gap < np.inf and not (self.pending and self.pending[0] == sample.t):
            self.trajectory.unreported.append(sample)
        while self.pending and self.pending[0] == sample.t:
            self._report([sample])
            self.pending.popleft()
        if sample.status != SOLVER_ERROR:
            self.known = mark
        return state

    def _cover(self, segment: Segment, solved: float | None = None) -> float:
        """Report the requested times of a segment, except one that is `solved` already.

        Return the time that is reached. On the way forwards, the segment is given up where its
        points need another form.
        """
        due = list(
            takewhile(lambda t: t != solved and self.sign * (t - segment.end) <= 0, self.pending)
        )
        times = due
        if not self.times_are_given:
            grid = due if segment.has_dense_output else []
            times = sorted({segment.start, *grid, segment.end}, reverse=self.sign < 0)
            times = [t for t in times if self._is_new(t)]
        self.trajectory.segments.append(segment)
        samples: list[Sample] = []
        for sample in self.path_solver.samples(segment, np.array(times)) if times else ():
            if solved is None and sample.form and sample.form is not segment.form:
                segment = segment.cut_at(samples[-1].t if samples else segment.start)
                self.trajectory.segments[-1] = segment
                break
            samples.append(sample)
        self.known = KnownStatus(segment.end, OPTIMAL, near_change=True)
        self._report(samples)
        self.policy.remember(samples)
        for t in due:
            if self.sign * t <= self.sign * segment.end and (samples or not times):
                self.pending.popleft()
        return segment.end

    def _is_new(self, t: float) -> bool:
        samples = self.trajectory.samples
        return not samples or self.sign * t > self.sign * samples[-1].t

    def _report(self, samples: list[Sample]) -> None:
        self.trajectory.samples += [s for s in samples if self.times_are_given or self._is_new(s.t)]

    def _locate(self, first: KnownStatus, last: KnownStatus) -> None:
        """Record the changes of status, each at the side that has a solution if one does."""
        for left, right, width in brackets(self.path_solver, first, last, self.span):
            edge = right if right.status == OPTIMAL else left
            change = StatusChange(edge.t, left.status, right.status, width)
            self.trajectory.changes.append(change)
            if edge.sample and not self.times_are_given:
                self._report([edge.sample])
            elif edge.sample and self.widest_gap < np.inf:
                self.trajectory.unreported.append(edge.sample)

    def _salvage(self) -> None:
        """The data may have failed far ahead, where a step looked: go on one time at a time."""
        while self.pending and self.follower:
            t, segments = self.pending[0], self.trajectory.segments
            if self.sign * t > self.sign * self.follower.t:
                segments += self.follower.follow(t, self.span)
            if not (segment := self.trajectory.segment_at(t)):
                return
            self._report(list(self.path_solver.samples(segment, np.array([t]))))
            self.pending.popleft()
