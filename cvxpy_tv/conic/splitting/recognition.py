"""Finding the terms with a closed-form proximal map among the cones of an inequality form.

The compiler writes an atom in the objective as a cone with epigraph variables. These are the
columns of G that stand in one cone only, or in one pair of bounds. So the terms are found from the
pattern of G, whether an atom brought them in or the user wrote them out.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from cvxpy_tv.conic.arrays import Array, consecutive
from cvxpy_tv.conic.cones.curved import LogDet
from cvxpy_tv.conic.cones.curved.triples import Triples
from cvxpy_tv.conic.cones.triangle import triangle

from .inequality_form import InequalityForm, complement
from .spectral import LogDetCones, LogDeterminants, NuclearNorm, SemidefiniteCones
from .terms import Bounds, CurvedCones, Equations, Hinges, Norms, SecondOrderCones, Squares, Term


class Recognition:
    """The search for the terms of an inequality form. Without `epigraphs`, all are its cones.

    `owner` holds for each row the column of its epigraph variable, or −1.
    """

    def __init__(self, rows: InequalityForm, epigraphs: bool = True) -> None:
        self._rows, self._blocks, self._epigraphs = rows, rows.blocks, epigraphs
        self.data = data = rows.apply(rows.generic[0])
        self._G = G = data.G.tocsc()
        self._counts, self._is_constant = np.diff(G.indptr), np.diff(data.G.indptr) == 0
        single = np.flatnonzero((self._counts == 1) & epigraphs)
        self.owner, self._prices = np.full(G.shape[0], -1), np.zeros(G.shape[0])
        row = G.indices[G.indptr[single]]
        self.owner[row], self._prices[row] = single, data.q[single] / G.data[G.indptr[single]]
        self._start = rows.equations - self._blocks.free  # the row of compact coordinate zero
        self._sizes = np.array(self._blocks.soc, int)
        self._heads = self._start + self._blocks.linear + self._sizes.cumsum() - self._sizes
        self._is_rotated = np.isin(np.arange(len(self._sizes)), self._blocks.rotated)

    def squares(self) -> Squares:
        p, q = self._heads, self._heads + 1
        is_first = self._is_square(p, q)
        chosen = self._are_squares()
        constant, priced = np.where(is_first, p, q), np.where(is_first, q, p)
        return Squares(constant[chosen], priced[chosen], self._sizes[chosen])

    def other_cone_sizes(self) -> tuple[int, ...]:
        """Return the sizes of the second-order cones that are no squares."""
        return tuple(self._sizes[~self._are_squares()].tolist())

    def _are_squares(self) -> Array:
        return self._is_square(self._heads, self._heads + 1) | self._is_square(
            self._heads + 1, self._heads
        )

    def _is_square(self, constant: Array, priced: Array) -> Array:
        is_priced = (self.owner[priced] >= 0) & (self._prices[priced] != 0)
        return self._is_rotated & self._is_constant[constant] & is_priced

    def terms(self) -> list[Term]:
        """Return the terms other than the squares."""
        found = [Equations(np.arange(self._rows.equations)), *self._linear(), *self._second_order()]
        return [term for term in (*found, *self._curved(), *self._matrices()) if len(term.rows)]

    def _linear(self) -> Iterator[Term]:
        """A variable that only two bounds hold from the same side makes them a hinge."""
        G, first, count = self._G, self._rows.equations, self._blocks.nonneg
        col = np.flatnonzero((self._counts == 2) & self._epigraphs)
        at = G.indptr[col, None] + np.arange(2)
        rows = G.indices[at] - first
        is_hinge = ((rows >= 0) & (rows < count)).all(axis=1) & (G.data[at].prod(axis=1) > 0)
        col, rows = col[is_hinge], rows[is_hinge]
        is_alone = (np.bincount(rows.ravel())[rows] == 1).all(axis=1)
        col, rows = col[is_alone], rows[is_alone]
        self.owner[first + rows[:, 1]] = col
        yield Hinges(first + rows[:, 0], first + rows[:, 1])
        yield Bounds(first + complement(count, rows))

    def _second_order(self) -> Iterator[Term]:
        heads, sizes, is_rotated = self._heads, self._sizes, self._is_rotated
        is_norm = ~is_rotated & (self.owner[heads] >= 0)
        yield Norms(heads[is_norm], sizes[is_norm])
        rest = ~(is_norm | self._are_squares())
        if rest.any():
            yield SecondOrderCones(heads[rest], sizes[rest], is_rotated[rest])

    def _curved(self) -> Iterator[Term]:
        first = self._start + self._blocks.linear + int(self._sizes.sum())
        for cone in self._blocks.curved:
            if isinstance(cone, Triples):
                yield CurvedCones(cone, first)
            else:
                assert isinstance(cone, LogDet)
                places = first + cone.blocks(np.arange(cone.size))
                is_priced = self.owner[places[:, 0]] >= 0
                for kind, own in ((LogDeterminants, is_priced), (LogDetCones, ~is_priced)):
                    if own.any():
                        yield kind(places[own], cone.order, cone.stack.hermitian)
            first += cone.size

    def _matrices(self) -> Iterator[Term]:
        blocks, alike = self._blocks, defaultdict(list)
        spans = consecutive(blocks.matrix_sizes, self._start + blocks.vector_size)
        for (n, hermitian), span in zip(blocks.psd, spans, strict=True):
            if norm := self._nuclear_norm(span, n, hermitian):
                yield norm
            else:
                alike[n, hermitian].append(np.arange(span.start, span.stop))
        for (n, hermitian), places in alike.items():
            yield SemidefiniteCones(np.array(places), n, hermitian)

    def _nuclear_norm(self, span: slice, n: int, hermitian: bool) -> Term | None:
        """A matrix is a nuclear norm if its two diagonal blocks cost their trace, and no more."""
        own, prices = triangle(n, hermitian), self._prices[span]
        is_diagonal = own.i == own.j
        is_given = (self.owner[span] < 0) | ((prices != 0) != is_diagonal)
        if not is_given.any() or own.i[is_given].max() >= own.j[is_given].min():
            return None
        diagonal = prices[is_diagonal]
        other = (
            self._other_cost[self.owner[span][is_diagonal]]
            / self.data.q[self.owner[span][is_diagonal]]
        )
        if not (
            np.allclose(other, other[0], rtol=1e-12, atol=0) and (diagonal * diagonal[0] > 0).all()
        ):
            return None
        return NuclearNorm(span.start, n, hermitian, own.i[is_given].max() + 1, diagonal)

    @cached_property
    def _other_cost(self) -> Array:
        return self._rows.apply(self._rows.generic[1]).q
