"""The splitting method as one of the solvers."""

from collections.abc import Iterator
from contextlib import AbstractContextManager

import numpy as np

from cvxpy_tv.conic.cones.curved import LogDet
from cvxpy_tv.conic.effort import MILLISECOND, UNNOTICED
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.outcome import SolverAnswer
from cvxpy_tv.conic.sample import SPLITTING
from cvxpy_tv.conic.solvers.rays import Refutation
from cvxpy_tv.conic.splitting.runs import SplittingRuns, iteration_effort, splitting_memory

from .base import Candidate, Claim, DenseSolver, Task

# A solve is expected to take the effort of this many iterations: cold, and from a start.
COLD_RUN, WARM_RUN = 1000, 30
# With this share of its entries under squares, a problem is about strongly convex.
CURVED_SHARE = 0.1
# The effort of Python's calls for the way into a run and out of it, with one factorization.
RUN_CALLS = 3 * MILLISECOND


def cold_iterations(form: ScaledForm) -> int:
    """Estimate those of a solve. Where squares and log-determinants abound, a start adds little."""
    blocks = form.layout.blocks
    squares = sum(blocks.soc[k] for k in blocks.rotated)
    determinants = sum(cone.size for cone in blocks.curved if isinstance(cone, LogDet))
    return WARM_RUN if squares + determinants > CURVED_SHARE * blocks.size else COLD_RUN


class SplittingSolver(DenseSolver):
    """Douglas–Rachford splitting, which needs no Schur matrix."""

    gear, is_first_order, pauses = SPLITTING, True, True

    def cost(self, is_warm: bool) -> float:
        iteration = iteration_effort(self.blocks.form)
        if is_warm and not self.form.layout.sparse:  # a factor is no start for its cliques
            return WARM_RUN * iteration + RUN_CALLS
        # Cold, it is so much less reliable that it is preferred only if that saves noticeable time.
        return cold_iterations(self.blocks.form) * iteration + UNNOTICED

    def memory(self) -> float:
        return splitting_memory(self.blocks.form)

    def runs(self) -> AbstractContextManager[SplittingRuns]:
        """Lend the terms that earlier runs have recognised, with the step that they have tuned."""
        return self._workspace(lambda: SplittingRuns(self.blocks.form))

    def run(self, task: Task) -> Iterator[Claim]:
        given, form = self.blocks.apply(task.problem), self.blocks.form
        task.budget.work.effort += RUN_CALLS
        start = np.zeros(form.cones.size), np.zeros(form.m)
        if task.start and task.start.can_predict:
            start = task.start.prediction(task.t)
        else:
            task.budget.work.ipm_solves += 1
        with self.runs() as runs:
            for answer in runs.answers(given, start, task.tol, task.budget, task.report):
                yield self._claim(task, given, runs, answer)

    def _claim(
        self, task: Task, given: Snapshot, runs: SplittingRuns, answer: SolverAnswer | Refutation
    ) -> Claim:
        if isinstance(answer, Refutation):
            return self.blocks.invert_ray(answer)
        if self.form.layout.sparse:
            return self.claim(task, given, answer)
        assert answer.x is not None and answer.y is not None
        point = runs.point(answer.x, answer.y)
        return Candidate(*point, in_dense_blocks=point)
