"""Schur assembly for a large block in which each Aᵢ lies in one row and its mirror column.

Then Aᵢ = eₖ·aᴴ + a·eₖᴴ, and tr(Aᵢ·X·Aⱼ·W) is a sum of four products of two numbers. Such are a
single entry, a row sum, and the equations X·B = B of a facial reduction.
"""

import copy

import numpy as np

from cvxpy_tv.conic.arrays import Array, adjoint
from cvxpy_tv.conic.effort import PASS
from cvxpy_tv.conic.linalg.base import Assembly

from .schur import BlockRows
from .stack import Stack

# The lines are kept as one dense matrix, of at most this many entries.
LINE_ENTRIES = 2e7


class SingleLineRows(BlockRows):
    """The `rows` that touch one block. Row p has the k `lines[p]`, and aᴴ is row p of T."""

    _T: Array

    @staticmethod
    def of(stack: Stack, row: Array, col: Array, m: int) -> "SingleLineRows | None":
        """Return them for a pattern, or None if they are too many or not in single lines."""
        rows, local = np.unique(row, return_inverse=True)
        if stack.count > 1 or not 0 < len(rows) * stack.n <= LINE_ENTRIES:
            return None
        (i, j), n = np.divmod(col // stack.width, stack.n), stack.n
        filled = np.bincount(local * n + i, minlength=len(rows) * n)
        lines = filled.reshape(-1, n).argmax(axis=1)
        if ((i != lines[local]) & (j != lines[local])).any():
            return None
        return SingleLineRows(stack, m, rows, lines, local, col)

    def __init__(
        self, stack: Stack, m: int, rows: Array, lines: Array, local: Array, col: Array
    ) -> None:
        self.stack, self.m, self.rows, self.lines = stack, m, rows, lines
        line, within = np.divmod(col, stack.width * stack.n)
        self._source = source = np.flatnonzero(line == lines[local])
        self._factor = np.where(line == within // stack.width, 0.5, 1.0)[source]
        self._target = (local * stack.width * stack.n + within)[source]

    def effort(self, rank: int | None = None) -> float:
        count, n, width = len(self.rows), self.stack.n, self.stack.width
        return 4.0 * width**2 * count * n * (count + n) + 10 * PASS * width * count**2

    @property
    def memory(self) -> float:
        return 8.0 * 5 * self.stack.width * len(self.rows) * (len(self.rows) + self.stack.n)

    def load(self, values: Array) -> "SingleLineRows":
        loaded, stack = copy.copy(self), self.stack
        flat = np.zeros(len(self.rows) * stack.width * stack.n)
        flat[self._target] = values[self._source] * self._factor
        loaded._T = flat.view(stack.dtype).reshape(-1, stack.n)
        return loaded

    def products(self, U: Array, V: Array) -> tuple[Array, Array]:
        left, right, T, k = U[0].conj(), V[0], self._T, self.lines
        both = (
            left[k, :, None] * (T @ right)[:, None] + (T.conj() @ left)[..., None] * right[k, None]
        )
        return self.rows[None], both[None]

    def add_factored(self, M: Assembly, Y: Array, W: Array) -> None:
        self._add(M, Y[0] @ adjoint(Y[0]), W[0])

    def add_schur(self, M: Assembly, x: Array, w: Array) -> None:
        self._add(M, self.stack.matrices(x)[0], self.stack.matrices(w)[0])

    def _add(self, M: Assembly, X: Array, W: Array) -> None:
        T, k = self._T, self.lines
        TX, TW = T @ X, T @ W
        crossed = (TX[:, k] * TW[:, k].T).real
        straight = (TX @ adjoint(T)) * W[k][:, k].T + X[k][:, k] * (TW @ adjoint(T)).T
        M.add_block(self.rows, self.rows, crossed + crossed.T + straight.real)
