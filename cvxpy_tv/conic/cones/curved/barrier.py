"""The barrier F of a dual cone, and the interior-point method's metric that is made from it.

The metric is that of Dahl and Andersen: μ·F″(z), changed by a BFGS update until it takes z to x,
and the conjugate z̃ of x to the gradient x̃ = −F′(z). On the central path the two pairs coincide.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones.base import ConeRows, Metric
from cvxpy_tv.conic.linalg.base import Assembly

from .geometry import CurvedGeometry
from .rows import CurvedRows

# Where the second pair holds less than this share of the gap, it is mostly rounding.
CENTRAL_SHARE = 1e-6
# The third derivative is a difference over this distance, measured in the barrier's own norm.
DIFFERENCE_STEP = 1e-3


class Barrier(ABC):
    """The derivatives of the barrier F at one point of each block; `gradient` is −F′."""

    gradient: Array

    @abstractmethod
    def hessian(self, V: Array) -> Array:
        """Apply F″ to a batch of vectors."""

    @abstractmethod
    def solve(self, V: Array) -> Array:
        """Apply the inverse of F″."""

    @abstractmethod
    def add_schur(
        self, M: Assembly, rows: CurvedRows, mu: Array, vectors: Array, weights: Array
    ) -> None:
        """Add the share of μ·F″ + Σⱼ weights[j]·vⱼ·vⱼᵀ to M."""


def squares_applied(vectors: Array, weights: Array, V: Array) -> Array:
    """Apply Σⱼ weights[j]·vⱼ·vⱼᵀ in each block to a batch of vectors."""
    along = weights * np.einsum("jbk,...bk->...jb", vectors, V)
    return np.einsum("...jb,jbk->...bk", along, vectors)


class SecantMetric(Metric):
    """The metric of a curved cone: μ·F″(z) plus four terms of rank one in each block."""

    def __init__(
        self, cone: CurvedGeometry, barrier_at: Callable[[Array], Barrier], X: Array, Z: Array
    ) -> None:
        self._cone, self._barrier_at, self._Z = cone, barrier_at, Z
        self._barrier = barrier = barrier_at(Z)
        self.w = cone.flat(gradient := barrier.gradient)
        gap, degree = np.vecdot(X, Z), cone.block_degree
        self._mu = mu = gap / degree
        dX, dZ = X - mu[:, None] * gradient, Z - mu[:, None] * cone.conjugate(X)
        across = dZ - Z * (np.vecdot(gradient, dZ) / degree)[:, None]
        bent = barrier.hessian(across)
        second_gap, curvature = np.vecdot(dX, dZ), np.vecdot(across, bent)
        counts = (second_gap > CENTRAL_SHARE * gap) & (curvature > 0)
        self._vectors = np.array([X, gradient, dX, bent])
        second = np.where(counts, [1 / second_gap, -mu / curvature], 0.0)
        self._weights = np.vstack((1 / gap, -mu / degree, second))
        if not np.isfinite(self._vectors).all():
            raise np.linalg.LinAlgError("the point has left the cone")

    def apply(self, v: Array) -> Array:
        V = self._cone.blocks(v)
        bent = self._mu[:, None] * self._barrier.hessian(V)
        return self._cone.flat(bent + squares_applied(self._vectors, self._weights, V))

    def second_order(self, dx: Array, dz: Array) -> Array:
        """Return −½·F‴(z)[dz, F″(z)⁻¹·dx]."""
        cone, here = self._cone, self._barrier
        dZ, U = cone.blocks(dz), here.solve(cone.blocks(dx))
        length = np.sqrt(np.abs(np.vecdot(dZ, here.hessian(dZ))))
        step = (DIFFERENCE_STEP / np.maximum(length, DIFFERENCE_STEP))[:, None]
        there = self._barrier_at(self._Z + step * dZ)
        return cone.flat((here.hessian(U) - there.hessian(U)) / (2 * step))

    def add_schur(self, M: Assembly, rows: ConeRows) -> None:
        assert isinstance(rows, CurvedRows)
        self._barrier.add_schur(M, rows, self._mu, self._vectors, self._weights)
