"""The arithmetic of one matrix that is stored on a pattern, and its rows of A."""

import copy

import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, reals
from cvxpy_tv.conic.cones.pattern import Pattern
from cvxpy_tv.conic.cones.schur import BlockRows
from cvxpy_tv.conic.cones.stack import DiagonalStack, SparseStack, Stack
from cvxpy_tv.conic.linalg.base import Assembly
from cvxpy_tv.conic.linalg.columns import Triplets


class PatternStack(Stack):
    """A stack of one matrix, whose flat vector holds the entries of `pattern.graph`."""

    def __init__(self, pattern: Pattern, hermitian: bool, touched: Array) -> None:
        super().__init__(pattern.n, 1, hermitian)
        self.pattern = pattern
        n, i, j = pattern.n, pattern.rows, pattern.graph.indices
        self.size = self.width * len(i)
        self.diagonal = np.flatnonzero(i == j)
        used = np.union1d(touched // self.width, self.diagonal)
        self.support = (self.width * used[:, None] + np.arange(self.width)).ravel()
        kind = DiagonalStack if len(used) == n else SparseStack
        self._on_support = kind(n, 1, hermitian, (i * n + j)[used])
        self._on_pattern = SparseStack(n, 1, hermitian, i * n + j)

    def matrix(self, flat: Array) -> sp.csr_array:
        graph = self.pattern.graph
        values = np.ascontiguousarray(flat).view(self.dtype)
        return sp.csr_array((values, graph.indices, graph.indptr), graph.shape)

    def identity(self) -> Array:
        flat = np.zeros(self.size)
        flat[self.width * self.diagonal] = 1
        return flat

    def roots(self, supported: Array) -> Array:
        return self._on_support.roots(supported)

    def entry_sizes(self, magnitudes: Array) -> Array:
        return self._on_support.entry_sizes(magnitudes)

    def divided(self, v: Array, roots: Array) -> Array:
        sizes = roots[:, 0, self._on_pattern.i] * roots[:, 0, self._on_pattern.j]
        return v / sizes.repeat(self.width, axis=-1)

    def times(self, v: Array, G: Array) -> Array:
        graph = self.pattern.graph
        terms = np.ascontiguousarray(v).view(self.dtype)[:, None, :, None] * G[:, :, graph.indices]
        return np.add.reduceat(terms, graph.indptr[:-1], axis=2)

    def entries(self, H: Array, G: Array) -> Array:
        """Return H·Gᴴ on the whole pattern."""
        return self._on_pattern.outer(H, G)

    def outer(self, H: Array, G: Array) -> Array:
        return self._on_support.outer(H, G)

    def outer_sum(self, H: Array, G: Array) -> Array:
        return self._on_support.outer_sum(H, G)

    def product_sum(self, w: Array, G: Array) -> Array:
        return self._on_support.product_sum(w, G)


class PatternRows(BlockRows):
    """The matrices Aᵢ as their nonzero rows, one above the other.

    Row k of `lines` is row `vertex[k]` of the matrix of equation `equation[k]`.
    """

    lines: sp.csr_array

    def __init__(self, stack: PatternStack, row: Array, col: Array, m: int) -> None:
        self.stack, self.m = stack, m
        n = stack.n
        entry, imaginary = np.divmod(col, stack.width)
        pairs, line = np.unique(row * n + stack.pattern.rows[entry], return_inverse=True)
        self.equation, self.vertex = np.divmod(pairs, n)
        self._pattern = line, stack.pattern.graph.indices[entry]
        self._unit = np.where(imaginary, 1j, 1) if stack.hermitian else 1.0
        self.touched, local = np.unique(self.equation, return_inverse=True)
        every = np.arange(len(pairs))
        shape = len(self.touched), len(pairs)
        self._by_equation = sp.csr_array((np.ones(len(pairs)), (local, every)), shape=shape)

    def load(self, values: Array) -> "PatternRows":
        loaded = copy.copy(self)
        shape = len(self.vertex), self.stack.n
        loaded.lines = sp.csr_array((values * self._unit, self._pattern), shape=shape)
        return loaded

    def images(self, Y: Array) -> Triplets:
        """Return the matrix whose row i holds the columns of Aᵢ·Y, as reals, end to end."""
        stack, columns = self.stack, Y.shape[1]
        values = reals(self.lines @ Y, 1).reshape(len(self.vertex), columns, stack.width)
        place = np.arange(columns)[:, None] * stack.n + self.vertex[:, None, None]
        col = place * stack.width + np.arange(stack.width)
        return Triplets(self.equation.repeat(columns * stack.width), col.ravel(), values.ravel())

    def products(self, U: Array, V: Array) -> tuple[Array, Array]:
        left, right = U[0, self.vertex].conj(), self.lines @ V[0]
        by_line = (left[:, :, None] * right[:, None, :]).reshape(len(left), U.shape[-1] ** 2)
        shape = (1, len(self.touched), U.shape[-1], V.shape[-1])
        return self.touched[None], (self._by_equation @ by_line).reshape(shape)

    def add_factored(self, M: Assembly, Y: Array, W: Array) -> None:
        raise TypeError("A sparse block has no dense inverse; its chart lifts the curvature.")
