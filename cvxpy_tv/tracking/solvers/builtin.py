"""Our own solvers: the interior-point method, its variant for inequalities, and the staircase."""

from collections.abc import Iterator

from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.linalg.quasidefinite import Workspace
from cvxpy_tv.conic.outcome import SolverAnswer
from cvxpy_tv.conic.sample import CENTRAL
from cvxpy_tv.conic.solvers.descent import Breadth, Descent, Guess
from cvxpy_tv.conic.solvers.factorized import has_factors
from cvxpy_tv.conic.solvers.inequalities import MOST_ITERATIONS, InequalityBarrier
from cvxpy_tv.conic.solvers.interior_point import InteriorPoint
from cvxpy_tv.conic.solvers.staircase import Staircase

from .base import COLD_ITERATIONS, WARM_ITERATIONS, Candidate, Claim, DenseSolver, Solver, Task

# Newton's method tries to take over from the interior-point method at these errors.
HANDOVERS = [1e-4, 1e-7]
# A descent that fails starts once more, with this many times the gap.
SECOND_CAUTION = 1e3


class InteriorPointSolver(DenseSolver):
    """The interior-point method: from its own start, or from a prediction on the central path."""

    gear, pauses = CENTRAL, True

    def cost(self, is_warm: bool) -> float:
        return (WARM_ITERATIONS if is_warm else COLD_ITERATIONS) * self.blocks.form.effort

    def memory(self) -> float:
        return self.blocks.form.memory

    def answers(self, task: Task, given: Snapshot) -> Iterator[SolverAnswer]:
        handovers, work = HANDOVERS if task.is_polished else [], task.budget.work
        accuracies = [*handovers, task.accuracy / 10, task.accuracy / 1000]
        for method in self._runs(task, given):
            counted = 0
            if task.start:
                method.primal_weight, accuracies = self.blocks.primal_weight, task.ladder
            for answer in method.guesses(accuracies, work.is_late):
                work.add_factorizations(method.iterations - counted, method.effort)
                counted = method.iterations
                yield answer
            work.add_factorizations(method.iterations - counted, method.effort)
            if task.budget.left < 0:
                return

    def _runs(self, task: Task, given: Snapshot) -> Iterator[InteriorPoint]:
        start = task.start
        workspace = start.kept.setdefault(InteriorPoint, Workspace()) if start else None
        # A sparse form's solutions say nothing of its cliques, and so leave no prediction.
        if not (start and start.can_predict):
            task.budget.work.ipm_solves += 1
            yield InteriorPoint(given, task.report, workspace)
            return
        if Breadth not in start.kept:
            start.kept[Breadth] = Breadth.around(given, *next(start.predictions(task.t)))
        guess = Guess.best(given, start.predictions(task.t))
        for caution in (1.0, SECOND_CAUTION):
            yield Descent(given, guess, start.kept[Breadth], task.tol, caution, workspace)
        del start.kept[Breadth]  # the solutions may have outgrown it


class InequalitySolver(Solver):
    """The interior-point method on the inequalities alone, from a start that shows the faces."""

    gear = CENTRAL

    def accepts(self, is_warm: bool) -> bool:
        form = self.form
        return is_warm and not form.layout.has_wide_cliques and InequalityBarrier.suits(form)

    def cost(self, is_warm: bool) -> float:
        if self.form.layout.sparse:  # it starts from the last solution, and has to pivot
            return 4 * WARM_ITERATIONS * self.form.effort
        # It fails the more often, the more other blocks may change their faces.
        blocks = self.form.layout.blocks
        others = self.form.cones.count - blocks.linear
        return WARM_ITERATIONS * self.blocks.form.effort * (1 + others / blocks.nonneg)

    def memory(self) -> float:
        return self.form.memory

    def run(self, task: Task) -> Iterator[Claim]:
        problem, start, is_sparse = task.problem, task.start, bool(self.form.layout.sparse)
        assert start and start.latest
        first = start.latest.partition, start.latest.point
        if not is_sparse:
            guess = Guess.best(problem, start.predictions(task.t))
            first = problem.cones.whole(guess.y, guess.x)
        method = InequalityBarrier(problem, *first, start.kept.setdefault(type(self), Workspace()))
        # A run is worth finishing, unless a wide factor makes it far dearer than one on cliques.
        affordable = max(task.budget.left, MOST_ITERATIONS * self.blocks.form.effort)
        gaps, work = [gap / 3 for gap in task.ladder], task.budget.work
        for found in method.points(gaps, True, Budget(work).at_most(affordable)):
            yield Candidate(*found, in_dense_blocks=None if is_sparse else found)


class StaircaseSolver(Solver):
    """The Riemannian staircase, for sparse blocks whose cliques are too wide for the others."""

    goes_first = pauses = True

    def accepts(self, is_warm: bool) -> bool:
        return not is_warm and self.form.layout.has_wide_cliques and has_factors(self.form)

    def cost(self, is_warm: bool) -> float:
        return COLD_ITERATIONS * self.form.effort

    def memory(self) -> float:
        return self.form.memory

    def run(self, task: Task) -> Iterator[Claim]:
        task.budget.work.ipm_solves += 1
        method = Staircase(task.problem, task.report, task.budget)
        # The last digits shrink the needless columns, which Newton's method is slow to drop.
        return (Candidate(*found) for found in method.points(task.accuracy / 1000))
