"""Factorizations of a sparse Hermitian Z: tests of definiteness, solves, and its lowest modes.

If Z·G = 0, then Z is singular. But *pin* r rows in which G is regular, by replacing those rows and
columns of Z with the identity's. The pinned matrix is definite exactly when Z is definite off the
range of G, and it inverts Z there. A Hermitian matrix is factored as [Re −Im; Im Re], interleaved.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
import qdldl
import scipy.linalg as sla
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, adjoint
from cvxpy_tv.conic.linalg.columns import Triplets
from cvxpy_tv.conic.linalg.pivoted import ldl_factors

from .stack import PatternStack

# Shifts that make a matrix definite are searched on a ladder whose rungs are this factor apart.
RUNG = 4.0
# A Krylov space for the lowest modes takes this many products.
KRYLOV_STEPS = 10
NO_PINS = np.zeros(0, int)


def pinned_rows(G: Array) -> Array:
    """Choose as many rows of G as it has columns, such that they are far from dependent."""
    if G.shape[1] <= 1:
        return np.abs(G).argmax(axis=0)
    return sla.qr(adjoint(G), mode="r", pivoting=True, check_finite=False)[1][: G.shape[1]]


class SlackFactors:
    """The LDLᵀ factors of Z + shift·I with pinned rows.

    `negative` counts the eigenvalues that are not positive.
    """

    def __init__(self, solver: qdldl.Solver | None, negative: int, pins: Array) -> None:
        self.solver, self.negative, self.pins = solver, negative, pins

    def solve(self, R: Array) -> Array:
        """Solve for each column of R, with zeros in the pinned rows."""
        assert self.solver is not None
        columns = np.array(R.T, order="C")
        columns[:, self.pins] = 0
        for column in columns.view(float):
            column[...] = self.solver.solve(column)
        return columns.T


class SlackAlgebra:
    """The factorizations of matrices on the pattern of one stack, which share an ordering."""

    def __init__(self, stack: PatternStack) -> None:
        self.stack = stack
        width, i, j = stack.width, stack.pattern.rows, stack.pattern.graph.indices
        entry, down, across = np.indices((len(i), width, width)).reshape(3, -1)
        row, col = width * i[entry] + down, width * j[entry] + across
        upper = np.flatnonzero(row <= col)
        upper = upper[np.lexsort((row[upper], col[upper]))]
        self._row, self._col = row[upper], col[upper]
        self._source = (width * entry + (down != across))[upper]
        self._sign = np.where(down < across, -1.0, 1.0)[upper]
        self._starts = np.searchsorted(self._col, np.arange(width * stack.n + 1))
        self._diagonal = self._starts[1:] - 1
        self._idle_solvers: list[qdldl.Solver] = []

    def __getstate__(self) -> dict:
        return {**self.__dict__, "_idle_solvers": []}

    def _upper(self, z: Array, shift: float, pins: Array) -> sp.csc_matrix:
        values = z[self._source] * self._sign
        values[self._diagonal] += shift
        if len(pins):
            is_pinned = np.zeros(len(self._diagonal), bool)
            is_pinned.reshape(self.stack.n, -1)[pins] = True
            values[is_pinned[self._row] | is_pinned[self._col]] = 0
            values[self._diagonal[is_pinned]] = 1
        return sp.csc_matrix((values, self._row, self._starts), (len(self._diagonal),) * 2)

    def real_form(self, z: Array, pins: Array) -> Triplets:
        """Return the pinned matrix as the real one that is factored."""
        values, off = self._upper(z, 0.0, pins).data, self._row != self._col
        row, col = np.append(self._row, self._col[off]), np.append(self._col, self._row[off])
        return Triplets(row, col, np.append(values, values[off]))

    def factored(self, z: Array, shift: float, pins: Array) -> SlackFactors:
        """Return factors to keep."""
        upper, idle = self._upper(z, shift, pins), None
        with suppress(IndexError):
            idle = self._idle_solvers.pop()
        for _ in range(2):
            try:
                solver, pivots = ldl_factors(upper, idle)
            except RuntimeError:
                # A zero pivot hides the later signs. A shift of rounding size makes it negative.
                upper.data[self._diagonal] -= np.spacing(np.abs(upper.data).max(initial=1.0))
            else:
                negative = -(-int(np.sum(~(pivots > 0))) // self.stack.width)
                return SlackFactors(solver, negative, pins)
        return SlackFactors(None, 1, pins)

    @contextmanager
    def borrowed(self, z: Array, shift: float, pins: Array) -> Iterator[SlackFactors]:
        """Lend factors whose storage and ordering then serve the next borrower."""
        factors = self.factored(z, shift, pins)
        try:
            yield factors
        finally:
            if factors.solver is not None:
                self._idle_solvers.append(factors.solver)

    def count_below(self, z: Array, level: float, pins: Array = NO_PINS) -> int:
        """Count the eigenvalues of the pinned matrix up to a level."""
        with self.borrowed(z, -level, pins) as factors:
            return factors.negative

    def definite_shift(self, z: Array, least: float, pins: Array = NO_PINS) -> float:
        """Return the first rung from `least` on that makes the pinned matrix definite."""
        if not self.count_below(z, -least, pins):
            return least
        # No eigenvalue lies beyond the largest sum of a row.
        largest = abs(self.stack.matrix(z)).sum(axis=1).max()
        if not np.isfinite(largest):
            return np.inf
        fails, holds = 0, int(np.log(max(largest / least, 1)) / np.log(RUNG)) + 1
        while holds - fails > 1:
            tried = (fails + holds) // 2
            if self.count_below(z, -least * RUNG**tried, pins):
                fails = tried
            else:
                holds = tried
        return least * RUNG**holds

    def lowest_modes(self, z: Array, U: Array, least: float, block: int = 1) -> tuple[Array, Array]:
        """Return Ritz values and vectors for the lowest eigenvalues of Z off the orthonormal U.

        Negative eigenvalues are resolved from the size `least` on, and up to `block` equal ones.
        """
        with self.borrowed(z, 0.0, pinned_rows(U)) as factors:
            if not factors.negative:
                return self.modes_by(factors, z, U, block)
        with self.borrowed(z, 2 * self.definite_shift(z, least), NO_PINS) as factors:
            if factors.negative:
                raise np.linalg.LinAlgError("the slack is not finite")
            return self.modes_by(factors, z, U, block)

    def modes_by(
        self, factors: SlackFactors, z: Array, U: Array, block: int
    ) -> tuple[Array, Array]:
        """Return the Ritz pairs of Z off U, on a Krylov space of the inverse that is given."""
        basis = krylov_basis(factors.solve, U, block)
        values, rotation = np.linalg.eigh(adjoint(basis) @ (self.stack.matrix(z) @ basis))
        return values, basis @ rotation


def krylov_basis(operator: Callable[[Array], Array], U: Array, block: int) -> Array:
    """Return an orthonormal basis, off U, of a Krylov space from `block` random vectors."""
    n, known = U.shape
    basis = np.zeros((min(known + KRYLOV_STEPS * block, n), n), U.dtype)
    basis[:known] = U.T
    start = np.random.default_rng(0).standard_normal((n, block)).astype(U.dtype)
    waiting, count = list((start - U @ (adjoint(U) @ start)).T), known
    while waiting and count < len(basis):
        vector = operator(waiting.pop(0)[:, None])[:, 0]
        size = np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - (basis[:count] @ vector.conj()).conj() @ basis[:count]
        if (rest := np.linalg.norm(vector)) > 1e-13 * size:
            basis[count] = vector / rest
            waiting.append(basis[count])
            count += 1
    return basis[known:count].T
