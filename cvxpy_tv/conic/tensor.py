"""Sparse matrices whose entries are linear in a vector θ of time-varying terms."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .arrays import Array, matrix, sums, times


@dataclass(frozen=True)
class Tensor:
    """A sparse matrix Σₖ θₖ·Dₖ, stored as a list of triplets with their terms.

    Triplet e adds `value[e]·θ[term[e]]` to the entry (`row[e]`, `col[e]`). θ₀ is 1.
    """

    row: Array
    col: Array
    term: Array
    value: Array

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, chosen: Array | slice) -> "Tensor":
        return Tensor(self.row[chosen], self.col[chosen], self.term[chosen], self.value[chosen])

    @staticmethod
    def joined(pieces: list["Tensor"]) -> "Tensor":
        """Return the sum of the tensors, by listing all their triplets."""
        if not pieces:
            none = np.zeros(0, int)
            return Tensor(none, none, none, np.zeros(0))
        if len(pieces) == 1:
            return pieces[0]
        fields = zip(*((p.row, p.col, p.term, p.value) for p in pieces), strict=True)
        return Tensor(*map(np.concatenate, fields))

    @property
    def T(self) -> "Tensor":
        return Tensor(self.col, self.row, self.term, self.value)

    def scaled(self, factor: Array | complex) -> "Tensor":
        """Multiply the values by one factor, or by a factor for each triplet."""
        return Tensor(self.row, self.col, self.term, self.value * factor)

    def moved(self, row: Array | None = None, col: Array | None = None) -> "Tensor":
        """Return the same values in other rows or columns."""
        return Tensor(
            self.row if row is None else row,
            self.col if col is None else col,
            self.term,
            self.value,
        )

    def with_pairs_rotated(self, heads: Array) -> "Tensor":
        """Replace the columns a and b, at each head and after it, by (a ± b) / √2."""
        if not len(heads):
            return self
        is_first, is_second = np.isin(self.col, heads), np.isin(self.col, heads + 1)
        first, second = self[is_first].scaled(np.sqrt(0.5)), self[is_second].scaled(np.sqrt(0.5))
        mixed = [first, first.moved(col=first.col + 1)]
        mixed += [second.moved(col=second.col - 1), second.scaled(-1)]
        return Tensor.joined([self[~is_first & ~is_second], *mixed])

    def at(self, theta: Array, shape: tuple[int, int]) -> sp.csr_array:
        """Return the matrix for one θ."""
        return sp.csr_array((self.value * theta[self.term], (self.row, self.col)), shape=shape)

    def apply(self, theta: Array, x: Array, rows: int) -> Array:
        """Return the product with x, for a batch of θ and x along the first axis."""
        if len(theta) == len(x) == 1:
            return sums(self.row, self.value * theta[0, self.term] * x[0, self.col], rows)[None]
        scatter = matrix(np.arange(len(self)), self.row, self.value, (len(self), rows))
        return times(theta[:, self.term] * x[:, self.col], scatter)

    def merged(self, noise: float = 0.0) -> "Tensor":
        """Sort the triplets by row, column and term, and sum the repeated ones.

        With `noise`, the real part is taken, and sums that cancel to that fraction are dropped.
        """
        if not len(self):
            return Tensor(self.row, self.col, self.term, self.value.real)
        cols, terms = int(self.col.max()) + 1, int(self.term.max()) + 1
        if (int(self.row.max()) + 1) * cols * terms < 2**63:
            # One integer key sorts faster than three, as long as it cannot overflow.
            key = (self.row * cols + self.col) * terms + self.term
            order = key.argsort(kind="stable")
            key = key[order]
            differs = key[1:] != key[:-1]
        else:
            order = np.lexsort((self.term, self.col, self.row))
            differs = np.diff([self.row[order], self.col[order], self.term[order]]).any(axis=0)
        starts = np.flatnonzero(np.concatenate(([True], differs)))
        value = self.value[order]
        total = np.add.reduceat(value, starts)
        if noise:
            total = total.real
            size = np.add.reduceat(np.abs(value), starts)
            # Sums that are infinite or NaN do not count as cancelled.
            cancelled = (np.abs(total) <= noise * size) & ~np.isinf(size)
            kept = ~cancelled
            total, starts = total[kept], starts[kept]
        first = order[starts]
        return Tensor(self.row[first], self.col[first], self.term[first], total)


def joins(left: Tensor, right: Tensor, product: Callable[[Array, Array], Array]) -> Tensor:
    """Multiply two tensors. `product` gives the term that is the product of each pair of terms."""
    inner = max(left.col.max(initial=0), right.row.max(initial=0)) + 1
    sides = [
        sp.csr_array((np.ones(len(keys), bool), (np.arange(len(keys)), keys)), (len(keys), inner))
        for keys in (left.col, right.row)
    ]
    pairs = (sides[0] @ sides[1].T).tocoo()
    first, second = left[pairs.row], right[pairs.col]
    term = product(first.term, second.term)
    return Tensor(first.row, second.col, term, first.value * second.value).merged()
