"""The choice among optima that are not unique.

Null directions of the Newton matrix move x or z within the optimal face. The path keeps to the
middle of that face, so that it meets the boundary only where the whole face does: each order
changes x and z least in the metric of the barrier −log det + trace / size, and Newton's method on
that barrier recentres between steps. The trace keeps the centre of an unbounded face finite.
"""

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest, maxima
from cvxpy_tv.conic.cones import Chart
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.linalg.dense import Saddle

# A null direction of unit length that moves a block by less than this leaves it alone.
IDLE = 1e-6
# The centre of an unbounded face lies at this multiple of the size of the data.
BREADTH = 10.0


class NullDirections:
    """The null directions of one side, primal or dual, in the metric of that side's barrier.

    It is built from their orthonormal `basis`, the barrier's gradient, and its Hessian applied to
    the basis. `step` is Newton's step towards the centre, and `decrement` its length in the metric.
    """

    def __init__(self, basis: Array, gradient: Array, curved: Array, size: float) -> None:
        self.basis, self.size = basis, size
        gram = basis.T @ curved
        ridge = max(size**-2 / 100, 1e-13 * gram.diagonal().max())
        self.curved = curved + ridge * basis
        self.steer = np.linalg.solve(basis.T @ self.curved, basis.T).T
        self.step = -self.steer @ (gradient @ basis)
        self.decrement = float(np.sqrt(max(-gradient @ self.step, 0)))

    def least(self, v: Array) -> Array:
        """Return the shortest vector in the metric that differs from v by a null direction."""
        return v - self.steer @ (v @ self.curved)


class NullSpace:
    """The null space of a singular Newton matrix, which picks one of the solutions of each system.

    `primal` and `dual` are None on a side whose optimum is unique.
    `loose` marks the margins, of x and then of z, that some null direction moves.
    """

    def __init__(
        self, problem: Snapshot, saddle: Saddle, charts: list[Chart], columns: list[slice]
    ) -> None:
        self.problem, self.m, cones = problem, problem.form.m, problem.cones
        self.loose = np.zeros((2, cones.count), bool)
        self.primal: NullDirections | None = None
        self.dual: NullDirections | None = None
        if saddle.primal_null.size:
            self._primal_side(np.linalg.qr(saddle.primal_null)[0], charts, columns)
        if saddle.dual_null.size:
            self._dual_side(np.linalg.qr(saddle.dual_null)[0], charts)

    def _primal_side(self, basis: Array, charts: list[Chart], columns: list[slice]) -> None:
        cones = self.problem.cones
        found = [chart.barrier(basis[own]) for chart, own in zip(charts, columns, strict=True)]
        inverse, trace, curved = map(np.concatenate, zip(*found, strict=True))
        size = BREADTH * (1 + largest(self.problem.b))
        self.primal = NullDirections(basis, trace / size - inverse, curved, size)
        owners = [chart.owner + at.start for chart, at in zip(charts, cones.blocks, strict=True)]
        self.loose[0] = maxima(np.concatenate(owners), abs(basis).max(axis=1), cones.count) > IDLE

    def _dual_side(self, basis: Array, charts: list[Chart]) -> None:
        problem, cones = self.problem, self.problem.cones
        moves = problem.At @ basis
        self.loose[1] = cones.block_norms(np.abs(moves).max(axis=1)) > IDLE
        if not self.loose[1].any():  # only redundant rows
            return
        self.w = np.concatenate([chart.pseudo_inverse for chart in charts])
        size = BREADTH * (1 + largest(problem.c))
        gradient = problem.apply(self.w - cones.identity() / size)
        self.dual = NullDirections(basis, gradient, problem.schur(self.w, self.w) @ basis, size)

    def least_change(self, solution: Array, drift: Array | None) -> Array:
        """Pick the null part of (λ, s); `drift` is how z changes apart from −A*(λ)."""
        if self.primal:
            solution[self.m :] = self.primal.least(solution[self.m :])
        if dual := self.dual:
            solution[: self.m] = dual.least(solution[: self.m])
            if drift is not None and drift.any():
                pull = self.problem.apply(self.problem.cones.triple(self.w, drift, self.w))
                solution[: self.m] += dual.steer @ (pull @ dual.basis)
        return solution
