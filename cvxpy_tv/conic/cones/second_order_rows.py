"""The columns of A that belong to second-order cones, and their share of the Schur matrix.

In each block the metric is x·wᵀ + w·xᵀ − gain·J, where the gain is xᵀ·J·w.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, Matrix, dense, matrix, sums
from cvxpy_tv.conic.linalg.base import Assembly
from cvxpy_tv.conic.linalg.dense import DenseAssembly

from .matrix_rows import LISTED_PRODUCTS, ColumnPattern, MatrixRows, Pairs
from .second_order_algebra import SecondOrderAlgebra


class BlockPattern:
    """A pattern with one column for each block, which lists the rows that the block touches.

    Entry k of A goes to its entry `slot[k]`. A block that touches few rows is *narrow*.
    """

    def __init__(self, cone: SecondOrderAlgebra, entries: ColumnPattern) -> None:
        self._cone, self._entries, self._m = cone, entries, entries.shape[0]
        keys = entries.row.astype(np.int64) * cone.count + cone.owner[entries.col]
        keys, self.slot = np.unique(keys, return_inverse=True)
        self._row, self.blocks = (part.astype(np.int32) for part in np.divmod(keys, cone.count))
        self.starts = self._row.searchsorted(np.arange(self._m + 1)).astype(np.int32)
        self.is_narrow = np.bincount(self.blocks, minlength=cone.count) <= LISTED_PRODUCTS

    @cached_property
    def pairs(self) -> Pairs:
        """The pairs of rows that a narrow block couples."""
        return Pairs(self._row, self.blocks, self.is_narrow, self._m)

    @cached_property
    def wide(self) -> tuple["SecondOrderRows", Array, Array]:
        """The rows of the other blocks, with their places in the cone and among A's entries."""
        cone, entries = self._cone, self._entries
        is_wide = ~cone.spread(self.is_narrow) & np.ones(cone.size, bool)
        own = np.flatnonzero(is_wide[entries.col])
        col = (is_wide.cumsum() - 1)[entries.col[own]]
        part = type(cone)(cone.sizes[~self.is_narrow].tolist())
        return SecondOrderRows(part, entries.row[own], col, self._m), np.flatnonzero(is_wide), own


class SecondOrderRows(MatrixRows):
    """The columns of A that belong to the second-order cones."""

    def __init__(self, cone: SecondOrderAlgebra, row: Array, col: Array, m: int) -> None:
        super().__init__(row, col, (m, cone.size))
        self.cone, self._blocks = cone, BlockPattern(cone, self.pattern)

    def by_block(self, v: Array) -> Matrix:
        """Return a matrix with a column for each block: A applied to that block of v."""
        cone, blocks = self.cone, self._blocks
        if isinstance(self.A, np.ndarray):
            return cone.dot(self.A, v)
        if cone.count == 1:
            return (self.A @ v)[:, None]
        entries = self._on_pattern(v), blocks.blocks, blocks.starts
        return sp.csr_array(entries, shape=(self.A.shape[0], cone.count))

    def _on_pattern(self, v: Array) -> Array:
        """Return the entries of `by_block` on the block pattern."""
        blocks = self._blocks
        return sums(blocks.slot, self.values * v.take(self.pattern.col), len(blocks.blocks))

    def along(self, v: Array, column: Array, count: int) -> Matrix:
        """Return A·E, where row i of E has only the entry `v[i]`, in `column[i]`."""
        entries = np.flatnonzero(v)
        return self.A @ matrix(entries, column[entries], v[entries], (len(v), count))

    def add_schur(self, M: Assembly, x: Array, w: Array) -> None:
        cone, blocks = self.cone, self._blocks
        gain = cone.dot(cone.J * x, w)
        if isinstance(M, DenseAssembly):
            cross = dense(self.by_block(x)) @ dense(self.by_block(w)).T
            M.M += cross + cross.T
            self.add_gram(M, -cone.spread(gain) * cone.J)
            return
        # Lifted out, those terms would make the system indefinite. So a wide block has gain·I.
        diagonal = cone.spread(gain) * np.where(cone.spread(blocks.is_narrow), -cone.J, 1.0)
        self.add_gram(M, diagonal)
        if blocks.is_narrow.any():
            pairs, of_x, of_w = blocks.pairs, self._on_pattern(x), self._on_pattern(w)
            left, right = pairs.left, pairs.right
            pairs.add(M, of_x.take(left) * of_w.take(right) + of_w.take(left) * of_x.take(right))
        if not blocks.is_narrow.all():
            own = blocks.wide[1]
            self._wide._add_deviations(M, x[own], w[own], gain[~blocks.is_narrow])

    @cached_property
    def _wide(self) -> "SecondOrderRows":
        rows, _, entries = self._blocks.wide
        return rows.load(self.values[entries])

    def _add_deviations(self, M: Assembly, x: Array, w: Array, gain: Array) -> None:
        """Add what the metric has beyond gain·I, with the columns of one block side by side."""
        directions, excess = self.cone.triple_deviations(x, w, gain)
        (m, _), count, blocks = self.A.shape, len(directions), self._blocks
        if isinstance(self.A, np.ndarray) or self.cone.count == 1:
            images = np.stack([dense(self.by_block(v)) for v in directions], axis=-1).reshape(m, -1)
        else:
            values = np.ravel([self._on_pattern(v) for v in directions], order="F")
            columns = count * blocks.blocks[:, None] + np.arange(count, dtype=np.int32)
            entries = values, columns.ravel(), count * blocks.starts
            images = sp.csr_array(entries, shape=(m, count * self.cone.count))
        M.add_gram(images, excess.ravel())
