"""The composite problem, and the Douglas–Rachford map whose fixed point is its solution.

    minimise qᵀξ + ½·‖G_q·ξ + h_q‖²_W + Σₖ gₖ(Gₖ·ξ + hₖ)

The unknown is v = s − y on the rows of the terms gₖ, so that s = prox(v) and y are complementary
(Lions and Mercier, SIAM J. Numer. Anal. 16, 1979). The linear step finds the ξ whose rows are
nearest to s + y, and the *residual* is G·ξ + h − s. Anchored columns add their values to v.

A bound or a hinge on a column that no row couples is *folded* into the linear step, which stays a
closed form. Then ℓ1 plus one spectral term is a splitting of two functions, and not of three.
"""

import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, Matrix, consecutive, turned
from cvxpy_tv.conic.effort import MILLISECOND, PASS

from .inequality_form import InequalityForm, RowData, RowSolution, complement, entries_matrix
from .least_squares import SPARSE_PRODUCT, Coupling, LeastSquares, fast, lengths
from .recognition import Recognition
from .spectral import MatrixTerm
from .terms import NO_ROWS, Bounds, Equations, Hinges, Term

# Equations are scaled up by this factor, so that the linear step nearly meets them.
EQUATION_SCALE = 30.0
# A factorization may cost as much as this many iterations.
FACTOR_ITERATIONS = 3000.0
# Python's calls for each term, and the passes over a row, in one iteration.
TERM_CALLS, ROW_PASSES = 0.02 * MILLISECOND, 10


class Composite:
    """An inequality form without its epigraph variables, as a map of the unknown v.

    `load` sets the data of a time. `scales` has a factor on the rows of each of the `terms`, which
    is one over the root of its step. Without `epigraphs` the terms are the cones themselves.
    """

    def __init__(self, form: InequalityForm, epigraphs: bool = True) -> None:
        found = Recognition(form, epigraphs)
        self._squares, terms = found.squares(), found.terms()
        self._priced = np.concatenate([self._squares.priced, *(term.priced for term in terms)])
        self._epigraphs, size = found.owner[self._priced], found.data.G.shape
        self._columns = complement(size[1], self._epigraphs)
        self._hinges = next((t for t in terms if isinstance(t, Hinges)), Hinges(NO_ROWS, NO_ROWS))
        self._given: Matrix = None
        self._data: RowData | None = None
        self._eliminate(found.data.G)
        self.terms, self._folded = self._fold(terms)
        self.spans = consecutive([len(term.rows) for term in self.terms])
        self._split = np.concatenate([NO_ROWS, *(term.rows for term in self.terms)])
        self._every = [*self.terms, *self._folded]
        self._units = self._row_units()
        self.scales = np.array(
            [EQUATION_SCALE if isinstance(t, Equations) else 1.0 for t in self.terms]
        )
        self._in_step = np.append(self._split, self._squares.rows)
        self._overhead = TERM_CALLS * (len(self._every) + 2) + ROW_PASSES * PASS * len(self._split)
        allowance = FACTOR_ITERATIONS * (self._overhead + sum(term.effort for term in terms))
        self._coupling = Coupling(
            self._G[self._in_step], self._in_step >= form.equations, allowance
        )
        self._key: tuple[Matrix, Array, Array] | None = None
        self.spent = 0.0  # the effort so far

    def _eliminate(self, G: Matrix) -> None:
        """Let each priced row stand for its epigraph variable, and keep the other columns."""
        if G is self._given:
            return
        self._given, hinges, size = G, self._hinges, G.shape[0]
        self._gains = np.ones(size)
        self._gains[self._priced] = G[self._priced][:, self._epigraphs].diagonal()
        columns = self._epigraphs[np.isin(self._priced, hinges.priced)]
        self._ratios = G[hinges.rows][:, columns].diagonal() / self._gains[hinges.priced]
        G = G[:, self._columns]
        self._G = sp.csr_array(
            G - entries_matrix(hinges.rows, hinges.priced, self._ratios, (size, size)) @ G
        )
        self._of_priced = self._G[self._priced]

    def _fold(self, terms: list[Term]) -> tuple[list[Term], list[Bounds]]:
        """Part the terms into those that are split off, and those that join the linear step."""
        G = self._G
        active = G[np.concatenate([self._squares.rows, *(term.rows for term in terms)])]
        is_open = np.bincount(active.indices, minlength=G.shape[1]) > 1
        is_open[active[lengths(active) > 1].indices] = False
        split, folded = [], []
        for term in terms:
            if not isinstance(term, Bounds):
                split.append(term)
                continue
            single = np.flatnonzero(lengths(G)[term.rows] == 1)
            columns, first = np.unique(G.indices[G.indptr[term.rows[single]]], return_index=True)
            chosen = single[first[is_open[columns]]]
            is_open[columns] = False
            folded += [term.part(chosen)] if len(chosen) else []
            split += [term.part(rest)] if len(rest := complement(len(term.rows), chosen)) else []
        self._folded_columns = [G.indices[G.indptr[term.rows]] for term in folded]
        return split, folded

    def _row_units(self) -> Array:
        """Return the factors that give the rows of each block the mean norm one."""
        squares, units = (self._G**2).sum(axis=1), np.ones(self._G.shape[0])
        for term in self._every:
            blocks, own = term.blocks, squares[term.rows]
            total, count = np.bincount(blocks, own), np.bincount(blocks, own > 0)
            units[term.rows] = np.sqrt(count.clip(1) / np.where(total > 0, total, 1.0))[blocks]
        return units

    def takes(self, data: RowData) -> bool:
        """Tell whether the prices of a time have the signs that make each term convex."""
        self._data, hinges = data, self._hinges
        self._eliminate(data.G)
        self._prices, self._h = prices, h = np.zeros(len(data.h)), data.h.copy()
        prices[self._priced] = data.q[self._epigraphs] / self._gains[self._priced]
        h[hinges.rows] -= self._ratios * h[hinges.priced]
        self._weights = self._squares.weights(prices, h)
        is_finite = np.isfinite(prices).all() and np.isfinite(self._weights).all()
        is_convex = (self._weights > 0).all() and (self._ratios > 0).all()
        return bool(is_finite and is_convex and all(term.allows(prices) for term in self._every))

    def load(self, data: RowData) -> None:
        """Take the data of a time, which it `takes`, and the present scales."""
        if data is not self._data:
            self.takes(data)
        prices, h, weights, squares = self._prices, self._h, self._weights, self._squares
        key = self._key
        if not (
            key and key[0] is data.G and all(map(np.array_equal, key[1:], (weights, self.scales)))
        ):
            self._key = data.G, weights, self.scales.copy()
            self._factor(weights)
        scale = self._scale
        scaled_prices, scaled_h = prices / scale, h * scale
        for term in self._every:
            term.load(scaled_prices, scaled_h)
        self._h_split = scaled_h[self._split]
        self._h_folded = [h[term.rows] * scale[term.rows] for term in self._folded]
        self._rhs = turned(self._of_priced) @ prices[self._priced] - data.q[self._columns]
        self._rhs -= turned(self._of_squares) @ (weights * h[squares.rows])
        self._rhs -= self._transposed @ self._h_split

    def _factor(self, weights: Array) -> None:
        self._scale = scale = self._units.copy()
        for term, factor in zip(self.terms, self.scales, strict=True):
            scale[term.rows] *= factor
        for term in self._every:
            term.spread_scale(scale)
        scale[self._hinges.priced] = scale[self._hinges.rows] * self._ratios
        self._of_squares, count = self._G[self._squares.rows], len(self._split)
        F = sp.diags_array(np.append(scale[self._split], np.sqrt(weights))) @ self._G[self._in_step]
        self._step = step = LeastSquares(F, self._coupling)
        self._of_split, self._transposed = fast(F[:count]), fast(F[:count].T)
        self._slopes = [self._G[term.rows].sum(axis=1) * scale[term.rows] for term in self._folded]
        self._roots = np.sqrt(step.inertia)
        self.linear_effort = self._overhead + step.effort + 2 * SPARSE_PRODUCT * F.indptr[count]
        self.spent += 2 * MILLISECOND + step.factor_effort

    @property
    def effort(self) -> float:
        """The effort of one residual."""
        return self.linear_effort + sum(term.effort for term in self.terms)

    @property
    def tangent_effort(self) -> float:
        return self.linear_effort + sum(term.tangent_effort for term in self.terms)

    def residual(self, v: Array) -> Array:
        """Return the change of v in one Douglas–Rachford iteration, and keep s, y and ξ."""
        self.spent += self.effort
        count = len(self._split)
        self.s = s = np.empty(count)
        for term, span in zip(self.terms, self.spans, strict=True):
            s[span] = term.prox(v[span])
        self.y = s - v[:count]
        xi = self._step.solve(
            self._transposed @ (s + self.y) + self._rhs, v[count:] / self._roots, refines=True
        )
        self._of_folded = []
        for term, at, g, h in zip(
            self._folded, self._folded_columns, self._slopes, self._h_folded, strict=True
        ):
            free, step = g * xi[at] + h, g * g / self._step.diagonal[at]
            xi[at] = ((held := term.prox(free, step)) - h) / g
            self._of_folded.append((held, free, step))
        self.xi = xi
        self._r = self._of_split @ xi + self._h_split - s
        return self._with_anchors(self._r, xi, v[count:])

    def tangent(self, dv: Array) -> Array:
        """Apply the derivative of the residual, at the last v that it was given."""
        self.spent += self.tangent_effort
        count, ds = len(self._split), self._prox_tangent(dv)
        xi = self._step.solve(self._transposed @ (2 * ds - dv[:count]), dv[count:] / self._roots)
        for term, at in zip(self._folded, self._folded_columns, strict=True):
            xi[at] = term.tangent(xi[at])
        return self._with_anchors(self._of_split @ xi - ds, xi, dv[count:])

    def _prox_tangent(self, dv: Array) -> Array:
        ds = np.empty(len(self._split))
        for term, span in zip(self.terms, self.spans, strict=True):
            ds[span] = term.tangent(dv[span])
        return ds

    @property
    def folded_margin(self) -> float:
        """The distance of the last linear step from the nearest kink of a folded term."""
        pairs = zip(self._folded, self._of_folded, strict=True)
        return min((term.margin(free, step) for term, (_, free, step) in pairs), default=np.inf)

    def parts(self, dv: Array) -> Array:
        """Return the squared norms of the changes of s and of y that go with a change of v."""
        self.spent += self.tangent_effort / 2
        dy = (ds := self._prox_tangent(dv)) - dv[: len(self._split)]
        return np.array([ds @ ds, dy @ dy])

    def _with_anchors(self, r: Array, xi: Array, anchors: Array) -> Array:
        return np.append(r, self._roots * xi[self._step.anchored] - anchors) if len(anchors) else r

    def unknown(self, found: RowSolution) -> Array:
        """Return v in the present scales, for a solution that has been `reduced`."""
        scale = self._scale[self._split]
        return np.append(found.s * scale - found.y / scale, self._roots * found.xi)

    def reduced(self, found: RowSolution) -> RowSolution:
        """Keep of a solution of the inequality form what v is made of."""
        s, hinges = found.s.copy(), self._hinges
        s[hinges.rows] -= self._ratios * s[hinges.priced]
        anchored = self._columns[self._coupling.anchored]
        return RowSolution(found.xi[anchored], s[self._split], found.y[self._split])

    def last(self) -> RowSolution:
        """Return the solution of the last residual, as one that has been `reduced`."""
        scale = self._scale[self._split]
        return RowSolution(self.xi[self._step.anchored], self.s / scale, self.y * scale)

    def solution(self) -> RowSolution:
        """Return the solution of the inequality form that goes with the last residual."""
        scale, squares, h = self._scale, self._squares, self._h
        s, y, xi = h * scale, self._prices / scale, self.xi.copy()
        s[self._split], y[self._split] = self.s, self.y
        for term, span in zip(self.terms, self.spans, strict=True):
            if isinstance(term, Equations):
                y[term.rows] -= self._r[span]  # the multiplier of the linear step
        for term, (held, free, step) in zip(self._folded, self._of_folded, strict=True):
            s[term.rows], y[term.rows] = held, (held - free) / step
        y[squares.rows] = -self._weights * (self._of_squares @ xi + h[squares.rows])
        self._make_exact(xi, s)
        s[squares.rows] = self._of_squares @ xi + h[squares.rows]
        for term in self._every:
            term.complete(s, y)
        squares.complete(s, y)
        s /= scale
        whole = np.empty(len(xi) + len(self._epigraphs))
        whole[self._columns] = xi
        rest = self._of_priced @ xi + h[self._priced]
        whole[self._epigraphs] = (s[self._priced] - rest) / self._gains[self._priced]
        return RowSolution(whole, s, y * scale)

    def _make_exact(self, xi: Array, s: Array) -> None:
        """Give a variable under a sparsifying norm that norm's value, also in its matrix cones."""
        G, scale = self._G, self._scale
        is_single, is_sparse = lengths(G) == 1, np.zeros(len(xi), bool)
        for term in sorted(self._every, key=lambda term: isinstance(term, Hinges)):
            if term.is_sparsifying:
                rows = term.rows[is_single[term.rows] & (self._h[term.rows] == 0)]
                at = G.indptr[rows]
                xi[G.indices[at]] = s[rows] / (scale[rows] * G.data[at])
                is_sparse[G.indices[at]] = True
        self.has_exact_zeros = False
        for term in self.terms:
            if isinstance(term, MatrixTerm) and is_sparse.any():
                rows = term.rows[is_single[term.rows]]
                rows = rows[is_sparse[G.indices[G.indptr[rows]]]]
                at = G.indptr[rows]
                s[rows] = (G.data[at] * xi[G.indices[at]] + self._h[rows]) * scale[rows]
                self.has_exact_zeros |= bool(len(rows))
