"""A solve that is spread over several calls, each of which ends at its deadline."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.tracking.cold import ColdSolver
from cvxpy_tv.tracking.findings import Examination, Finding
from cvxpy_tv.tracking.judge import Judge
from cvxpy_tv.tracking.parametric import ParametricProblem
from cvxpy_tv.tracking.solvers.base import Task, ignore
from cvxpy_tv.tracking.solvers.history import History


def judged(
    parametric: ParametricProblem, t: float, problem: Snapshot, sample: Sample | None
) -> Sample | None:
    """Certify the point of any earlier sample against the problem of time t."""
    found = sample.in_form(problem.form) if sample and sample.solved else None
    if found is None or found.partition is None or found.point is None:
        return None
    new = Judge(parametric).certified(t, problem, found.partition, found.point)
    return replace(new, ranks=found.block_ranks, gear=found.gear)


def better(*samples: Sample | None) -> Sample | None:
    """Return the solved sample with the least residual, if there is any."""
    solved = [sample for sample in samples if sample and sample.solved]
    return min(solved, key=lambda sample: sample.residual, default=None)


class Unfinished:
    """The runs of the solvers that can pause, from the `best` point so far if there is one.

    While the data stay, a run goes on exactly where it has paused. With other data, a new one
    starts from that point.
    """

    def __init__(self, cold: ColdSolver, best: Sample | None) -> None:
        self._cold, self.best, self._has_ended = cold, best, False
        self._problem: Snapshot | None = None
        self._findings: Iterator[Finding] = iter(())

    def __reduce__(self) -> tuple:
        return Unfinished, (self._cold, self.best)

    def has_failed_on(self, problem: Snapshot) -> bool:
        """Tell whether all runs on these very data have ended without a proof."""
        return self._has_ended and self._is_on(problem)

    def _is_on(self, problem: Snapshot) -> bool:
        last = self._problem
        if last is None or last.form is not problem.form:
            return False
        return np.array_equal(last.data.theta, problem.data.theta)

    def resumed(self, t: float, problem: Snapshot) -> Sample | None:
        """Return a proved sample, or the best at the deadline; None once all runs have ended."""
        cold = self._cold
        if not self._is_on(problem):
            self._problem, self.best = problem, judged(cold.parametric, t, problem, self.best)
            self._findings, self._has_ended = self._runs(t, problem, self.best), False
        for finding in self._findings:
            if finding.is_certain:
                return cold.answer(replace(finding, sample=replace(finding.sample, t=t)))[0]
            self.best = better(self.best, finding.sample)
            if self.best and cold.parametric.work.is_late():
                return replace(self.best, t=t)
        self._has_ended = True
        return None

    def _runs(self, t: float, problem: Snapshot, start: Sample | None) -> Iterator[Finding]:
        """Yield the findings of the cheapest solver: from the start, and then without one."""
        parametric, ranked = self._cold.parametric, self._cold.portfolio.ranked(is_warm=False)
        if (solver := next((one for one in ranked if one.pauses), None)) is None:
            return
        history = History()
        if start and not problem.form.layout.sparse:
            assert start.partition is not None and start.point is not None
            history.add(t, start.partition, start.point)
        for own in (history, None) if history.can_predict else (None,):
            task = Task(t, problem, parametric.tol, Budget(parametric.work), ignore, own)
            examination = Examination(Judge(parametric), task)
            for claim in solver.run(task):
                yield examination.of_claim(claim, not solver.is_first_order)
