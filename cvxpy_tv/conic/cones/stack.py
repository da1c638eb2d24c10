"""Products of a stack's matrices with factors, on all entries or on the few that A touches."""

import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, reals

# Working entry by entry costs about this many times a dense product's share per entry.
ENTRY_COST = 12


class Stack:
    """The arithmetic of `count` matrices of order n, on all their entries.

    Factors have the shape (…, count, n, columns). Subclasses compute only the entries that A
    touches.
    """

    support: Array | None = None

    def __init__(self, n: int, count: int, hermitian: bool) -> None:
        self.n, self.count, self.hermitian = n, count, hermitian
        self.dtype = np.dtype(complex if hermitian else float)
        self.width = 2 if hermitian else 1  # reals per entry
        self.size = self.width * count * n * n

    @staticmethod
    def of(n: int, count: int, hermitian: bool, touched: Array | None) -> "Stack":
        """Choose the cheapest kind of stack for an A that touches these flat entries."""
        if touched is None:
            return Stack(n, count, hermitian)
        used = np.zeros(count * n * n, bool)
        used[touched // (2 if hermitian else 1)] = True
        used.reshape(count, n * n)[:, :: n + 1] = True
        entries = np.flatnonzero(used)
        if len(entries) == count * n:
            return DiagonalStack(n, count, hermitian, entries)
        if ENTRY_COST * len(entries) < count * n * n:
            return SparseStack(n, count, hermitian, entries)
        return Stack(n, count, hermitian)

    def matrices(self, flat: Array) -> Array:
        """View flat vectors as stacks of matrices, without a copy."""
        return flat.view(self.dtype).reshape(*flat.shape[:-1], self.count, self.n, self.n)

    def eye(self) -> Array:
        return np.tile(np.eye(self.n, dtype=self.dtype), (self.count, 1, 1))

    def roots(self, supported: Array) -> Array:
        """Return the roots of the diagonal of matrices that are given on the support."""
        return np.sqrt(self.matrices(supported).diagonal(axis1=-2, axis2=-1).real)

    def entry_sizes(self, magnitudes: Array) -> Array:
        """Return √(Xᵢᵢ·Xⱼⱼ) at each real number of the support."""
        roots = self.roots(np.ascontiguousarray(magnitudes))
        sizes = reals(roots[..., :, None] * roots[..., None, :], 3)
        return sizes.repeat(2, axis=-1) if self.hermitian else sizes

    def divided(self, v: Array, roots: Array) -> Array:
        """Return D⁻¹·V·D⁻¹ for a batch of flat vectors, where D holds the roots."""
        inverse = 1 / roots
        result = self.matrices(v) * inverse[..., :, None]
        result *= inverse[..., None, :]
        return reals(result, 3)

    def product(self, X: Array, v: Array) -> Array:
        """Return X·V, where v is the flat vector of V."""
        return X @ self.matrices(v)

    def times(self, v: Array, G: Array) -> Array:
        """Return V·G for batches of flat vectors v and of factors G."""
        return self.matrices(v) @ G

    def outer(self, H: Array, G: Array) -> Array:
        """Return H·Gᴴ on the support."""
        return reals(H @ G.conj().swapaxes(-1, -2), 3)

    def outer_sum(self, H: Array, G: Array) -> Array:
        """Return Σⱼ H[j]·G[j]ᴴ on the support."""
        left = H.transpose(1, 2, 0, 3).reshape(self.count, self.n, -1)
        right = G.conj().transpose(1, 0, 3, 2).reshape(self.count, -1, self.n)
        return (left @ right).reshape(-1).view(float)

    def product_sum(self, w: Array, G: Array) -> Array:
        """Return Σⱼ w[j]·G[j], for matrices w[j] given on the support."""
        products = self.matrices(w) @ G
        return products[0] if len(G) == 1 else products.sum(axis=0)


class SparseStack(Stack):
    """A stack that works entry by entry, on a symmetric support that includes the diagonal.

    `i` and `j` are the row and the column of each entry, numbered through the whole stack as if it
    were one block-diagonal matrix.
    """

    def __init__(self, n: int, count: int, hermitian: bool, entries: Array) -> None:
        super().__init__(n, count, hermitian)
        self.support = (self.width * entries[:, None] + np.arange(self.width)).ravel()
        block = entries // (n * n)
        self.i = entries // n
        self.j = block * n + entries % n
        self.row_starts = np.searchsorted(self.i, np.arange(count * n + 1))

    def roots(self, supported: Array) -> Array:
        diagonal = supported[..., :: self.width][..., self.i == self.j]
        return np.sqrt(diagonal).reshape(*supported.shape[:-1], self.count, self.n)

    def entry_sizes(self, magnitudes: Array) -> Array:
        roots = self.roots(magnitudes).reshape(len(magnitudes), -1)
        return (roots[:, self.i] * roots[:, self.j]).repeat(self.width, axis=-1)

    def _rows(self, G: Array) -> Array:
        return G.reshape(*G.shape[:-3], self.count * self.n, G.shape[-1])

    def outer(self, H: Array, G: Array) -> Array:
        return reals(np.vecdot(self._rows(G)[..., self.j, :], self._rows(H)[..., self.i, :]), 1)

    def outer_sum(self, H: Array, G: Array) -> Array:
        rows = self.count * self.n
        left, right = (F.transpose(1, 2, 0, 3).reshape(rows, -1) for F in (H, G))
        return reals(np.vecdot(right[self.j], left[self.i]), 1)

    def product_sum(self, w: Array, G: Array) -> Array:
        # The sum is one sparse product: [w[0] w[1] …] times the G[j] one above the other.
        terms = len(G)
        rows = self.count * self.n
        columns = (self.j[:, None] + rows * np.arange(terms)).ravel()
        side_by_side = sp.csr_array(
            (w.view(self.dtype).T.ravel(), columns, terms * self.row_starts), (rows, terms * rows)
        )
        return (side_by_side @ G.reshape(terms * rows, G.shape[-1])).reshape(G.shape[1:])


class DiagonalStack(SparseStack):
    """A stack whose support is the diagonal alone, as in max-cut."""

    def product(self, X: Array, v: Array) -> Array:
        V = self.matrices(v)
        diagonal = V.diagonal(axis1=-2, axis2=-1)
        if np.count_nonzero(V) == np.count_nonzero(diagonal):
            return X * diagonal[..., None, :]
        return X @ V

    def outer(self, H: Array, G: Array) -> Array:
        return reals(np.einsum("...nr,...nr->...n", H, G.conj()), 2)

    def outer_sum(self, H: Array, G: Array) -> Array:
        return reals(np.einsum("jknr,jknr->knr", H, G.conj()).sum(axis=-1), 2)

    def product_sum(self, w: Array, G: Array) -> Array:
        diagonals = w.view(self.dtype).T.reshape(self.count, self.n, 1, len(G))
        return (diagonals @ G.transpose(1, 2, 0, 3))[:, :, 0]
