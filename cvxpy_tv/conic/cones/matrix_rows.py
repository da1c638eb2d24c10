"""Columns of A as a plain matrix, and the products of entries that make up A·D·Aᵀ."""

import copy
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, Matrix, matrix, sums
from cvxpy_tv.conic.linalg.base import Assembly
from cvxpy_tv.conic.linalg.dense import DenseAssembly

from .base import ConeRows

# The products of entries are listed once, up to this many for each entry of A.
LISTED_PRODUCTS = 8


class Pairs:
    """The pairs of entries that share a column, in the `listed` columns of a pattern.

    Pair p is of the entries `left[p]` and `right[p]`. Its product goes to the place `slot[p]`.
    """

    def __init__(self, row: Array, col: Array, listed: Array, m: int) -> None:
        entries = np.flatnonzero(listed[col])
        entries = entries[col[entries].argsort(kind="stable")]
        counts = np.bincount(col[entries], minlength=len(listed))
        partners, firsts = counts[col[entries]], (counts.cumsum() - counts)[col[entries]]
        self.listed, self.left = listed, entries.repeat(partners)
        offsets = (firsts - partners.cumsum() + partners).repeat(partners)
        self.right = entries[np.arange(len(self.left)) + offsets]
        keys = row[self.left].astype(np.int64) * m + row[self.right]
        places, self.slot = np.unique(keys, return_inverse=True)
        self.places = np.divmod(places, m)

    def add(self, M: Assembly, products: Array) -> None:
        """Add a value for each pair to M."""
        M.add_entries(*self.places, sums(self.slot, products, len(self.places[0])))


class ColumnPattern:
    """The places of the entries of some columns of A, which all times share."""

    def __init__(self, row: Array, col: Array, shape: tuple[int, int]) -> None:
        self.row, self.col, self.shape = row, col, shape

    @cached_property
    def pairs(self) -> Pairs:
        """The pairs in all columns if they are few, or else in the short ones."""
        counts = np.bincount(self.col, minlength=self.shape[1])
        are_few = counts @ counts <= LISTED_PRODUCTS * len(self.col)
        return Pairs(self.row, self.col, are_few | (counts <= LISTED_PRODUCTS), self.shape[0])


class MatrixRows(ConeRows):
    """A cone's columns of A as a plain matrix, dense or sparse."""

    A: Matrix
    values: Array

    def __init__(self, row: Array, col: Array, shape: tuple[int, int]) -> None:
        self.pattern = ColumnPattern(row, col, shape)

    def load(self, values: Array) -> Self:
        loaded, pattern = copy.copy(self), self.pattern
        loaded.values, loaded.A = values, matrix(pattern.row, pattern.col, values, pattern.shape)
        return loaded

    def add_schur(self, M: Assembly, x: Array, w: Array) -> None:
        self.add_gram(M, x * w)

    def add_gram(self, M: Assembly, weights: Array) -> None:
        """Add A·diag(weights)·Aᵀ to M."""
        if isinstance(self.A, np.ndarray) and isinstance(M, DenseAssembly):
            M.add_gram(self.A, weights)
            return
        pairs = self.pattern.pairs
        M.add_entries(*pairs.places, self._products @ weights)
        if not pairs.listed.all():
            M.add_gram(self._long_columns, weights[~pairs.listed])

    @cached_property
    def _products(self) -> sp.csr_array:
        """The map from the weights to the entries that the listed columns add."""
        pairs, pattern = self.pattern.pairs, self.pattern
        products = self.values[pairs.left] * self.values[pairs.right]
        shape = len(pairs.places[0]), pattern.shape[1]
        return sp.csr_array((products, (pairs.slot, pattern.col[pairs.left])), shape=shape)

    @cached_property
    def _long_columns(self) -> Matrix:
        return self.A[:, ~self.pattern.pairs.listed]
