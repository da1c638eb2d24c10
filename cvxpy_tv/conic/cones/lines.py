"""Schur assembly for matrices Aᵢ that lie in few *lines*: a row together with its mirror column.

Such a matrix is T + Tᴴ, where T has only those rows. A Lyapunov inequality has two lines in each
Aᵢ, and a bound on an entry has one. So X·T·W + W·T·X is a product of low rank, and M follows from
these products by one sparse multiplication.
"""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, adjoint, reals
from cvxpy_tv.conic.effort import PASS
from cvxpy_tv.conic.linalg.base import Assembly

from .schur import BlockRows, cheapest_rows, local_rows
from .single_lines import SingleLineRows
from .stack import Stack

# The effort of one product of small matrices, and that of the calls for one group.
SMALL_PRODUCT_COST, GROUP_COST = 1e4, 2e6
# The products are formed this many entries at a time, and their used ones may be the second figure.
CACHED_ENTRIES, LARGEST_PRODUCTS = 40_000, 2e7


@dataclass(frozen=True)
class LineGroup:
    """The matrices Aᵢ that have about as many nonzero lines, padded to the same number.

    Matrix p is in `slot[p]` of the products, and `lines[p]` are its lines, numbered through the
    stack. The entries `source` of the pattern go, times `factor`, to `target` in the stacked T.
    """

    slot: Array
    lines: Array
    source: Array
    factor: Array
    target: Array


class LineRows(BlockRows):
    """Matrices Aᵢ that lie in few rows and columns. Where X has a low rank, `plain` rows serve."""

    _values: Array

    def __init__(self, plain: BlockRows, row: Array, col: Array) -> None:
        self._plain, self.stack, self.m = plain, plain.stack, plain.m
        stack, n = self.stack, self.stack.n
        per_block = stack.size // stack.count
        block, within = np.divmod(col, per_block)
        self.index, local = local_rows(block, row, stack.count, self.m)
        slot = block * self.index.shape[1] + local
        i, j = np.divmod(within // stack.width, n)
        upper = np.flatnonzero(i <= j)
        self._order = upper = upper[np.lexsort((col[upper], slot[upper]))]
        self._used, place = np.unique(within[upper], return_inverse=True)
        self._col = block[upper] * len(self._used) + place
        self._weight = np.where(i[upper] == j[upper], 0.5, 1.0)
        self._starts = np.searchsorted(slot[upper], np.arange(self.index.size + 1))

        # An entry and its mirror image are kept in the line that has more entries.
        _, line, filled = np.unique(slot * n + i, return_inverse=True, return_counts=True)
        keys = np.unique(slot * n + i)
        mirror = keys.searchsorted(slot * n + j)
        kept = np.flatnonzero(filled[line] * n - i >= filled[mirror] * n - j)
        used, line = np.unique(keys[line[kept]], return_inverse=True)
        counts = np.bincount(used // n, minlength=self.index.size)
        place = np.arange(len(used)) - (counts.cumsum() - counts)[used // n]
        widths = np.where(counts > 0, 2 ** np.ceil(np.log2(counts.clip(1))), 0)
        self.groups = []
        for width in np.unique(widths[widths > 0]):
            slots = np.flatnonzero(widths == width)
            q, blocks = counts[slots].max(), slots // self.index.shape[1]
            own = widths[used // n] == width
            lines = np.repeat(blocks * n, q).reshape(-1, q)
            lines[slots.searchsorted(used[own] // n), place[own]] += used[own] % n
            source, own_line = kept[own[line]], line[own[line]]
            first = (slots.searchsorted(slot[source]) * q + place[own_line]) * n * stack.width
            factor = np.where(i[source] == j[source], 0.5, 1.0)
            target = first + within[source] % (n * stack.width)
            self.groups.append(LineGroup(slots, lines, source, factor, target))
        products = self.index.size * per_block
        self._effort = np.inf
        if self.index.size * len(self._used) <= LARGEST_PRODUCTS:
            self._effort = PASS * (
                2 * products + (len(row) / 2 + self.index.size) * len(self.index.T)
            )
            for group in self.groups:
                arithmetic = 16 * group.lines.size * per_block * stack.width
                self._effort += GROUP_COST + 3 * SMALL_PRODUCT_COST * len(group.slot) + arithmetic

    def effort(self, rank: int | None = None) -> float:
        return min(self._effort, self._plain.effort(rank))

    @property
    def memory(self) -> float:
        return self._plain.memory + 8.0 * 3 * self.index.shape[1] * self.stack.size

    def load(self, values: Array) -> "LineRows":
        loaded = copy.copy(self)
        loaded._values = values
        return loaded

    @cached_property
    def plain(self) -> BlockRows:
        rows = self._plain.load(self._values)
        assert isinstance(rows, BlockRows)
        return rows

    @cached_property
    def _halves(self) -> list[Array]:
        """The matrices T of each group."""
        stack, halves = self.stack, []
        for group in self.groups:
            flat = np.zeros(group.lines.size * stack.n * stack.width)
            flat[group.target] = self._values[group.source] * group.factor
            halves.append(flat.view(stack.dtype).reshape(*group.lines.shape, stack.n))
        return halves

    @cached_property
    def _matrix(self) -> sp.csr_array:
        """The rows that take the used entries of a Hermitian matrix to its product with each Aᵢ."""
        entries = self._values[self._order] * self._weight, self._col, self._starts
        return sp.csr_array(entries, shape=(self.index.size, self.stack.count * len(self._used)))

    def products(self, U: Array, V: Array) -> tuple[Array, Array]:
        return self.plain.products(U, V)

    def add_factored(self, M: Assembly, Y: Array, W: Array) -> None:
        if self._effort < self._plain.effort(Y.shape[-1]):
            self._add(M, Y @ adjoint(Y), W)
        else:
            self.plain.add_factored(M, Y, W)

    def add_schur(self, M: Assembly, x: Array, w: Array) -> None:
        self._add(M, self.stack.matrices(x), self.stack.matrices(w))

    def _add(self, M: Assembly, X: Array, W: Array) -> None:
        (count, rows), n = self.index.shape, self.stack.n
        both = np.concatenate((W, X), axis=2)
        columns = np.concatenate((X, W), axis=2).conj().reshape(count * n, 2 * n)
        images = np.zeros((count, len(self._used), rows))
        for group, T in zip(self.groups, self._halves, strict=True):
            block, place = np.divmod(group.slot, rows)
            turned = T.reshape(-1, n) @ both[0] if count == 1 else T @ both[block]
            turned, chosen = (F.reshape(len(T), -1, n) for F in (turned, columns[group.lines]))
            left = np.concatenate((chosen, turned.conj()), axis=1).swapaxes(1, 2)
            right = np.concatenate((turned, chosen.conj()), axis=1)
            step = max(1, CACHED_ENTRIES // n**2)
            for start in range(0, len(T), step):
                own = slice(start, start + step)
                whole = reals(left[own] @ right[own], 2)
                images[block[own], :, place[own]] = whole.take(self._used, axis=1)
        by_entry = images.reshape(-1, rows)
        shares = (self._matrix @ by_entry).reshape(count, rows, rows)
        if count == 1:
            M.add_block(self.index[0], self.index[0], shares[0])
        else:
            M.add_blocks(self.index, shares)


def block_rows(stack: Stack, row: Array, col: Array, m: int) -> BlockRows:
    """Return the rows of a stack, with the assembly by lines if that can be the cheapest."""
    plain = cheapest_rows(stack, row, col, m)
    if plain.effort() < 2 * GROUP_COST + PASS * 4 * stack.n**2 * len(np.unique(row)):
        return plain
    by_lines = SingleLineRows.of(stack, row, col, m) or LineRows(plain, row, col)
    return by_lines if by_lines.effort() < plain.effort() else plain
