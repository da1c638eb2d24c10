"""The dense assembly, and its factorizations of [M N; Nᵀ 0] by LAPACK."""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from cvxpy_tv.conic.arrays import Array, Matrix, dense, gram, sums

from .base import Assembly, Factorization, SaddleSystem
from .columns import LiftedColumns

# Rows and columns are scaled to unit size, but not from below this: they may be pure rounding.
SMALLEST_SCALED = 1e-2
# Below this reciprocal condition number it is worth looking for a null space.
SUSPECT_RCOND = 1e-7
# Pivots of a Gram matrix of unit diagonal below this are rounding errors of its assembly.
NULL_PIVOT = 1e-12
# In a least-squares solve, singular values below this fraction of the largest count as zero.
NULL_SINGULAR_VALUE = 1e-12
# Columns with this reciprocal condition number lose at most half the digits in their Gram matrix.
GRAM_RCOND = 1e-4
# Relative shifts of the diagonal, tried in turn until one factors. The first is at rounding level.
SHIFTS = (1e-15, 1e-13, 1e-11, 1e-8)


class DenseAssembly(Assembly):
    """An assembly that holds M as one dense matrix."""

    def __init__(self, m: int) -> None:
        self.m = m
        self.M = np.zeros((m, m))

    def add_block(self, rows: Array, cols: Array, values: Array) -> None:
        if values.size and values.shape == (rows[-1] + 1 - rows[0], cols[-1] + 1 - cols[0]):
            self.M[rows[0] : rows[-1] + 1, cols[0] : cols[-1] + 1] += values
        else:
            self.M[rows[:, None], cols] += values

    def add_blocks(self, index: Array, values: Array) -> None:
        index = index.clip(max=self.m - 1)  # the padding holds zeros
        position = (index[:, :, None] * self.m + index[:, None, :]).ravel()
        self.M += sums(position, values.ravel(), self.M.size).reshape(self.M.shape)

    def add_entries(self, row: Array, col: Array, values: Array) -> None:
        self.M[row, col] += values

    def add_gram(self, A: Matrix, weights: Array) -> None:
        self.M += gram(A, weights)

    def add_diagonal(self, value: float) -> None:
        self.M.flat[:: self.m + 1] += value

    def columns(self, index: Array, values: Array) -> Matrix:
        N = np.zeros((self.m + 1, len(index)))  # the extra row takes the padding
        N[index, np.arange(len(index))[:, None]] = values
        return N[:-1]

    def saddle(self, columns: list[Matrix]) -> SaddleSystem:
        return Saddle(self.M, joined(columns), stiffness(columns))

    def interior(self, *columns: Matrix) -> Factorization:
        N = np.hstack([dense(N) for N in columns])
        return ShiftedSaddle(self.M, N) if N.shape[1] else ShiftedCholesky(self.M)

    def with_corner(self, columns: list[Matrix], corner: Matrix) -> Factorization:
        K = bordered(self.M, joined(columns))
        K[self.m :, self.m :] = dense(corner) - np.diag(stiffness(columns))
        return LeastSquares(K)


def joined(columns: list[Matrix]) -> Array:
    pieces = []
    for N in columns:
        if isinstance(N, LiftedColumns):
            pieces += [dense(N.N), N.B.dense((N.shape[0], N.order))]
        else:
            pieces.append(dense(N))
    return pieces[0] if len(pieces) == 1 else np.hstack(pieces)


def stiffness(columns: list[Matrix]) -> Array:
    """Return the diagonal H of the lifted columns, and zero for the others."""
    diagonal, end = np.zeros(sum(N.shape[1] for N in columns)), 0
    for N in columns:
        end += N.shape[1]
        if isinstance(N, LiftedColumns):
            assert np.array_equal(N.H.row, N.H.col)
            diagonal[end - N.order + N.H.row] = N.H.value
    return diagonal


class LeastSquares:
    """A square system, solved by LU, or by least squares if the matrix is singular."""

    def __init__(self, K: Array) -> None:
        self.K = K
        self._lu, self._pivots, singular = lapack.dgetrf(K)
        norm = np.abs(K).sum(axis=0).max()
        self._is_regular = not singular and lapack.dgecon(self._lu, norm)[0] > NULL_SINGULAR_VALUE

    def solve(self, rhs: Array) -> Array:
        if self._is_regular:
            return lapack.dgetrs(self._lu, self._pivots, rhs)[0]
        return np.linalg.lstsq(self.K, rhs, rcond=NULL_SINGULAR_VALUE)[0]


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
    """Return orthonormal columns with the same span; by their Gram matrix if that is accurate."""
    if not basis.size:
        return basis
    factor, failed = lapack.dpotrf(basis.T @ basis)
    if failed or not lapack.dtrcon(factor)[0] > GRAM_RCOND:
        return np.linalg.qr(basis)[0]
    return basis @ lapack.dtrtri(factor)[0]


def bordered(M: Array, N: Array) -> Array:
    """Return the matrix [M N; Nᵀ 0]."""
    m, size = len(M), len(M) + N.shape[1]
    K = np.zeros((size, size))
    K[:m, :m], K[:m, m:], K[m:, :m] = M, N, N.T
    return K


class Saddle(SaddleSystem):
    """A factorization of [M N; Nᵀ −H] for a diagonal H ⪰ 0 that also serves when it is singular.

    Rows and columns are scaled to unit size, and the projectors on the two null spaces are added to
    the diagonal blocks. A consistent system then gets its solution of least scaled norm. For an
    inconsistent one, `rays` gives the part of the right-hand side that no solution can reach.
    """

    def __init__(self, M: Array, N: Array, H: Array | float = 0.0) -> None:
        self.m = m = len(M)
        rows = np.maximum(M.diagonal() + np.vecdot(N, N), SMALLEST_SCALED) ** -0.5
        columns = np.maximum(rows**2 @ N**2, SMALLEST_SCALED * rows.min(initial=1.0) ** 2) ** -0.5
        self.scale = np.concatenate((rows, columns))
        K = bordered(M, N)
        K.reshape(-1)[m * (len(K) + 1) :: len(K) + 1] = -H
        K *= self.scale
        K *= self.scale[:, None]
        self._K = K
        self._null = np.zeros((m, 0)), np.zeros((N.shape[1], 0))
        if not K.size:
            return
        singular = N.shape[1] - np.count_nonzero(H) > m
        if not singular:
            self._lu, self._pivots, singular = lapack.dgetrf(K.T)
        if singular or not lapack.dgecon(self._lu, 1.0)[0] > SUSPECT_RCOND:
            self._fill_null_space(NULL_PIVOT)

    def widened(self, threshold: float) -> Self | None:
        if threshold <= NULL_PIVOT:
            return None
        wider = copy.copy(self)
        wider._fill_null_space(threshold)
        return wider if wider.nullity > self.nullity else None

    def _fill_null_space(self, threshold: float) -> None:
        """Find both null spaces, and factor the matrix with their projectors added."""
        m, N = self.m, self._K[: self.m, self.m :]
        dual = null_space(self._K[:m, :m] + N @ N.T, threshold)
        primal = null_space(N.T @ N - self._K[m:, m:], threshold)
        self._null = dual, primal
        if dual.size or primal.size:
            K = self._K.copy()
            K[:m, :m] += dual @ dual.T
            K[m:, m:] -= primal @ primal.T
            self._lu, self._pivots, _ = lapack.dgetrf(K.T, overwrite_a=True)
            # Gram matrices square the condition number; one inverse iteration wins it back.
            split = dual.shape[1]
            basis = np.zeros((len(K), split + primal.shape[1]))
            basis[:m, :split] = dual
            basis[m:, split:] = primal
            basis = lapack.dgetrs(self._lu, self._pivots, basis)[0]
            if np.isfinite(basis).all():
                self._null = orthonormal(basis[:m, :split]), orthonormal(basis[m:, split:])

    @property
    def dual_null(self) -> Array:
        """The columns are a basis of the vectors that M and Nᵀ both annihilate."""
        return self.scale[: self.m, None] * self._null[0]

    @property
    def primal_null(self) -> Array:
        """The columns are a basis of the null space of N."""
        return self.scale[self.m :, None] * self._null[1]

    @property
    def nullity(self) -> int:
        return self._null[0].shape[1] + self._null[1].shape[1]

    def null_directions(
        self, dual: bool, gradient: Callable[[], Array], hessian: Callable[[Array], Array]
    ) -> Array:
        return self.dual_null if dual else self.primal_null

    def solve(self, rhs: Array) -> Array:
        if not len(rhs):
            return rhs
        return lapack.dgetrs(self._lu, self._pivots, rhs * self.scale)[0] * self.scale

    def rays(self, rhs: Array) -> tuple[Array, Array, float]:
        scaled = rhs * self.scale
        dual, primal = self._null
        q, g = scaled[: self.m] @ dual, scaled[self.m :] @ primal
        share = np.sqrt((q @ q + g @ g) / max(scaled @ scaled, np.finfo(float).tiny))
        return self.dual_null @ q, -self.primal_null @ g, float(share)


def positive_diagonal(M: Array) -> Array:
    """Return the diagonal of M, with its largest entry in place of those that are not positive."""
    diagonal = M.diagonal()
    return np.where(diagonal > 0, diagonal, diagonal.max(initial=0.0) or 1.0)


class ShiftedCholesky:
    """The Cholesky factor of M for the interior-point method, which refines its own solutions."""

    def __init__(self, M: Array) -> None:
        diagonal = positive_diagonal(M)
        for shift in SHIFTS:
            shifted = M.copy()
            shifted.flat[:: len(M) + 1] += shift * diagonal
            self._factor, failed = lapack.dpotrf(shifted.T, lower=1, clean=0, overwrite_a=1)
            if not failed:
                return
        raise np.linalg.LinAlgError("the Schur matrix is not positive definite")

    def solve(self, rhs: Array) -> Array:
        return blas.dtrsv(self._factor, blas.dtrsv(self._factor, rhs, lower=1), lower=1, trans=1)


class ShiftedSaddle:
    """A factorization of [M N; Nᵀ 0] for the interior-point method, which needs no null space.

    A small shift of the diagonal makes the matrix regular, and one step of iterative refinement
    removes its effect.
    """

    def __init__(self, M: Array, N: Array) -> None:
        rows = positive_diagonal(M) ** -0.5
        columns = rows**2 @ N**2
        self.scale = np.concatenate((rows, np.where(columns > 0, columns, 1.0) ** -0.5))
        self.K = bordered(M, N)
        self.K *= self.scale
        self.K *= self.scale[:, None]
        sign = np.where(np.arange(len(self.K)) < len(M), 1.0, -1.0)
        for shift in SHIFTS:
            shifted = self.K.copy()
            shifted.flat[:: len(shifted) + 1] += shift * sign
            *self._factors, failed = lapack.dgetrf(shifted.T, overwrite_a=True)
            if not failed:
                return
        raise np.linalg.LinAlgError("the Schur matrix is singular")

    def solve(self, rhs: Array) -> Array:
        rhs = rhs * self.scale
        solution = lapack.dgetrs(*self._factors, rhs)[0]
        solution += lapack.dgetrs(*self._factors, rhs - self.K @ solution)[0]
        return solution * self.scale
