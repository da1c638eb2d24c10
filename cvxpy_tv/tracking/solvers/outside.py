"""The solvers of other packages: Clarabel, and whichever the user names."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeAlias

from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.outcome import SolverAnswer
from cvxpy_tv.conic.solvers.clarabel import (
    Clarabel,
    QuadraticClarabel,
    clarabel_effort,
    clarabel_memory,
)
from cvxpy_tv.conic.solvers.dense_blocks import DenseBlocks
from cvxpy_tv.conic.solvers.export import ExportedForm
from cvxpy_tv.conic.splitting.runs import iteration_effort, splitting_memory

from .base import COLD_ITERATIONS, DenseSolver, Task
from .splitting import COLD_RUN

# A named solver takes a snapshot and an accuracy, and yields ever better answers.
Named: TypeAlias = Callable[[Snapshot, float], Iterator[SolverAnswer]]

# No outside solver is asked for a smaller error.
FINEST_ACCURACY = 1e-13
# Iterative refinement makes an iteration of Clarabel this many times as long.
REFINING = 1.6


class ClarabelSolver(DenseSolver):
    """Clarabel, which beats our own iterations in Python on small cones.

    It takes no start. It first tries without iterative refinement where a start exists, and on
    cliques, whose answer is polished in any case.
    """

    is_external = True

    def cost(self, is_warm: bool) -> float:
        return COLD_ITERATIONS * self._iteration

    @cached_property
    def _iteration(self) -> float:
        return clarabel_effort(self.blocks.form)

    def memory(self) -> float:
        return clarabel_memory(self.blocks.form)

    def _variants(self) -> list[Clarabel]:
        """Return Clarabel with the squares in its objective, if there are any, and in cones."""
        export = ExportedForm(self.blocks.form, packed=True)
        quadratic = QuadraticClarabel(export) if export.blocks.rotated else None
        return (
            [quadratic, Clarabel(export)]
            if quadratic and len(quadratic.squares.rows)
            else [Clarabel(export)]
        )

    def answers(self, task: Task, given: Snapshot) -> Iterator[SolverAnswer]:
        work, accuracy = task.budget.work, max(task.accuracy / 100, FINEST_ACCURACY)
        work.ipm_solves += 1
        with self._workspace(self._variants) as variants:
            tries = [(variant, True) for variant in variants]
            if task.start or self.form.layout.sparse:
                tries = [(variants[0], False), *tries[: 1 if task.start else None]]
            for variant, refines in tries:
                variant.is_late = work.is_late
                answer = variant(given, accuracy, task.report, refines)
                work.effort += variant.iterations * variant.effort * (REFINING if refines else 1)
                yield answer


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
        return min(COLD_ITERATIONS * form.effort, COLD_RUN * iteration_effort(form))

    def memory(self) -> float:
        return splitting_memory(self.blocks.form)

    def answers(self, task: Task, given: Snapshot) -> Iterator[SolverAnswer]:
        task.budget.work.ipm_solves += 1
        task.budget.work.effort += self.cost(is_warm=False)
        yield from self._solve(given, max(task.accuracy / 10, FINEST_ACCURACY))
