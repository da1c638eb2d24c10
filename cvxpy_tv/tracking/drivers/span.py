"""A whole span: follow the path where that works, and solve where it does not."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.outcome import INACCURATE, OPTIMAL, SOLVER_ERROR, kind
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.tracking.cold import Backoff
from cvxpy_tv.tracking.corrector.newton import State
from cvxpy_tv.tracking.methods.base import Segment
from cvxpy_tv.tracking.stepping.budget import StepBudget
from cvxpy_tv.tracking.stepping.follower import Follower
from cvxpy_tv.tracking.trajectory import PathSolver, StatusChange, Trajectory

from .status_search import KnownStatus, brackets

DEFAULT_TIMES = 101
# After a stall, the next cold solve lies at most this fraction of the span ahead.
RESTART_GAP = 0.02
# A stretch that ended because it was too slow was still worth its steps if it covered this much.
WORTHWHILE = 0.15
# After one that was not, the next try starts with this share of the usual allowance.
PROBATION = 0.1
# Changes of status are located to this fraction of the span. Nearer to one, no solver can tell.
RESOLUTION = 4e-7


class SpanDriver:
    """Fills `trajectory` as it goes, so that an exception leaves the part that is done.

    Without `times` it reports a grid, and the ends of all segments.
    """

    def __init__(
        self, path_solver: PathSolver, span: tuple[float, float], times: Array | None
    ) -> None:
        self.path_solver, (self.start, self.end) = path_solver, span
        self.length, self.sign = abs(self.end - self.start), 1.0 if span[1] >= span[0] else -1.0
        self.chosen = times is not None
        if times is None:
            times = np.linspace(*span, DEFAULT_TIMES if self.length else 1)
        self.pending = deque(times.tolist())
        self.trajectory = Trajectory(self.sign, path_solver.work)
        self.follower: Follower | None = None
        self.known: KnownStatus | None = None

    def go(self, progress: Callable[[float], None]) -> Trajectory:
        try:
            self._go(progress)
        except Exception:
            with suppress(Exception):
                self._salvage()
            raise
        return self.trajectory

    def _go(self, progress: Callable[[float], None]) -> None:
        stepper, resuming = self.path_solver.stepper if self.length else None, Backoff()
        t: float | None = self.start if stepper else self.pending[0]
        while t is not None:
            resume = stepper is not None and resuming.due()
            credit = PROBATION if self._was_slow() else 1.0
            sample, state = self.path_solver.solve(t, resume)
            self._arrive(sample, state if stepper else None)
            reached, needed = t, 1 / DEFAULT_TIMES
            if stepper and state:
                self.follower = follower = Follower(stepper, state)
                budget = StepBudget(stepper.pace, self.length, credit)
                for segment in follower.follow(self.end, self.length, budget):
                    self._cover(segment)
                    progress(abs(segment.end - self.start) / self.length)
                reached, needed = follower.t, WORTHWHILE if follower.too_slow else needed
            headway = abs(reached - t) > needed * self.length
            if resume and sample.solved:
                resuming.note(headway)
            progress(abs(reached - self.start) / (self.length or 1))
            t = self._next_solve(reached, headway)

    def _was_slow(self) -> bool:
        """Whether following was given up before the last cold solve."""
        return bool(self.follower and self.follower.too_slow and self.known and self.known.sample)

    def _next_solve(self, reached: float, headway: bool) -> float | None:
        if not self.pending and (reached == self.end or not self.path_solver.stepper):
            return None
        t = self.pending[0] if self.pending else self.end
        leap = RESTART_GAP * self.length
        return reached + self.sign * leap if headway and abs(t - reached) > 2 * leap else t

    def _arrive(self, sample: Sample, state: State | None) -> None:
        """Take in a cold solve, and what can be learnt about the gap behind it."""
        behind: list[Segment] = []
        if state and self.known and self.path_solver.stepper and not self._was_slow():
            behind = list(
                Follower(self.path_solver.stepper, state).follow(self.known.t, self.length)
            )
        mark = KnownStatus(
            sample.t, kind(sample.status), sample.status.endswith(INACCURATE), sample
        )
        if self.known and sample.status != SOLVER_ERROR:
            self._locate(self.known, KnownStatus(behind[-1].end, OPTIMAL, True) if behind else mark)
        jumped = state is not None and state.is_unique
        for segment in reversed(behind):
            segment.start, segment.end = segment.end, segment.start
            segment.jumped, jumped = jumped, segment.jumped
            self._cover(segment, sample.t)
        if state and not behind:
            state.jumped = jumped
        while self.pending and self.pending[0] == sample.t:
            self._report([sample])
            self.pending.popleft()
        if sample.status != SOLVER_ERROR:
            self.known = mark

    def _cover(self, segment: Segment, solved: float | None = None) -> None:
        """Report the requested times of a segment, except one that is `solved` already."""
        self.trajectory.segments.append(segment)
        self.known, times = KnownStatus(segment.end, OPTIMAL, True), []
        for t in self.pending:
            if self.sign * t > self.sign * segment.end or t == solved:
                break
            times.append(t)
        due = len(times)
        if not self.chosen:
            grid = times if segment.dense else []
            times = sorted({segment.start, *grid, segment.end}, reverse=self.sign < 0)
            times = [t for t in times if self._is_new(t)]
        if times:
            self._report(self.path_solver.samples(segment, np.array(times)))
        for _ in range(due):
            self.pending.popleft()

    def _is_new(self, t: float) -> bool:
        samples = self.trajectory.samples
        return not samples or self.sign * t > self.sign * samples[-1].t

    def _report(self, samples: list[Sample]) -> None:
        self.trajectory.samples += [s for s in samples if self.chosen or self._is_new(s.t)]

    def _locate(self, first: KnownStatus, last: KnownStatus) -> None:
        """Record the changes of status, each at the side that has a solution if one does."""
        for left, right in brackets(self.path_solver.solve, first, last, RESOLUTION * self.length):
            edge = right if right.status == OPTIMAL else left
            self.trajectory.changes.append(StatusChange(edge.t, left.status, right.status))
            if edge.sample and not self.chosen:
                self._report([edge.sample])

    def _salvage(self) -> None:
        """The data may have failed far ahead, where a step looked: go on one time at a time."""
        while self.pending and self.follower:
            t, segments = self.pending[0], self.trajectory.segments
            if self.sign * t > self.sign * self.follower.t:
                segments += self.follower.follow(t, self.length)
            if not (segment := self.trajectory.segment_at(t)):
                return
            self._report(self.path_solver.samples(segment, np.array([t])))
            self.pending.popleft()
