"""Assembly of Mᵢⱼ = Re tr(Aᵢ·X·Aⱼ·W) and of the products Uᴴ·Aᵢ·V for semidefinite blocks.

The interior-point method and the tracker share it. A stack keeps the rows that touch each block as
dense matrices. A single large block sorts its rows by cost: sparse rows work entry by entry (for
max-cut M = X∘W), rows of rank one through their vectors, and the rest as dense matrices.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, Matrix, adjoint, positions, reals
from cvxpy_tv.conic.linalg.base import Assembly

from .base import ConeRows
from .stack import Stack

# Gathering one product of two entries takes as long as about this many flops of a matrix product.
GATHER_COST = 400
# Rearranging an entry for a product takes as long as this many.
COPY_COST = 200
# The extra calls that mixing both kinds of rows takes, in the same unit.
MIXING_COST = 2e6
# Rows equal to a matrix of rank one within this relative error have that rank, up to rounding.
RANK_ONE_ERROR = 1e-13


class BlockRows(ConeRows):
    """The columns of A for a semidefinite stack: a matrix Aᵢ for each row and block."""

    stack: Stack
    m: int

    @abstractmethod
    def add_factored(self, M: Assembly, Y: Array, W: Array) -> None:
        """Add the Schur matrix for X = Y·Yᴴ."""

    @abstractmethod
    def products(self, U: Array, V: Array) -> tuple[Array, Array]:
        """Return, for each block, the rows i that touch it and the matrices Uᴴ·Aᵢ·V."""

    def add_schur(self, M: Assembly, x: Array, w: Array) -> None:
        X = self.stack.matrices(x)
        try:
            Y = np.linalg.cholesky(X)
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(X)
            Y = vectors * np.sqrt(values.clip(0))[:, None, :]
        self.add_factored(M, Y, self.stack.matrices(w))

    def columns(
        self,
        M: Assembly,
        U: Array,
        V: Array,
        pack: Callable[[Array], Array],
        block: Array,
        chosen: Array,
    ) -> Matrix:
        """Return the matrix with coordinate `chosen[p]` of Uᴴ·Aᵢ·V in `block[p]` at (i, p)."""
        index, products = self.products(U, V)
        return M.columns(index[block], pack(reals(products, 2))[block, :, chosen])


def local_rows(block: Array, row: Array, count: int, m: int) -> tuple[Array, Array]:
    """List the rows that touch each block, padded with m, and each entry's place in its list."""
    pairs, which = np.unique(block * m + row, return_inverse=True)
    counts = np.bincount(pairs // m, minlength=count)
    index = np.full((count, counts.max()), m)
    index[np.arange(counts.max()) < counts[:, None]] = pairs % m
    return index, which - (counts.cumsum() - counts)[block]


def dense_rows_cost(stack: Stack, rows: float, rank: int) -> float:
    """Estimate the flops of assembling so many dense rows in each block."""
    per_entry = stack.width * (4.0 * stack.n + 2 * rows) + COPY_COST
    return stack.width * stack.count * rows * stack.n * rank * per_entry


def light_rows_cost(stack: Stack, entries: float, stored: float) -> float:
    """Estimate the same for sparse rows, with so many distinct and stored entries in a triangle."""
    return GATHER_COST * stack.width * entries * (entries + stored / 10)


class DenseRows(BlockRows):
    """Every Aᵢ that touches a block, as a dense matrix.

    A[b, l] is the matrix of row `index[b, l]` in block b. Blocks with fewer rows are padded with
    zero matrices, whose index is m. If `shared`, all blocks list the same rows.
    """

    A: Array

    def __init__(self, stack: Stack, row: Array, col: Array, m: int) -> None:
        self.stack, self.m = stack, m
        per_block = stack.size // stack.count
        block, within = np.divmod(col, per_block)
        self.index, local = local_rows(block, row, stack.count, m)
        self.touched = np.flatnonzero(np.bincount(row, minlength=m))
        # One large product beats scattering small ones, unless most of it would be zeros.
        self.shared = 3 * self.index.shape[1] >= len(self.touched)
        if self.shared:
            self.index = np.tile(self.touched, (stack.count, 1))
            local = positions(m, self.touched)[row]
        self.position = (block * self.index.shape[1] + local) * per_block + within

    def effort(self, rank: int | None = None) -> float:
        return dense_rows_cost(self.stack, self.index.shape[1], rank or self.stack.n)

    @property
    def memory(self) -> float:
        return 8.0 * 4 * self.index.shape[1] * self.stack.size

    def load(self, values: Array) -> "DenseRows":
        loaded, stack = copy.copy(self), self.stack
        flat = np.zeros(self.index.shape[1] * stack.size)
        flat[self.position] = values
        loaded.A = flat.view(stack.dtype).reshape(*self.index.shape, stack.n, stack.n)
        return loaded

    def transposed_images(self, Y: Array) -> Array:
        """Return (Aᵢ·Y)ᵀ for all rows of each block, one above the other."""
        count, rows, n, _ = self.A.shape
        width = Y.shape[-1]
        images = (self.A.reshape(count, rows * n, n) @ Y).reshape(count, rows, n, width)
        return images.swapaxes(-1, -2).reshape(count, rows * width, n)

    def add_factored(self, M: Assembly, Y: Array, W: Array) -> None:
        count, rows = self.index.shape
        if not rows:
            return
        images = self.transposed_images(Y)
        left, right = (reals(F, 2).reshape(count, rows, -1) for F in (images, images @ W.conj()))
        if self.shared:
            first, second = (F.swapaxes(0, 1).reshape(rows, -1) for F in (left, right))
            M.add_block(self.touched, self.touched, first @ second.T)
        else:
            M.add_blocks(self.index, left @ right.swapaxes(1, 2))

    def products(self, U: Array, V: Array) -> tuple[Array, Array]:
        products = self.transposed_images(V) @ U.conj()
        shape = (*self.index.shape, V.shape[-1], U.shape[-1])
        return self.index, products.reshape(shape).swapaxes(-1, -2)


class MixedRows(BlockRows):
    """The rows of one large block in two groups, sparse (light) and dense (heavy).

    Light row l is T + Tᴴ, where T has the entries `a[l]` at the positions (I, J). Heavy rows are
    kept as `DenseRows`, and also as `vectors` if all of them have rank one.
    """

    a: sp.csr_array
    vectors: tuple[Array, Array] | None

    def __init__(self, stack: Stack, row: Array, col: Array, m: int, heavy: Array) -> None:
        self.stack, self.m = stack, m
        self.is_heavy = heavy[row]
        self.dense = DenseRows(stack, row[self.is_heavy], col[self.is_heavy], m)
        entry, imaginary = np.divmod(col, stack.width)
        i, j = np.divmod(entry, stack.n)
        self.kept = np.flatnonzero(~self.is_heavy & (i <= j))
        self.factor = np.where(i == j, 0.5, 1.0)[self.kept]
        if stack.hermitian:
            self.factor = self.factor * np.where(imaginary[self.kept], 1j, 1)
        self.light, local = np.unique(row[self.kept], return_inverse=True)
        entries, position = np.unique(entry[self.kept], return_inverse=True)
        self.I, self.J = np.divmod(entries, stack.n)
        order = np.lexsort((position, local))
        self.kept, self.factor = self.kept[order], self.factor[order]
        local, position = local[order], position[order]
        self.pattern = position, local.searchsorted(np.arange(len(self.light) + 1))
        self.on_diagonal = len(entries) == stack.n and bool((self.I == self.J).all())
        # Whether `a` is diagonal: each light row has one entry, which no other row shares.
        self.one_to_one = np.array_equal(local, position) and len(local) == len(entries)

    def effort(self, rank: int | None = None) -> float:
        if self.on_diagonal:  # a few passes, and nothing to gather
            return self.dense.effort(rank) + COPY_COST * self.stack.size
        return self.dense.effort(rank) + light_rows_cost(self.stack, len(self.I), len(self.kept))

    @property
    def memory(self) -> float:
        return self.dense.memory + 8.0 * 5 * self.stack.width * len(self.I) ** 2

    def load(self, values: Array) -> "MixedRows":
        loaded = copy.copy(self)
        shape = (len(self.light), len(self.I))
        loaded.a = sp.csr_array((values[self.kept] * self.factor, *self.pattern), shape=shape)
        loaded.dense = self.dense.load(values[self.is_heavy])
        loaded.vectors = rank_one_factors(loaded.dense.A[0])
        return loaded

    def add_schur(self, M: Assembly, x: Array, w: Array) -> None:
        if len(self.dense.touched):
            super().add_schur(M, x, w)
        else:
            self._add_light(M, self.stack.matrices(x)[0], self.stack.matrices(w)[0])

    def add_factored(self, M: Assembly, Y: Array, W: Array) -> None:
        if len(self.light):
            self._add_light(M, Y[0] @ np.ascontiguousarray(adjoint(Y[0])), W[0])
        if len(self.dense.touched):
            self._add_heavy(M, Y, W)

    def _sandwich(self, K: Array, conjugate: bool) -> Array:
        """Return the real part of a·K·aᵀ, or with `conjugate` that of a·K·aᴴ."""
        if self.one_to_one:
            K = K * self.a.data[:, None]
            K *= self.a.data.conj() if conjugate else self.a.data
            return K.real
        right = self.a.conj() if conjugate else self.a
        return (right @ np.ascontiguousarray((self.a @ K).T)).real.T

    def _add_light(self, M: Assembly, X: Array, W: Array) -> None:
        """Add the entries of M between two light rows, from products of entries of X and W."""
        if self.on_diagonal:
            M.add_block(self.light, self.light, self._sandwich((X * W.conj()).real, False) * 4)
            return
        XI, XJ, WI, WJ = X[self.I], X[self.J], W[self.I].conj(), W[self.J].conj()
        straight = XJ.take(self.I, 1) * WI.take(self.J, 1)
        crossed = XJ.take(self.J, 1) * WI.take(self.I, 1)
        crossed += (WJ.take(self.J, 1) * XI.take(self.I, 1)).conj()
        if self.stack.hermitian:
            half = self._sandwich(straight, False)
            total = half + half.T + self._sandwich(crossed, True)
        else:
            crossed += straight
            crossed += straight.T
            total = self._sandwich(crossed, False)
        M.add_block(self.light, self.light, total)

    def _add_heavy(self, M: Assembly, Y: Array, W: Array) -> None:
        """Add the entries of M between a heavy row and any other."""
        heavy = self.dense.touched
        if self.vectors is None:
            self.dense.add_factored(M, Y, W)
            if not len(self.light):
                return
            full = (W[0] @ (self.dense.A[0] @ Y[0])) @ adjoint(Y[0])
            entries = (full[:, self.J, self.I] + full[:, self.I, self.J].conj()).T
        else:
            V, scale = self.vectors
            XV, WV = Y[0] @ (adjoint(Y[0]) @ V), W[0] @ V
            inner = ((adjoint(V) @ XV) * (adjoint(V) @ WV).conj()).real
            M.add_block(heavy, heavy, scale[:, None] * inner * scale)
            entries = (WV[self.J] * XV[self.I].conj() + XV[self.J] * WV[self.I].conj()) * scale
        cross = (self.a @ entries).real
        M.add_block(self.light, heavy, cross)
        M.add_block(heavy, self.light, cross.T)

    def _light_products(self, left: Array, right: Array) -> Array:
        """Return leftᵀ·Aᵢ·right for every light row."""
        width = left.shape[1]
        if self.on_diagonal and self.one_to_one:
            return (2 * self.a.data.real[:, None] * left)[:, :, None] * right[:, None, :]
        products = sum(
            a @ (left[i, :, None] * right[j, None, :]).reshape(len(i), width * width)
            for a, i, j in ((self.a, self.I, self.J), (self.a.conj(), self.J, self.I))
        )
        return np.reshape(products, (-1, width, width))

    def products(self, U: Array, V: Array) -> tuple[Array, Array]:
        left, right = U[0].conj(), V[0]
        light = self._light_products(left, right)
        if self.vectors is None:
            heavy = self.dense.products(U, V)[1][0]
        else:
            vectors, scale = self.vectors
            outer = (vectors.T @ left)[:, :, None] * (adjoint(vectors) @ right)[:, None, :]
            heavy = scale[:, None, None] * outer
        index = np.concatenate((self.light, self.dense.touched))
        return index[None], np.concatenate((light, heavy))[None]


def rank_one_factors(A: Array) -> tuple[Array, Array] | None:
    """Return V and σ with A[i] = σᵢ·vᵢ·vᵢᴴ for the columns vᵢ of V, or None if there are none."""
    vectors, scales = np.zeros(A.shape[:2], A.dtype), np.zeros(len(A))
    for index, one in enumerate(A):
        pivot = np.abs(one.diagonal()).argmax()
        scale = one[pivot, pivot].real
        vector = one[:, pivot] / (scale or 1.0)
        if np.abs(one - scale * np.outer(vector, vector.conj())).max() > RANK_ONE_ERROR * abs(
            scale
        ):
            return None
        vectors[index], scales[index] = vector, scale
    return vectors.T, scales


def cheapest_rows(stack: Stack, row: Array, col: Array, m: int) -> BlockRows:
    """Choose the assembly that takes the fewest estimated flops for this pattern."""
    n = stack.n
    filled = np.bincount(row, minlength=m)  # the number of entries in each row

    def dense_cost(heavy: Array) -> float:
        return dense_rows_cost(stack, float(np.count_nonzero(heavy)), n)

    def cost(heavy: Array) -> float:
        light = col[~heavy[row]]
        entries = np.count_nonzero(np.bincount(light // stack.width)) / 2
        return dense_cost(heavy) + light_rows_cost(stack, entries, len(light) / 2)

    if stack.count > 1 or dense_cost(filled > 0) < MIXING_COST:
        return DenseRows(stack, row, col, m)
    # Try as heavy: no row, those fuller than a few lines, those beyond a few entries, and all.
    choices = [filled > limit for limit in (stack.size, 4 * stack.width * n, 8, 0)]
    return MixedRows(stack, row, col, m, min(choices, key=cost))
