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
    """The runs of the cheapest solver that can pause, on one problem: from a start, and without.

    `best` is the best point so far. It `has_failed` once all runs have ended without a proof.
    """

    def __init__(self, cold: ColdSolver, t: float, problem: Snapshot, best: Sample | None) -> None:
        self._cold, self._t, self._problem, self.best = cold, t, problem, best
        self._findings, self.has_failed = self._runs(best), False

    def __reduce__(self) -> tuple:
        return Unfinished, (self._cold, self._t, self._problem, self.best)

    def is_on(self, problem: Snapshot) -> bool:
        return np.array_equal(self._problem.data.theta, problem.data.theta)

    def resumed(self) -> Sample | None:
        """Go on until a proof, the deadline or the end of the runs; return the proved sample."""
        for finding in self._findings:
            if finding.is_certain:
                if (sample := self._cold.answer(finding)[0]).is_certain:
                    return sample
                break  # an improving ray still needs a feasible point
            self.best = better(self.best, finding.sample)
            if self.best and self._cold.parametric.work.is_late():
                return None
        self.has_failed = True
        return None

    def _runs(self, start: Sample | None) -> Iterator[Finding]:
        t, problem, cold, history = self._t, self._problem, self._cold, History()
        solver = next((one for one in cold.portfolio.ranked(is_warm=False) if one.pauses), None)
        if solver is None or solver.form is not problem.form:
            return
        if start and not problem.form.layout.sparse:
            assert start.partition is not None and start.point is not None
            history.add(t, start.partition, start.point)
        for own in (history, None) if history.can_predict else (None,):
            task = Task(t, problem, cold.parametric.tol, Budget(cold.parametric.work), ignore, own)
            examination = Examination(Judge(cold.parametric), task)
            for claim in solver.run(task):
                yield examination.of_claim(claim, not solver.is_first_order)
