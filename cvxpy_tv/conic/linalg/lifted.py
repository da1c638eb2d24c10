"""The matrix of a sparse Newton system, its scaling, and the peeling of its singletons."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, positions

# Peeling goes on for this many rounds: a slack, the epigraph variable behind it, and one more.
PEELING_ROUNDS = 3
# A singleton whose scaled entry is below this is too small a pivot, and stays in the core.
SMALLEST_SINGLETON = 1e-3


@dataclass(frozen=True)
class LiftedMatrix:
    """A symmetric matrix K over the m multipliers, the columns of N, and lifted unknowns.

    Those that the assembly lifted itself come last, after the `visible` ones.
    """

    K: sp.csr_array
    m: int
    visible: int
    is_lifted: Array

    @property
    def size(self) -> int:
        return self.K.shape[0]

    @cached_property
    def rows(self) -> Array:
        """The row of each stored entry."""
        return np.repeat(np.arange(self.size), np.diff(self.K.indptr))

    @cached_property
    def diagonal(self) -> Array:
        return self.K.diagonal()

    @cached_property
    def signs(self) -> Array:
        """The sign that each unknown's pivot has: + on the side of M, and − on the other."""
        signs = np.where(np.arange(self.size) < self.m, 1.0, -1.0)
        signs[self.visible :] = np.sign(self.diagonal[self.visible :])
        return signs

    def scale(self, smallest: float, counts_columns: bool) -> Array:
        """Return factors that give the rows of K about unit size, but not from below `smallest`.

        A multiplier's size is its diagonal entry of M with the lifted shares, and with
        `counts_columns` also its squared row of N.
        """
        K, m, is_lifted = self.K, self.m, self.is_lifted
        diagonal = np.abs(self.diagonal)
        squares = sp.csr_array((K.data**2, K.indices, K.indptr), K.shape)
        weights = np.full(self.size, float(counts_columns))
        weights[:m] = 0
        weights[is_lifted] = 1 / diagonal[is_lifted]
        of_rows = diagonal[:m] + (squares @ weights)[:m]
        of_rows = np.maximum(of_rows, smallest)
        of_rows[of_rows == 0] = of_rows.max(initial=0.0) or 1.0
        inverse = np.concatenate((1 / of_rows, np.zeros(self.size - m)))
        sizes = squares @ inverse
        sizes = np.maximum(sizes, smallest / of_rows.max(initial=1.0))
        sizes[sizes == 0] = 1.0
        sizes[:m], sizes[is_lifted] = of_rows, diagonal[is_lifted]
        return sizes**-0.5

    def scaled(self, scale: Array) -> "LiftedMatrix":
        K = self.K
        values = K.data * scale.repeat(np.diff(K.indptr)) * scale.take(K.indices)
        return replace(self, K=sp.csr_array((values, K.indices, K.indptr), K.shape))

    def padded(self, rhs: Array) -> Array:
        """Extend a visible right-hand side by zeros."""
        return np.concatenate((rhs, np.zeros((*rhs.shape[:-1], self.size - self.visible))), axis=-1)


@dataclass(frozen=True)
class Singletons:
    """Rows `leaves` of K whose only entry is `pivots`, in the columns `partners`.

    `partner_rows` are the rows of K at the partners, and `partner_columns` their transpose.
    """

    leaves: Array
    partners: Array
    pivots: Array
    partner_rows: sp.csr_array
    partner_columns: sp.csc_array


class Peeling:
    """The removal from K of the unknowns that follow by substitution; the `core` remains.

    The slack of an inequality that does not bind stands in one row only. Its equation gives that
    row's multiplier at once, and the row gives the slack at the end, so neither is factored. The
    same holds for a cone that does not bind, and then for the epigraph variables that those leave.

    Vectors may come in a batch, along the first axis.
    """

    def __init__(self, matrix: LiftedMatrix) -> None:
        K = matrix.K
        self.size = matrix.size
        self.rounds: list[Singletons] = []
        row, col, value = matrix.rows, K.indices, K.data
        alive = np.ones(self.size, bool)
        for _ in range(PEELING_ROUNDS):
            is_single = np.bincount(row, minlength=self.size) == 1
            found = np.flatnonzero(is_single[row])
            # Of two singletons that hold each other, the later is the leaf.
            usable = ~is_single[col[found]] | (row[found] > col[found])
            found = found[usable & (np.abs(value[found]) > SMALLEST_SINGLETON)]
            partners, first = np.unique(col[found], return_index=True)
            if not len(partners):
                break
            leaves, partner_rows = row[found[first]], K[partners]
            pivots = value[found[first]]
            self.rounds.append(Singletons(leaves, partners, pivots, partner_rows, partner_rows.T))
            alive[leaves] = alive[partners] = False
            kept = alive[row] & alive[col]
            row, col, value = row[kept], col[kept], value[kept]
        self.core = np.flatnonzero(alive)
        place, order = positions(self.size, self.core), len(self.core)
        starts = np.concatenate(([0], np.bincount(place[row], minlength=order).cumsum()))
        self.core_matrix = sp.csc_array((value, place[col], starts), shape=(order, order))

    def reduced(self, rhs: Array) -> tuple[Array, Array]:
        """Return the right-hand side of the core, and the solution as far as it is known."""
        known = np.zeros(rhs.shape)
        for singletons in self.rounds:
            values = rhs[..., singletons.leaves] / singletons.pivots
            known[..., singletons.partners] = values
            rhs = rhs - (singletons.partner_columns @ values.T).T
        return rhs[..., self.core], known

    def completed(self, rhs: Array, known: Array, on_core: Array) -> Array:
        """Return the whole solution from that of the core; `known` is overwritten."""
        known[..., self.core] = on_core
        for singletons in reversed(self.rounds):
            rest = rhs[..., singletons.partners] - (singletons.partner_rows @ known.T).T
            known[..., singletons.leaves] = rest / singletons.pivots
        return known
