"""The choice among optima that are not unique.

Null directions of the Newton matrix move x or z within the optimal face. The path keeps to the
middle of that face, so that it meets the boundary only where the whole face does: each order
changes x and z least in the metric of the barrier −log det + trace / size, and Newton's method on
that barrier recentres between steps. The trace keeps the centre of an unbounded face finite.
"""

from functools import cached_property

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest, maxima
from cvxpy_tv.conic.cones import Chart
from cvxpy_tv.conic.cones.product import side_by_side
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.linalg.base import SaddleSystem
from cvxpy_tv.conic.linalg.dense import DenseAssembly, orthonormal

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
        self.steer = basis @ np.linalg.inv(basis.T @ self.curved).T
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
        self, problem: Snapshot, saddle: SaddleSystem, charts: list[Chart], columns: list[slice]
    ) -> None:
        self.problem, self.m = problem, problem.form.m
        self.charts, self.columns = charts, columns
        self.loose = np.zeros((2, problem.cones.count), bool)
        self._primal_size = BREADTH * (1 + largest(problem.b))
        self._dual_size = BREADTH * (1 + largest(problem.c))
        self.primal = self._primal_side(saddle)
        self.dual = self._dual_side(saddle)

    def _primal_side(self, saddle: SaddleSystem) -> NullDirections | None:
        basis = saddle.null_directions(False, self._primal_gradient, self._primal_hessian)
        if not basis.size:
            return None
        basis, cones = orthonormal(basis), self.problem.cones
        pieces = zip(self.charts, cones.blocks, strict=True)
        owners = np.concatenate([chart.owner + at.start for chart, at in pieces])
        self.loose[0] = maxima(owners, abs(basis).max(axis=1), cones.count) > IDLE
        inverse, trace, curved = self._primal_barrier(basis)
        return NullDirections(basis, trace / self._primal_size - inverse, curved, self._primal_size)

    def _primal_barrier(self, directions: Array) -> list[Array]:
        pieces = zip(self.charts, self.columns, strict=True)
        found = [chart.barrier(directions[own]) for chart, own in pieces]
        return [np.concatenate(parts) for parts in zip(*found, strict=True)]

    def _primal_gradient(self) -> Array:
        inverse, trace, _ = self._primal_barrier(np.zeros((self.columns[-1].stop, 0)))
        return trace / self._primal_size - inverse

    def _primal_hessian(self, directions: Array) -> Array:
        return self._primal_barrier(directions)[2]

    def _dual_side(self, saddle: SaddleSystem) -> NullDirections | None:
        basis = saddle.null_directions(True, self._dual_gradient, self._dual_hessian)
        if not basis.size:
            return None
        basis = orthonormal(basis)
        moves = np.abs(self.problem.At @ basis).max(axis=1)
        self.loose[1] = self.problem.cones.block_norms(moves) > IDLE
        if not self.loose[1].any():  # only redundant rows
            return None
        return NullDirections(
            basis, self._dual_gradient(), self._dual_hessian(basis), self._dual_size
        )

    @cached_property
    def _inverse_of_z(self) -> Array:
        return np.concatenate([chart.pseudo_inverse() for chart in self.charts])

    def _dual_gradient(self) -> Array:
        problem = self.problem
        return problem.apply(self._inverse_of_z - problem.cones.identity() / self._dual_size)

    def _dual_hessian(self, directions: Array) -> Array:
        problem, w = self.problem, self._inverse_of_z
        if problem.cones.is_symmetric and not problem.form.is_sparse:  # hundreds of directions
            return problem.schur(w, w, DenseAssembly(self.m)).M @ directions
        return self._pull(problem.cones.embedded(np.ascontiguousarray((problem.At @ directions).T)))

    def _pull(self, dz: Array) -> Array:
        """Apply the Hessian of the dual barrier to a batch of changes of z, and then A."""
        cones = self.problem.cones
        pieces = zip(self.charts, cones.slices, strict=True)
        bent = side_by_side([chart.dual_hessian(dz[:, at]) for chart, at in pieces])
        return self.problem.A @ bent[:, cones.support].T

    def least_change(self, solution: Array, drift: Array | None) -> Array:
        """Pick the null part of (λ, s); `drift` is how z changes apart from −A*(λ)."""
        if self.primal:
            solution[self.m :] = self.primal.least(solution[self.m :])
        if dual := self.dual:
            solution[: self.m] = dual.least(solution[: self.m])
            if drift is not None and drift.any():
                solution[: self.m] += dual.steer @ (self._pull(drift[None])[:, 0] @ dual.basis)
        return solution
