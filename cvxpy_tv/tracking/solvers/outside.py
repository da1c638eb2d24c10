"""The solvers of other packages: Clarabel, SCS, and whichever the user names."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeAlias

from cvxpy_tv.conic.cones.curved import LogDet
from cvxpy_tv.conic.effort import UNNOTICED
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.outcome import OPTIMAL, SolverAnswer
from cvxpy_tv.conic.sample import SCS
from cvxpy_tv.conic.solvers.dense_blocks import DenseBlocks
from cvxpy_tv.conic.solvers.descent import Guess
from cvxpy_tv.conic.solvers.export import Clarabel, clarabel_effort, clarabel_memory
from cvxpy_tv.conic.solvers.scs import SCS_ITERATIONS, Scs, scs_effort, scs_memory

from .base import COLD_ITERATIONS, DenseSolver, Task

# A named solver takes a snapshot and an accuracy, and yields ever better answers.
Named: TypeAlias = Callable[[Snapshot, float], Iterator[SolverAnswer]]

# No outside solver is asked for a smaller error.
FINEST_ACCURACY = 1e-13
# SCS is expected to take this many iterations: cold, and from a start.
SCS_COLD_RUN, SCS_WARM_RUN = 2000, 200


class ClarabelSolver(DenseSolver):
    """Clarabel, which beats our own iterations in Python on small cones."""

    is_external = True

    def accepts(self, is_warm: bool) -> bool:
        return not is_warm

    def cost(self, is_warm: bool) -> float:
        return COLD_ITERATIONS * clarabel_effort(self.blocks.form)

    def memory(self) -> float:
        return clarabel_memory(self.blocks.form)

    @cached_property
    def _clarabel(self) -> Clarabel:
        return Clarabel(self.blocks.form)

    def answers(self, task: Task, given: Snapshot) -> Iterator[SolverAnswer]:
        work = task.budget.work
        work.ipm_solves += 1
        answer = self._clarabel(given, max(task.accuracy / 100, FINEST_ACCURACY), task.report)
        work.effort += self._clarabel.iterations * clarabel_effort(given.form)
        yield answer


class ScsSolver(DenseSolver):
    """SCS, which needs no Schur matrix. From a start it keeps its factorization and its scale."""

    gear, is_first_order, is_external = SCS, True, True

    def accepts(self, is_warm: bool) -> bool:
        # SCS gets a log-determinant with further variables, of which no start is known.
        is_lifted = any(isinstance(cone, LogDet) for cone in self.form.cones.cones)
        return super().accepts(is_warm) and not (is_warm and is_lifted)

    def cost(self, is_warm: bool) -> float:
        iteration = scs_effort(self.blocks.form)
        # Cold, it is so much less reliable that it is preferred only if that saves noticeable time.
        return SCS_WARM_RUN * iteration if is_warm else SCS_COLD_RUN * iteration + UNNOTICED

    def memory(self) -> float:
        return scs_memory(self.blocks.form)

    def answers(self, task: Task, given: Snapshot) -> Iterator[SolverAnswer]:
        work, start, guess = task.budget.work, task.start, None
        kept = start.kept if start else {}
        solver = kept[Scs] = kept.get(Scs) or Scs(given.form)
        work.ipm_solves += not start
        if start and start.can_predict:
            guess = Guess.best(given, start.predictions(task.t))
        iteration, left = scs_effort(given.form), SCS_ITERATIONS
        for accuracy in task.ladder:
            if (affordable := int(min(task.budget.left / iteration, left))) <= 0:
                return
            answer = solver.solve(given, max(accuracy / 3, FINEST_ACCURACY), guess, affordable)
            work.effort += solver.iterations * iteration
            left -= solver.iterations
            yield answer
            if answer.status != OPTIMAL or answer.x is None or answer.y is None:
                return
            guess = Guess.of(given, answer.x, answer.y) if self.accepts(is_warm=True) else None


class NamedSolver(DenseSolver):
    """The solver that the user has named, which gets every cold solve first."""

    goes_first = is_external = True

    def __init__(self, blocks: DenseBlocks, solve: Named) -> None:
        super().__init__(blocks)
        self._solve = solve

    def accepts(self, is_warm: bool) -> bool:
        return not is_warm

    def cost(self, is_warm: bool) -> float:
        form = self.blocks.form
        return min(COLD_ITERATIONS * form.effort, SCS_WARM_RUN * scs_effort(form))

    def memory(self) -> float:
        return scs_memory(self.blocks.form)

    def answers(self, task: Task, given: Snapshot) -> Iterator[SolverAnswer]:
        task.budget.work.ipm_solves += 1
        task.budget.work.effort += self.cost(is_warm=False)
        yield from self._solve(given, max(task.accuracy / 10, FINEST_ACCURACY))
