"""Equilibration that keeps the cones: any factor per row, one per vector block, and D·X·D.

Column p is scaled by d[left[p]]·d[right[p]]. Least squares on the logarithms of the entries
removes the user's units, whatever they were; Ruiz's iteration then brings the largest entry of
each row and column near one.
"""

from dataclasses import dataclass

import numpy as np

from .arrays import Array, maxima, sums
from .layout import Blocks, Layout, svec_size
from .tensor import Tensor

SWEEPS = 12
# Entries that spread over less than this factor carry no sign of mixed units.
BALANCED = 100.0
# An entry this far below the largest of both its row and its column says nothing about units.
NEGLIGIBLE = 1e-4
# Data this far below the largest of their kind are rounding errors.
DATA_ROUNDING = 1e-13
# The largest bound that is left in the scaled problem.
LOOSEST_BOUND = 1e4


@dataclass(frozen=True)
class Scaling:
    """The scaled data are rows·A·columns, rows·b / primal and columns·C / dual."""

    rows: Array
    columns: Array
    primal: float
    dual: float


def scale_indices(layout: Layout) -> tuple[Array, Array, Array]:
    """`left`, `right` and the block of each compact column."""
    blocks = layout.blocks
    sizes = [1] * blocks.linear + list(blocks.soc) + [svec_size(*block) for block in blocks.psd]
    factors = np.array([1] * (blocks.linear + len(blocks.soc)) + [n for n, _ in blocks.psd])
    owner = np.repeat(np.arange(len(sizes)), sizes)
    first = (np.cumsum(factors) - factors)[owner]
    in_matrix = np.arange(len(owner)) >= blocks.vector_size
    return first + layout.entries.i * in_matrix, first + layout.entries.j * in_matrix, owner


class _Logs:
    """The logarithms of the entries of A, and of the factors found so far."""

    def __init__(self, row: Array, left: Array, right: Array, size: Array, m: int, count: int):
        self.row, self.left, self.right, self.size = row, left, right, np.log(size)
        self.r, self.d = np.zeros(m), np.zeros(count)

    def current(self) -> Array:
        return self.size + self.r[self.row] + self.d[self.left] + self.d[self.right]

    def by_index(self, values: Array) -> Array:
        return sums(self.left, values, len(self.d)) + sums(self.right, values, len(self.d))

    def largest(self) -> tuple[Array, Array]:
        size, count = np.exp(self.current()), len(self.d)
        columns = np.maximum(maxima(self.left, size, count), maxima(self.right, size, count))
        rows = maxima(self.row, size, len(self.r))
        return np.log(rows + (rows == 0)), np.log(columns + (columns == 0))

    def remove_units(self, b: Array) -> None:
        """Least squares by alternating sweeps; the nonzero entries of b count as one column."""
        rows, columns = self.largest()
        reference = np.minimum(rows[self.row], np.minimum(columns[self.left], columns[self.right]))
        weight = (self.size > reference + np.log(NEGLIGIBLE)).astype(float)
        given = b > DATA_ROUNDING * b.max(initial=0.0)
        constant = np.log(b, out=np.zeros(len(b)), where=given)
        per_row = np.maximum(sums(self.row, weight, len(self.r)) + given, 1)
        per_index = np.maximum(self.by_index(weight), 1)
        for _ in range(SWEEPS):
            side = given * (constant + self.r)
            side -= given * side.sum() / max(given.sum(), 1)
            self.r -= (sums(self.row, weight * self.current(), len(self.r)) + side) / per_row
            self.d -= (change := self.by_index(weight * self.current()) / (2 * per_index))
            if np.abs(change).max() < 0.05:
                break
        if np.ptp(self.d) < np.log(BALANCED) / 2:
            self.d[:] = 0

    def level(self) -> None:
        self.d -= np.median(self.d)
        for _ in range(SWEEPS):
            self.r -= self.largest()[0]
            columns = self.largest()[1]
            if columns.min() > -np.log(3):
                break
            self.d -= columns / 2
        else:
            self.r -= self.largest()[0]


def unit(sizes: Array) -> float:
    """The user's unit 1 if it lies among the sizes of the data, else the nearest of them.

    The largest size would let one loose bound such as x ≤ 1e9 hide every other error.
    """
    sizes = sizes[sizes > DATA_ROUNDING * min(sizes.max(initial=0.0), 1.0)]
    return float(np.clip(1.0, sizes.min(), sizes.max())) if len(sizes) else 1.0


def slacks(A: Tensor, blocks: Blocks) -> Tensor:
    """The entries of the nonnegative variables that occur in one row only."""
    entries = np.bincount(A.col[A.col < blocks.linear], minlength=blocks.linear + 1)
    return A[(A.col >= blocks.free) & (entries[A.col.clip(max=blocks.linear)] == 1)]


def tamed(scaling: Scaling, slack: Tensor, b: Array, c: Array, blocks: Blocks) -> Scaling:
    """Scale down the inequalities whose bound is so loose that its rounding would swamp the rest:
    rows with a slack in the primal reading, nonnegative variables in the dual one."""
    rows, columns = scaling.rows.copy(), scaling.columns.copy()
    excess = np.maximum(rows * b / (LOOSEST_BOUND * scaling.primal), 1)[slack.row]
    rows[slack.row] /= excess
    columns[slack.col] *= excess
    own = slice(blocks.free, blocks.linear)
    columns[own] /= np.maximum(columns[own] * c[own] / (LOOSEST_BOUND * scaling.dual), 1)
    return Scaling(rows, columns, scaling.primal, scaling.dual)


def equilibrate(A: Tensor, b: Array, c: Array, layout: Layout, b_has_units: bool) -> Scaling:
    """Scale a problem given by typical magnitudes, in compact coordinates."""
    left, right, owner = scale_indices(layout)
    A = A[A.value > 0]
    logs = _Logs(A.row, left[A.col], right[A.col], A.value, len(b), int(right.max()) + 1)
    slack = slacks(A, layout.blocks)
    if len(A):
        telling = b * b_has_units
        telling[slack.row] = 0  # the bound of an inequality may be arbitrarily loose
        spreads = np.ptp(logs.size), np.ptp(np.log(telling[telling > 0])) if telling.any() else 0
        if max(spreads) > np.log(BALANCED):
            logs.remove_units(telling)
        logs.level()
    rows, d = np.exp(logs.r), np.exp(logs.d)
    columns = d[left] * d[right]
    units = unit(rows * b), unit(maxima(owner, columns * c, owner[-1] + 1))
    return tamed(Scaling(rows, columns, *units), slack, b, c, layout.blocks)
