"""The system [M N; Nᵀ 0] with M ⪰ 0, which is singular on most real models.

Its null space splits in two: multipliers that M and Nᵀ both annihilate (redundant rows, dual optima
that are not unique), and the null space of N (primal optima that are not unique).
"""

import copy

import numpy as np
from scipy.linalg import lapack, solve_triangular

from cvxpy_tv.conic.arrays import Array

# Rows and columns are scaled to unit size, but not from below this: they may be pure rounding.
SMALLEST = 1e-2
# Below this reciprocal condition number it is worth looking for a null space.
SUSPECT = 1e-7
# Pivots of a Gram matrix of unit diagonal below this are rounding errors of its assembly.
NULL_PIVOT = 1e-12


def null_space(gram: Array, threshold: float) -> Array:
    """An orthonormal basis of the null space of a positive semidefinite matrix."""
    size = len(gram)
    if not size or gram.diagonal().max() <= threshold:
        return np.eye(size)
    factor, order, rank, _ = lapack.dpstrf(gram, tol=threshold)
    if rank == size:
        return np.zeros((size, 0))
    basis = np.zeros((size, size - rank))
    basis[order[:rank] - 1] = -solve_triangular(
        factor[:rank, :rank], factor[:rank, rank:], check_finite=False
    )
    basis[order[rank:] - 1] = np.eye(size - rank)
    return orthonormal(basis)


def orthonormal(basis: Array) -> Array:
    return np.linalg.qr(basis)[0] if basis.size else basis


def bordered(M: Array, N: Array) -> Array:
    m, size = len(M), len(M) + N.shape[1]
    K = np.zeros((size, size))
    K[:m, :m], K[:m, m:], K[m:, :m] = M, N, N.T
    return K


class Saddle:
    """Solves with the null space filled in: a consistent system gets its solution of least scaled
    norm, and `rays` tells what no solution can reach."""

    def __init__(self, M: Array, N: Array) -> None:
        self.m = m = len(M)
        rows = np.maximum(M.diagonal() + np.vecdot(N, N), SMALLEST) ** -0.5
        columns = np.maximum(rows**2 @ N**2, SMALLEST * rows.min(initial=1.0) ** 2) ** -0.5
        self.scale = np.concatenate((rows, columns))
        K = bordered(M, N)
        K *= self.scale
        K *= self.scale[:, None]
        self._K = K
        self._null = np.zeros((m, 0)), np.zeros((N.shape[1], 0))
        if not K.size:
            return
        self._lu, self._pivots, singular = lapack.dgetrf(K.T)
        if singular or not lapack.dgecon(self._lu, 1.0)[0] > SUSPECT:
            self._fill(NULL_PIVOT)

    def widened(self, threshold: float) -> "Saddle | None":
        """The system with all pivots below a larger threshold taken as null, if that adds any."""
        if threshold <= NULL_PIVOT:
            return None
        wider = copy.copy(self)
        wider._fill(threshold)
        return wider if wider.nullity > self.nullity else None

    def _fill(self, threshold: float) -> None:
        m, N = self.m, self._K[: self.m, self.m :]
        dual = null_space(self._K[:m, :m] + N @ N.T, threshold)
        primal = null_space(N.T @ N, threshold)
        self._null = dual, primal
        if dual.size or primal.size:
            K = self._K.copy()
            K[:m, :m] += dual @ dual.T
            K[m:, m:] -= primal @ primal.T
            self._lu, self._pivots, _ = lapack.dgetrf(K.T, overwrite_a=True)
            # Gram matrices square the condition number; one inverse iteration wins it back.
            both = np.zeros((len(K), dual.shape[1] + primal.shape[1]))
            both[:m, : dual.shape[1]], both[m:, dual.shape[1] :] = dual, primal
            both = lapack.dgetrs(self._lu, self._pivots, both)[0]
            if np.isfinite(both).all():
                split = dual.shape[1]
                self._null = orthonormal(both[:m, :split]), orthonormal(both[m:, split:])

    @property
    def dual_null(self) -> Array:
        return self.scale[: self.m, None] * self._null[0]

    @property
    def primal_null(self) -> Array:
        return self.scale[self.m :, None] * self._null[1]

    @property
    def nullity(self) -> int:
        return self._null[0].shape[1] + self._null[1].shape[1]

    @property
    def singular(self) -> bool:
        return self.nullity > 0

    def solve(self, rhs: Array) -> Array:
        if not len(rhs):
            return rhs
        return lapack.dgetrs(self._lu, self._pivots, rhs * self.scale)[0] * self.scale

    def rays(self, rhs: Array) -> tuple[Array, Array, float]:
        """The null directions along which the dual and the primal objective improve, and the
        share of the right-hand side that they stand for."""
        scaled, (dual, primal) = rhs * self.scale, self._null
        q, g = scaled[: self.m] @ dual, scaled[self.m :] @ primal
        share = np.sqrt((q @ q + g @ g) / max(scaled @ scaled, np.finfo(float).tiny))
        return self.dual_null @ q, -self.primal_null @ g, float(share)


class ShiftedSaddle:
    """For an interior-point method: a shift at the level of rounding, refined away."""

    SHIFTS = (1e-14, 1e-11, 1e-8)

    def __init__(self, M: Array, N: Array) -> None:
        self.m, diagonal = len(M), M.diagonal()
        rows = np.where(diagonal > 0, diagonal, diagonal.max(initial=0.0) or 1.0) ** -0.5
        columns = rows**2 @ N**2
        self.scale = np.concatenate((rows, np.where(columns > 0, columns, 1.0) ** -0.5))
        self.K = bordered(M, N) if N.size else M
        self.K *= self.scale
        self.K *= self.scale[:, None]
        sign = np.where(np.arange(len(self.K)) < self.m, 1.0, -1.0)
        for shift in self.SHIFTS:
            shifted = self.K.copy()
            shifted.flat[:: len(shifted) + 1] += shift * sign
            if N.size:
                *self._factors, failed = lapack.dgetrf(shifted.T, overwrite_a=True)
            else:
                *self._factors, failed = lapack.dpotrf(shifted.T, clean=False, overwrite_a=True)
            if not failed:
                return
        raise np.linalg.LinAlgError("the Schur matrix is not positive definite")

    def solve(self, rhs: Array) -> Array:
        backsolve = lapack.dgetrs if len(self._factors) == 2 else lapack.dpotrs
        rhs = rhs * self.scale
        solution = backsolve(*self._factors, rhs)[0]
        solution += backsolve(*self._factors, rhs - self.K @ solution)[0]
        return solution * self.scale
