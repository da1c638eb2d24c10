"""The online driver for calls that may have a deadline."""

from dataclasses import replace

from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.outcome import OPTIMAL, SOLVER_ERROR, USER_LIMIT
from cvxpy_tv.conic.sample import Sample, without_solution
from cvxpy_tv.tracking.cold import ColdSolver
from cvxpy_tv.tracking.data.curve import Curve

from .online import OnlineDriver
from .unfinished import Unfinished, better, judged

# After this many interrupted calls in a row, a solve is finished even if the data have moved on.
PATIENCE = 3


class DeadlineDriver(OnlineDriver):
    """An online driver whose answer has the status "user_limit" if the deadline interrupts it.

    The next call goes on from where the path has been followed to, or else from the best point.
    That is an `Unfinished` solve for the same data. New data get the usual choice of solvers,
    unless no optimum is known or that choice keeps running out of time.
    """

    _unfinished: Unfinished | None = None
    _interruptions = 0  # in a row
    _may_overrun = True  # once, until there is a proof

    def advance_until(self, deadline: float | None, t: float, data: Curve | None) -> Sample:
        """Advance, and stop at this reading of `time.perf_counter` if there is one."""
        work = self.path_solver.work
        work.deadline = deadline
        try:
            return self.advance(t, data)
        finally:
            work.deadline = None

    def _answer(self, t: float, problem: Snapshot, has_jumped: bool) -> Sample:
        cold, work = self.path_solver.cold, self.path_solver.work
        assert cold is not None
        self._plan(cold, t, problem)
        if (found := self._resumed(t, problem)) is None:
            is_over = self._unfinished and work.is_late()
            nothing = without_solution(t, SOLVER_ERROR)
            found = nothing if is_over else super()._answer(t, problem, has_jumped)
        if work.is_late() and not found.is_certain:
            found = self._interrupted(cold, t, problem, found)
        if found.status != USER_LIMIT:
            self._unfinished, self._interruptions = None, 0
        self._may_overrun |= found.is_certain
        return found

    def _plan(self, cold: ColdSolver, t: float, problem: Snapshot) -> None:
        """Decide whether this call works on an unfinished solve."""
        unfinished, work, self._reached = self._unfinished, self.path_solver.work, None
        has_start = self.sample or self.guess or self.variables
        if unfinished is None:
            if work.deadline is not None and not (has_start or cold.named):
                self._unfinished = Unfinished(cold, t, problem, None)
        elif unfinished.has_failed:
            # The remedies of a cold solve cannot pause, and without them there is no proof.
            work.deadline = None if self._may_overrun else work.deadline
            self._unfinished, self._may_overrun = None, False
        elif not unfinished.is_on(problem):
            is_hopeful = self.policy.last and self._interruptions < PATIENCE
            self._unfinished = None if is_hopeful or work.deadline is None else unfinished

    def _resumed(self, t: float, problem: Snapshot) -> Sample | None:
        """Go on with the unfinished solve, and return its proof if that is one for this problem."""
        unfinished = self._unfinished
        if not (unfinished and (found := unfinished.resumed())):
            return None
        is_answer = unfinished.is_on(problem)
        self.segment = self._follower = self._unfinished = None
        self.policy.remember([found := replace(found, t=t) if is_answer else found])
        self._interruptions = 0
        return found if is_answer else None

    def _interrupted(self, cold: ColdSolver, t: float, problem: Snapshot, found: Sample) -> Sample:
        """Return the best of the points that are known, and leave a start for the next call."""
        has_advanced = self._reached is not None and self._reached.is_start
        if self._reached and has_advanced:
            self.policy.remember([self._reached])
        last, earlier = self.policy.last, self._unfinished.best if self._unfinished else None
        best = better(found, *(judged(cold.parametric, t, problem, one) for one in (earlier, last)))
        if last and best is found and found.form and found.form.lasts and not self._unfinished:
            self.policy.remember([replace(found, status=OPTIMAL, ranks=last.block_ranks)])
        self._interruptions += 1
        if not (self._unfinished or has_advanced):
            self._unfinished = unfinished = Unfinished(cold, t, problem, best)
            best = best or self._resumed(t, problem) or unfinished.best
        if best is None or best.is_certain:
            return best or found
        return replace(best, status=USER_LIMIT)
