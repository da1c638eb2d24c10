"""The one list of solvers, and the one place that chooses among them."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from cvxpy_tv.conic.cones.semidefinite import matrix_effort
from cvxpy_tv.conic.form import CONE_ENTRY_BYTES, ScaledForm
from cvxpy_tv.conic.linalg.cost import dense_cost
from cvxpy_tv.conic.machine import available_memory
from cvxpy_tv.conic.solvers.dense_blocks import DenseBlocks

from .base import COLD_ITERATIONS, DenseSolver, Solver
from .builtin import InequalitySolver, InteriorPointSolver, StaircaseSolver
from .outside import ClarabelSolver, Named, NamedSolver
from .splitting import SplittingSolver

SOLVERS: list[type[Solver]] = [
    StaircaseSolver,
    InteriorPointSolver,
    InequalitySolver,
    ClarabelSolver,
    SplittingSolver,
]


class Portfolio:
    """The solvers for one form, with the one that the user has `named` at their head.

    The solver of a `favoured` gear comes next, whatever its cost.
    """

    def __init__(self, form: ScaledForm, named: Named | None = None, favoured: str = "") -> None:
        self.form, self.named, self.blocks = form, named, DenseBlocks(form)
        self.solvers = [kind(self.blocks) for kind in SOLVERS]
        self.favoured = favoured
        for solver in self.solvers:
            solver.goes_first |= solver.gear == favoured
        if named:
            self.solvers.insert(0, NamedSolver(self.blocks, named))

    def __reduce__(self) -> tuple:
        return Portfolio, (self.form, self.named, self.favoured)

    def ranked(self, is_warm: bool) -> Iterator[Solver]:
        """Yield the solvers that accept the form and fit in memory, from the cheapest on.

        Those that go first are yielded before the others are looked at, since wide cliques take
        long to form.
        """
        accepting = [solver for solver in self.solvers if solver.accepts(is_warm)]
        yield from (one for one in accepting if one.goes_first and self._fits(one))
        others = [one for one in accepting if not one.goes_first and self._fits(one)]
        yield from sorted(others, key=lambda solver: solver.cost(is_warm))

    @cached_property
    def order(self) -> int:
        """The order of the largest matrix that the first solver in line factors."""
        first = next(self.ranked(is_warm=False), None)
        schur = 0 if first is None or first.is_first_order else self.form.m
        return max([schur, *(n for n, _ in self.form.layout.blocks.psd)])

    @cached_property
    def rival_cost(self) -> float:
        """The cost of the cheapest cold solve by a method that is not of first order."""
        others = (solver for solver in self.ranked(is_warm=False) if not solver.is_first_order)
        return next((solver.cost(is_warm=False) for solver in others), np.inf)

    def dense_cost(self) -> float:
        """Return the cost of a cold solve with dense matrices in place of wide cliques.

        It is infinite if the form has no such cliques, or if those matrices would not fit.
        """
        form, psd = self.form, self.form.layout.blocks.psd
        if not form.layout.has_wide_cliques:
            return np.inf
        entries = sum((1 + hermitian) * n * n for n, hermitian in psd)
        if CONE_ENTRY_BYTES * (entries + form.m**2) > self._available:
            return np.inf
        return COLD_ITERATIONS * (dense_cost(form.m) + sum(matrix_effort(*block) for block in psd))

    def least_memory(self) -> float:
        """Return the bytes that the first solver in line takes; if none fits, the least of all."""
        if first := next(self.ranked(is_warm=False), None):
            return self._memory(first)
        return min(self._memory(solver) for solver in self.solvers if solver.accepts(False))

    def _fits(self, solver: Solver) -> bool:
        return self._memory(solver) <= self._available

    def _memory(self, solver: Solver) -> float:
        if isinstance(solver, DenseSolver) and self.blocks.memory > self._available:
            return self.blocks.memory
        return solver.memory()

    @cached_property
    def _available(self) -> float:
        return available_memory()
