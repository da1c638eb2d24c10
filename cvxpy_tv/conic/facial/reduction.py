"""A form without a Slater point, rewritten to one that has it, and the way back.

Let P be the projector on the range of the exposing W, and the columns of B span that range. Then

    X ⪰ 0 and ⟨W, X⟩ = 0     if and only if     X′ = X + P ⪰ 0 and X′·B = B.

X′ has room in the cone, and the equations L(X′) = X′·B are linear in B, so the face may move. In a
vector block, B is P and the product is the Jordan product. A face of Z is treated alike, and there
the equations are free variables of the primal problem.

On the way back, the other side is in the cone only on the face. Adding σ·W changes no equation and
no value, and brings it within any distance of the cone. It may never get there.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg as sla

from cvxpy_tv.conic.arrays import Array, consecutive, largest, reals, sums
from cvxpy_tv.conic.coefficients import Coefficients
from cvxpy_tv.conic.cones.triangle import triangle
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.tensor import Tensor, joins

from .exposing import Exposing

# The values of σ that are tried, as multiples of the size of the solution over that of W.
MULTIPLES = np.concatenate(([0.0], 2.0 ** np.arange(-4, 40)))
# The sum is known to this share of σ·W, so no smaller distance from the cone is asked for.
SUM_ROUNDING = 1e-15
# For a face that moves, B has this many columns more than its rank, so that it keeps that rank.
SPARE_COLUMNS = 1


class FaceEquations:
    """These are the equations L of one face, in scaled units and compact coordinates.

    `L` has the entries of B as its terms, and row r has entry r of B as its right-hand side.
    They cover the blocks in which the given projector is not zero.
    """

    def __init__(self, form: ScaledForm, projector: Array, is_moving: bool) -> None:
        blocks = form.layout.blocks
        P = form.layout.entries.pack(projector)
        cones = consecutive([1] * blocks.nonneg + list(blocks.soc), blocks.free)
        own = [np.arange(at.start, at.stop) for at in cones if P[at].any()]
        self._vectors = np.concatenate([np.zeros(0, int), *own])
        self._matrices: list[tuple[slice, int, bool, Array]] = []
        pieces, self.count = [], 0
        for columns in own:
            pieces.append(self._placed(jordan_product(len(columns)), columns[0], len(columns)))
        spans = consecutive(blocks.matrix_sizes, blocks.vector_size)
        for at, (n, hermitian) in zip(spans, blocks.psd, strict=True):
            if P[at].any():
                R = column_picker(as_matrix(P[at], n, hermitian), is_moving)
                self._matrices.append((at, n, hermitian, R))
                product = matrix_product(n, hermitian, R.shape[1])
                pieces.append(self._placed(product, at.start, R.size * (1 + hermitian)))
        self.L = Tensor.joined(pieces)

    def _placed(self, product: Tensor, start: int, rows: int) -> Tensor:
        first, self.count = self.count, self.count + rows
        return Tensor(product.row + first, product.col + start, product.term + first, product.value)

    def basis(self, P: Array) -> Array:
        """Return the entries of B for a compact projector."""
        parts = [reals(as_matrix(P[at], n, h) @ R, 2) for at, n, h, R in self._matrices]
        return np.concatenate([P[self._vectors], *parts])


def as_matrix(compact: Array, n: int, hermitian: bool) -> Array:
    flat = triangle(n, hermitian).unpack(compact, (1 + hermitian) * n * n)
    return (flat.view(complex) if hermitian else flat).reshape(n, n)


def column_picker(P: Array, is_moving: bool) -> Array:
    """Return an R for which B = P·R spans the range of P; if that moves, at almost every time."""
    n, rank = len(P), round(P.trace().real)
    if not is_moving:
        return np.eye(n)[:, sla.qr(P, mode="r", pivoting=True)[1][:rank]]
    random = np.random.default_rng(0).standard_normal((n, min(n, rank + SPARE_COLUMNS)))
    return np.linalg.qr(random)[0]


def jordan_product(size: int) -> Tensor:
    """Return x ↦ x∘B for a second-order cone, or a bound, with the entries of B as terms."""
    every, tail = np.arange(size), np.arange(1, size)
    row = np.concatenate((0 * every, tail, tail))
    col = np.concatenate((every, tail, 0 * tail))
    return Tensor(row, col, np.concatenate((every, 0 * tail, tail)), np.ones(len(row)))


def matrix_product(n: int, hermitian: bool, columns: int) -> Tensor:
    """Return X ↦ X·B, from the coordinates of X to reals, with the reals of B as terms."""
    own, width = triangle(n, hermitian), 1 + hermitian
    unit = own.weight * np.where(own.imaginary, 1j, 1)
    off = np.flatnonzero(own.i != own.j)
    i, j = np.append(own.i, own.j[off]), np.append(own.j, own.i[off])
    coordinate, unit = np.append(np.arange(len(own)), off), np.append(unit, unit[off].conj())
    entry, column, in_B, in_product = np.indices((len(i), columns, width, width)).reshape(4, -1)
    value = (unit[entry] * 1j**in_B * (-1j) ** in_product).real
    row = (i[entry] * columns + column) * width + in_product
    term = (j[entry] * columns + column) * width + in_B
    return Tensor(row, coordinate[entry], term, value)[value != 0]


class FacialReduction:
    """A facial reduction turns the `whole` form into the coefficients of one with an interior.

    The face is fixed, unless `first_term` is given. Then the values of `face_terms` are the terms
    from there on, and `product` numbers the products of terms.
    """

    def __init__(
        self,
        whole: ScaledForm,
        exposing: Exposing,
        projector: Array,
        first_term: int | None = None,
    ) -> None:
        self.whole, self.exposing, self.is_moving = whole, exposing, first_term is not None
        self._equations = equations = FaceEquations(whole, projector, self.is_moving)
        scaling, size = whole.scaling, whole.layout.blocks.size
        self._unit = scaling.primal * scaling.columns
        if exposing.of_z:
            self._unit = scaling.dual / scaling.columns
        P = whole.layout.entries.pack(projector)
        self._covered = np.unique(equations.L.col)
        # P and B, one after the other, as a column that is linear in θ.
        values = np.concatenate((P[self._covered], equations.basis(P)))
        self.term_count = len(values)
        term = np.zeros(len(values), int)
        if first_term is not None:
            term, values = first_term + np.arange(len(values)), np.ones(len(values))
        place = np.append(self._covered, np.arange(equations.count))
        both = Tensor(place, np.full(len(place), size), term, values)
        self._P, B = both[: len(self._covered)], both[len(self._covered) :]
        L = equations.L
        L = Tensor(L.row, L.col, B.term[L.term], L.value * B.value[L.term] / self._unit[L.col])
        self._L, self._B = L[L.value != 0], B

    def face_terms(self, theta: Array) -> Array:
        """Return P and B for the terms of the whole form. They are zero where there is no face."""
        projector = self.exposing.projector(self.whole.at(theta))
        if projector is None:
            return np.zeros(self.term_count)
        P = self.whole.layout.entries.pack(projector)
        return np.concatenate((P[self._covered], self._equations.basis(P)))

    def coefficients(
        self, given: Coefficients, product: Callable[[Array, Array], Array] = np.add
    ) -> Coefficients:
        """Reduce the coefficients of the whole form, or those of one of its times."""
        tensor, m, blocks, count = given.tensor, given.m, given.blocks, self._equations.count
        shift = self._P.scaled(self._unit[self._P.row])
        if self.exposing.of_z:
            # The new free variables follow the others, and act on A and C through Lᵀ.
            added = joins(tensor, self._L.T, product)
            added = added.moved(col=added.col + blocks.free)
            shifted = Tensor.joined([tensor, shift.T.moved(row=np.full(len(shift), m))])
            shifted = shifted.moved(col=shifted.col + count * (shifted.col >= blocks.free))
            wider = replace(blocks, free=blocks.free + count)
            return replace(given, tensor=Tensor.joined([shifted, added]), blocks=wider)
        added = joins(tensor, shift, product)
        in_offset = 1.0 if given.dual_reading else -1.0  # the user's value is ∓⟨C, X⟩ plus that
        shifted = Tensor.joined([tensor, added.scaled(np.where(added.row == m, in_offset, 1.0))])
        shifted = shifted.moved(row=shifted.row + count * (shifted.row == m))
        new = Tensor.joined([self._L, self._B])
        return replace(given, tensor=Tensor.joined([shifted, new.moved(new.row + m)]), m=m + count)

    def on_face(self, reduced: ScaledForm, theta: Array, x: Array, y: Array) -> tuple[Array, Array]:
        """Return x and y of the whole form, before any σ·W is added, for those of the reduced one.

        This is linear in all three. For a ray θ is zero.
        """
        whole, scaling = self.whole, self.whole.scaling
        X, size = reduced.unscaled_x(x), whole.layout.blocks.size
        if self.exposing.of_z:
            new = whole.cones.free + np.arange(self._equations.count)
            L = self._L
            X = np.delete(X, new) + sums(L.col, L.value * X[new][L.row], size)
        else:
            P = self._P
            X = X - self._unit * sums(P.row, P.value * theta[P.term], size)
        flat = whole.layout.entries.unpack(X / (scaling.primal * scaling.columns), whole.cones.size)
        return flat, reduced.unscaled_y(y)[: whole.m] / (scaling.dual * scaling.rows)

    def lifted(self, problem: Snapshot, x: Array, y: Array, tol: float) -> tuple[Array, Array]:
        """Add the least multiple of W that brings the other side within `tol` of the cone."""
        cones, exposing = problem.cones, self.exposing
        W = exposing.matrix(problem)
        other = x if exposing.of_z else problem.c - problem.adjoint(y)
        signed = np.arange(cones.count) >= cones.free
        size, of_W = largest(other), largest(W) or np.inf

        def suffices(multiple: float) -> bool:
            allowed = tol * min(size, 1) + SUM_ROUNDING * cones.degree * multiple * size
            moved = other + multiple * size / of_W * W
            shortfall = cones.shortfall(moved[None], np.full((1, cones.count), allowed))
            return bool(shortfall[0, signed].max() <= allowed)

        index = bisect_left(MULTIPLES, True, hi=len(MULTIPLES) - 1, key=suffices)
        step = MULTIPLES[index] * size / of_W * exposing.vector
        return (x + step, y) if exposing.of_z else (x, y + step)

    def whole_ranks(self, theta: Array, ranks: Array) -> Array:
        """Return the ranks of X in the whole form, for those in the reduced one."""
        whole, P = self.whole, self._P
        compact = sums(P.row, P.value * theta[P.term], whole.layout.blocks.size)
        projector = whole.layout.entries.unpack(compact, whole.cones.size)
        halved = projector - whole.cones.identity() / 2
        exposed = whole.cones.split(np.zeros(0), halved)[0].ranks
        exposed[: whole.cones.free] = 0
        if self.exposing.of_z:
            return np.delete(ranks, whole.cones.free + np.arange(self._equations.count)) + exposed
        return (ranks - exposed).clip(0)
