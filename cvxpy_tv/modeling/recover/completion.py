"""The whole of a matrix of which the cone program holds only a pattern.

Such a matrix is X of the standard form: the user's variable in the primal reading, and the dual of
a sparse inequality in the dual one. It is block diagonal. A diagonal block either has all of its
entries in the program, or is G·S·Gᴴ with the factors that were tracked.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxpy_tv.conic.arrays import Array, adjoint, positions
from cvxpy_tv.modeling.compile.program import PlacedConstraint, coordinates
from cvxpy_tv.modeling.reduce.presolve import Presolve

from .batch import Batch
from .gluing import whole_factors


@dataclass(frozen=True)
class Eigenpairs:
    """Eigenvalues of a matrix, with eigenvectors that are zero outside the rows `vertices`."""

    vertices: Array
    values: Array
    vectors: Array


@dataclass(frozen=True)
class FactoredBlock:
    """A diagonal block on `vertices`, which is `weight` times matrix `index` of the form."""

    vertices: Array
    index: int
    weight: float


@dataclass(frozen=True)
class Outer:
    """A batch of matrices left·rightᴴ, along the first axis."""

    left: Array
    right: Array

    @staticmethod
    def of(batch: Batch, index: int) -> "Outer":
        """Return matrix `index` of X in the user's units, or that and its derivative."""
        G, S = whole_factors(batch, index)
        if not batch.with_slope:
            return Outer(G @ S, G)
        H, slope = G[0] @ S[0], G[1] @ S[0] + G[0] @ S[1]
        right = np.hstack((G[0], G[1]))
        return Outer(np.array([np.hstack((H, 0 * H)), np.hstack((slope, H))]), right[None])

    def entries(self, i: Array, j: Array) -> Array:
        return np.vecdot(self.right[:, j], self.left[:, i])

    def norms(self) -> Array:
        """Return the Frobenius norm of each matrix."""
        _, R = np.linalg.qr(self.right)
        return np.linalg.norm(self.left @ adjoint(R), axis=(1, 2))


def factored_eigenpairs(batch: Batch, index: int) -> tuple[Array, Array]:
    """Return the eigenvalues of matrix `index` of X on its face, and their vectors, for a batch."""
    G, S = whole_factors(batch, index)
    Q, R = np.linalg.qr(G)
    values, rotation = np.linalg.eigh(R @ S @ adjoint(R))
    return values, Q @ rotation


class Completion:
    """The source of the entries of one matrix that lie in its factored diagonal blocks.

    `sign` is that of the variable in its cone, or None if the matrix is the constraint's dual.
    """

    def __init__(self, placed: PlacedConstraint, presolved: Presolve, sign: int | None) -> None:
        assert placed.pattern is not None
        self.placed, self.n = placed, placed.pattern.n
        self._coordinates = coordinates(self.n, placed.constraint.expr.is_complex(), placed.pattern)
        index_of = {block.rows[0]: k for k, block in enumerate(presolved.program.psd)}
        self.blocks = []
        for block in presolved.patterned:
            first = block.rows[0]
            if placed.rows.start <= first < placed.rows.stop:
                own = block.rows - placed.rows.start
                i, j = self._coordinates.i[own], self._coordinates.j[own]
                weight = presolved.share[first] if sign is None else sign
                index = index_of[presolved.twin[first]]
                self.blocks.append(FactoredBlock(i[i == j], index, weight))

    def fill(self, matrices: Array, batch: Batch) -> None:
        """Write the factored blocks into a batch of dense matrices."""
        for block in self.blocks:
            outer = Outer.of(batch, block.index)
            is_whole = len(block.vertices) == self.n
            where = ... if is_whole else np.ix_(block.vertices, block.vertices)
            for matrix, left, right in zip(matrices, outer.left, outer.right, strict=True):
                half = (block.weight / 2 * left) @ adjoint(right)
                matrix[where] = half + adjoint(half)  # exactly Hermitian

    def fill_entries(self, values: Array, entries: Array, batch: Batch) -> None:
        """Write those `entries` that lie in factored blocks into a batch of their values."""
        for block in self.blocks:
            i, j = positions(self.n, block.vertices)[np.array(np.divmod(entries, self.n))]
            inside = (i >= 0) & (j >= 0)
            outer = Outer.of(batch, block.index)
            values[:, inside] = block.weight * outer.entries(i[inside], j[inside])

    def from_rows(self, y: Array) -> sp.csr_array:
        """Return the dual on its pattern, from the multipliers of all rows."""
        own = self._coordinates
        value = y[self.placed.rows] * own.weight
        if own.imaginary.any():
            value = value * np.where(own.imaginary, 1j, 1)
        upper = sp.csr_array((value, (own.i, own.j)), shape=(self.n, self.n))
        return upper + sp.triu(upper, 1).conj().T

    def eigenpairs(self, on_pattern: sp.csr_array, batch: Batch) -> list[Eigenpairs]:
        """Return the eigenpairs of each diagonal block at one point, but for known zeros."""
        found = []
        is_factored = np.zeros(self.n, bool)
        for block in self.blocks:
            values, vectors = factored_eigenpairs(batch, block.index)
            found.append(Eigenpairs(block.vertices, block.weight * values[0], vectors[0]))
            is_factored[block.vertices] = True
        rest = np.flatnonzero(~is_factored & (on_pattern.diagonal() != 0))
        if len(rest):
            _, label = connected_components(on_pattern[rest][:, rest] != 0, directed=False)
            rest = rest[label.argsort(kind="stable")]
            ordered, orders = on_pattern[rest][:, rest], np.bincount(label)
            for own in map(slice, orders.cumsum() - orders, orders.cumsum()):
                found.append(Eigenpairs(rest[own], *np.linalg.eigh(ordered[own, own].toarray())))
        return found
