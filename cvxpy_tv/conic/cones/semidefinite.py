"""A stack of positive semidefinite blocks of one order, real or Hermitian."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg as sla

from cvxpy_tv.conic.arrays import Array, adjoint, reals

from . import definite
from .base import NOISE, Cone, ConeRows, Face, Metric, Ruler, longest_step
from .factored import FactoredFace
from .lines import block_rows
from .metric import JordanMetric
from .stack import Stack

# Fractions of the longest step that a large block tries, by bisection: four Cholesky attempts cost
# a third of the one eigenvalue that would give the exact answer.
STEP_FRACTIONS = (
    1, 0.97, 0.93, 0.88, 0.82, 0.75, 0.67, 0.59, 0.5, 0.42, 0.34, 0.26, 0.18, 0.1, 0.05
)  # fmt: skip
# The rough estimate when none of its fractions fits; it only steers the centring.
SHORT_STEP_FRACTION = 0.1
ROUGH_STEP_FRACTIONS = (0.9, 0.72, 0.45)
# For each entry, an iteration takes this effort, and these flops for each row of the matrix.
SMALL_MATRIX_ENTRY, MATRIX_FLOPS = 9e3, 15.0


def matrix_effort(n: int, hermitian: bool) -> float:
    """Estimate the effort of a dense block's own algebra in one iteration."""
    width = 1 + hermitian
    return width * n * n * (SMALL_MATRIX_ENTRY + MATRIX_FLOPS * width * n)


class Semidefinite(Cone):
    """A stack of `count` positive semidefinite matrices of order n.

    Each block takes all n² entries of the flat vector, twice that many if it is Hermitian.
    """

    def __init__(self, n: int, count: int, hermitian: bool, touched: Array | None = None) -> None:
        self.stack = Stack.of(n, count, hermitian, touched)
        self.size = self.stack.size
        self.degree = n * count
        self.support = self.stack.support
        self.starts = np.arange(count) * (self.size // count)

    @property
    def effort(self) -> float:
        return self.count * matrix_effort(self.stack.n, self.stack.hermitian)

    def entry_sizes(self, magnitudes: Array) -> Array:
        return self.stack.entry_sizes(magnitudes)

    def divided(self, v: Array, gauge: Array) -> Array:
        return self.stack.divided(v, self.stack.roots(gauge))

    def identity(self) -> Array:
        return reals(self.stack.eye(), 3)

    def inverse(self, z: Array) -> Array:
        return reals(definite.inverse(self.stack.matrices(z)), 3)

    def mapped(self, v: Array, function: Callable[[Array], Array]) -> Array:
        values, vectors = np.linalg.eigh(self.stack.matrices(v))
        half = (vectors * function(values)[:, None, :]) @ adjoint(vectors) / 2
        return reals(half + adjoint(half), 3)

    def triple(self, x: Array, v: Array, w: Array) -> Array:
        X, W = self.stack.matrices(x), self.stack.matrices(w)
        half = self.stack.product(X, v) @ W
        half += adjoint(half)
        half *= 0.5
        return reals(half, 3)

    def spectrum(self, x: Array, dx: Array) -> Array:
        factor_inverse = definite.inverse_factor(self.stack.matrices(x))
        return np.linalg.eigvalsh(
            factor_inverse @ self.stack.matrices(dx) @ adjoint(factor_inverse)
        ).ravel()

    def ruler(self, x: Array, dual: bool = False) -> Ruler:
        if self.stack.n > definite.FULL_SPECTRUM_ORDER:
            return partial(self._bisected_step, x)
        left = definite.inverse_factor(self.stack.matrices(x))
        right = adjoint(left)
        return lambda dx, limit, rough: longest_step(
            definite.lowest_of_all(left @ self.stack.matrices(dx) @ right, -1 / limit), limit
        )

    def _bisected_step(self, x: Array, dx: Array, limit: float, rough: bool) -> float:
        fractions = ROUGH_STEP_FRACTIONS if rough else STEP_FRACTIONS
        work = np.empty_like(x)
        # Bisect between the last index known to leave the cone and the first known to stay in it.
        failed, holds = -1, len(fractions)
        while holds - failed > 1:
            tried = (failed + holds) // 2
            np.multiply(dx, fractions[tried] * limit, out=work)
            work += x
            if definite.is_definite(self.stack.matrices(work)):
                holds = tried
            else:
                failed = tried
        if holds < len(fractions) and (rough or holds != 1):  # near a full step, every digit pays
            return fractions[holds] * limit
        return SHORT_STEP_FRACTION * limit if rough else longest_step(self.spectrum(x, dx), limit)

    def metric(self, x: Array, z: Array) -> Metric:
        return JordanMetric(self, x, z)

    def shortfall(self, z: Array, slack: Array) -> Array:
        return -definite.lowest_bound(self.stack.matrices(z), slack)

    def rows(self, row: Array, col: Array, m: int) -> ConeRows:
        return block_rows(self.stack, row, col, m)

    def nearest_ranks(self, x: Array, z: Array) -> Array:
        return (np.linalg.eigvalsh(self.stack.matrices(x - z)) > -NOISE / 2).sum(axis=1)

    def split(self, v: Array) -> tuple[Face, Array]:
        values, vectors = np.linalg.eigh(self.stack.matrices(v))
        values, vectors = values[:, ::-1], vectors[:, :, ::-1]
        face = FactoredFace(self, self.stack, (values > -NOISE / 2).sum(axis=1))
        return face, face.diagonal_part(vectors[:, :, : face.width], values[:, : face.width])

    def factored(self, x: Array) -> tuple[Face, Array]:
        """Return a semidefinite x by its pivoted Cholesky factor, if it is one matrix."""
        if self.count > 1:
            return self.whole(x)
        (X,) = self.stack.matrices(x)
        L, order, rank, _ = sla.get_lapack_funcs("pstrf", (X,))(X, lower=1)
        face = FactoredFace(self, self.stack, np.array([rank]))
        G = np.tril(L[:, : face.width])[order.argsort()]
        lengths = np.linalg.norm(G, axis=0) + np.finfo(float).tiny
        return face, face.diagonal_part(G[None] / lengths, lengths[None] ** 2)

    def whole(self, x: Array) -> tuple[Face, Array]:
        face = FactoredFace(self, self.stack, np.full(self.count, self.stack.n))
        return face, np.concatenate((self.identity(), x))
