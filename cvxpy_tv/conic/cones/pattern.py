"""The entries of a large matrix that the data touch."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones.triangle import Triangle, triangle_of

# Below this order, a matrix is cheaper with all of its entries than with a pattern.
PATTERN_ORDER = 25
# Beyond this share of its entries, a matrix is cheaper dense.
PATTERN_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Pattern:
    """A symmetric set of entries of a matrix of order n, with the whole diagonal.

    It lists those with i ≤ j, sorted by rows. A block with a pattern has coordinates only there.
    Its Z is zero elsewhere, and the other entries of its X are whatever keeps X semidefinite.
    """

    n: int
    i: Array
    j: Array

    @staticmethod
    def of(n: int, i: Array, j: Array) -> "Pattern":
        """Return the least pattern that holds these entries, which may repeat."""
        keys = np.minimum(i, j).astype(np.int64) * n + np.maximum(i, j)
        keys = np.sort(np.append(keys, np.arange(n) * (n + 1)))
        return Pattern(n, *np.divmod(keys[np.diff(keys, prepend=-1) > 0], n))

    @cached_property
    def graph(self) -> sp.csr_array:
        """The matrix with ones on the pattern, both triangles included, in canonical order."""
        upper = sp.csr_array((np.ones(len(self.i)), (self.i, self.j)), shape=(self.n, self.n))
        graph = (upper + upper.T).sign()
        graph.sort_indices()
        return graph

    @cached_property
    def rows(self) -> Array:
        """The row of each stored entry of `graph`."""
        return np.repeat(np.arange(self.n), np.diff(self.graph.indptr))

    def place(self, i: Array, j: Array) -> Array:
        """Return where these entries of the pattern are stored in `graph`."""
        keys = self.rows * self.n + self.graph.indices
        return np.searchsorted(keys, i.astype(np.int64) * self.n + j)

    def coordinate_count(self, hermitian: bool) -> int:
        return 2 * len(self.i) - self.n if hermitian else len(self.i)

    def triangle(self, hermitian: bool, stride: int | None = None) -> Triangle:
        """Return the coordinates, in a dense matrix with `stride` columns or else in `graph`."""
        i, j = self.i, self.j
        if stride is None:
            return triangle_of(i, j, hermitian, self.place(i, j), self.place(j, i))
        return triangle_of(i, j, hermitian, i * stride + j, j * stride + i)
