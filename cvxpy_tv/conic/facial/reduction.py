"""A form without a Slater point, rewritten to one that has it, and the way back.

Let P be the projector on the range of the exposing W, and the columns of B span that range. Then

    X ⪰ 0 and ⟨W, X⟩ = 0     if and only if     X′ = X + P ⪰ 0 and X′·B = B.

The method is that of Borwein and Wolkowicz (J. Math. Anal. Appl. 83, 1981), in a form that keeps X.
X′ has room in the cone, and the equations L(X′) = X′·B are linear in B, so the face may move. In a
vector block, B is P and the product is the Jordan product. A face of Z is treated alike, and there
the equations are free variables of the primal problem.

On the way back, the other side is in the cone only on the face. Adding σ·W changes no equation and
no value, and brings it within any distance of the cone. It may never get there.
"""

from bisect import bisect_left
from dataclasses import replace

import numpy as np
import scipy.linalg as sla

from cvxpy_tv.conic.arrays import Array, consecutive, largest, reals, sums
from cvxpy_tv.conic.coefficients import Coefficients
from cvxpy_tv.conic.cones.triangle import triangle
from cvxpy_tv.conic.form import DataBatch, FaceReduction, ScaledForm, Snapshot
from cvxpy_tv.conic.reduction import Solution, Weights
from cvxpy_tv.conic.tensor import Tensor, joins

from .exposing import Exposing

# The values of σ that are tried, as multiples of the size of the solution over that of W.
MULTIPLES = np.concatenate(([0.0], 2.0 ** np.arange(-4, 40)))
# The sum is known to this share of σ·W, so no smaller distance from the cone is asked for.
SUM_ROUNDING = 1e-15
# For a face that moves, B has this many columns more than its rank, so that it keeps that rank.
SPARE_COLUMNS = 1


class FaceEquations:
    """The equations L of one face, in scaled units and compact coordinates, with no cone rotated.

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


class FacialReduction(FaceReduction):
    """The reduction of the `whole` form to the face with this projector, which has an interior.

    The further terms of a moving face are the entries of P and B, and then the `products` of those
    with the whole form's terms. The way back brings the other side within `tol` of its cone.
    """

    def __init__(
        self, whole: ScaledForm, exposing: Exposing, projector: Array, tol: float, is_moving: bool
    ) -> None:
        self.whole, self.exposing, self.tol, self.is_moving = whole, exposing, tol, is_moving
        self.lasts = is_moving or exposing.is_constant(whole)
        self._equations = equations = FaceEquations(whole, projector, is_moving)
        scaling, blocks = whole.scaling, whole.layout.blocks
        self._unit = scaling.dual / scaling.columns if exposing.of_z else scaling.x_units
        self._covered = np.unique(equations.L.col)
        # P and B, one after the other, as a column that is linear in θ.
        values = self._face_entries(projector)
        term = np.zeros(len(values), int)
        if is_moving:
            term, values = len(whole.typical) + np.arange(len(values)), np.ones(len(values))
        self.face_terms = np.unique(term[term > 0])
        self.products: list[tuple[Array, Array, Array]] = []  # term, left factor, right factor
        self.term_count = len(whole.typical) + len(self.face_terms)
        place = np.append(self._covered, np.arange(equations.count))
        both = Tensor(place, np.full(len(place), blocks.size), term, values)
        P, self._B = both[: len(self._covered)], both[len(self._covered) :]
        self._P = P.T.with_pairs_rotated(blocks.rotated_heads).T
        L, B = equations.L, self._B
        L = Tensor(L.row, L.col, B.term[L.term], L.value * B.value[L.term])
        L = L[L.value != 0].with_pairs_rotated(blocks.rotated_heads)
        self._L = L.scaled(1 / self._unit[L.col])

    def form(self, theta: Array) -> ScaledForm:
        """Return the reduced form. Unless the face lasts, that has the data of this θ alone."""
        whole = self.whole
        reduced = self.apply(whole.coefficients if self.lasts else whole.coefficients.frozen(theta))
        typical = np.ones((1, self.term_count))
        typical[0, : len(whole.typical)] = whole.typical
        return ScaledForm(reduced, self._with_products(typical)[0], face=self)

    def _face_entries(self, projector: Array) -> Array:
        P = self.whole.layout.entries.pack(projector)
        return np.concatenate((P[self._covered], self._equations.basis(P)))

    def extended(self, theta: Array) -> Array:
        """Add the terms of a moving face. They are zero at a time without that face."""
        if not self.is_moving:
            return theta
        extended = np.pad(theta, ((0, 0), (0, self.term_count - theta.shape[1])))
        for own, row in zip(theta, extended, strict=True):
            if (projector := self.exposing.projector(self.whole.at(own))) is not None:
                row[self.face_terms] = self._face_entries(projector)
        return self._with_products(extended)

    def _with_products(self, theta: Array) -> Array:
        for term, left, right in self.products:
            theta[:, term] = theta[:, left] * theta[:, right]
        return theta

    def _product(self, left: Array, right: Array) -> Array:
        """Return the term that is the product of each pair, and add those that are new."""
        result, both = left + right, np.flatnonzero(left * right)
        pairs, which = np.unique([left[both], right[both]], axis=1, return_inverse=True)
        new = self.term_count + np.arange(pairs.shape[1])
        self.products.append((new, pairs[0], pairs[1]))
        self.term_count += len(new)
        result[both] = new[which]
        return result

    def apply(self, problem: Coefficients) -> Coefficients:
        tensor, m, blocks, count = problem.tensor, problem.m, problem.blocks, self._equations.count
        shift = self._P.scaled(self._unit[self._P.row])
        if self.exposing.of_z:
            # The new free variables follow the others, and act on A and C through Lᵀ.
            added = joins(tensor, self._L.T, self._product)
            added = added.moved(col=added.col + blocks.free)
            shifted = Tensor.joined([tensor, shift.T.moved(row=np.full(len(shift), m))])
            shifted = shifted.moved(col=shifted.col + count * (shifted.col >= blocks.free))
            wider = replace(blocks, free=blocks.free + count)
            return replace(problem, tensor=Tensor.joined([shifted, added]), blocks=wider)
        if not self.is_moving and len(exposing := np.flatnonzero(self.exposing.vector)) == 1:
            tensor = tensor[tensor.row != exposing[0]]  # it says no more than the face, densely
        added = joins(tensor, shift, self._product)
        in_offset = 1.0 if problem.dual_reading else -1.0  # the user's value is ∓⟨C, X⟩ plus that
        shifted = Tensor.joined([tensor, added.scaled(np.where(added.row == m, in_offset, 1.0))])
        shifted = shifted.moved(row=shifted.row + count * (shifted.row == m))
        new = Tensor.joined([self._L, self._B])
        tensor = Tensor.joined([shifted, new.moved(new.row + m)])
        return replace(problem, tensor=tensor, m=m + count)

    def invert(self, solution: Solution) -> Solution:
        whole, X, theta = self.whole, solution.x, solution.theta
        size, one = whole.layout.blocks.size, np.ones((len(X), 1))
        if self.exposing.of_z:
            new = whole.cones.free + np.arange(self._equations.count)
            X = np.delete(X, new, axis=1) + self._L.T.apply(theta, X[:, new], size)
        elif not solution.is_ray:
            X = X - self._unit * self._P.moved(col=0 * self._P.col).apply(theta, one, size)
        theta, y = theta[:, : len(whole.typical)], solution.y[:, : whole.m]
        scaled = whole.scaled(replace(solution, theta=theta, x=X, y=y))
        for k in range(1 if solution.has_slope else len(X)):
            problem = whole.at(theta[k])
            if solution.is_ray:
                no_data = DataBatch(problem.data.theta, 0 * problem.data.b, 0 * problem.data.c)
                problem = replace(problem, data=no_data)
            scaled.x[k], scaled.y[k] = self._lifted(problem, scaled.x[k], scaled.y[k])
        return whole.scaling.invert(replace(scaled, x=whole.layout.pack(scaled.x)))

    def transposed(self, weights: Weights) -> Weights:
        x, y, count, P = weights.x, weights.y, self._equations.count, self._P
        theta = np.pad(weights.theta, (0, self.term_count - len(weights.theta)))
        if self.exposing.of_z:  # such a face does not move
            new = self._L.apply(np.ones((1, 1)), x[None], count)[0]
            return Weights(theta, np.insert(x, self.whole.cones.free, new), y)
        theta -= sums(P.term, P.value * (self._unit * x)[P.row], len(theta))
        return Weights(theta, x, np.pad(y, (0, count)))

    def _lifted(self, problem: Snapshot, x: Array, y: Array) -> tuple[Array, Array]:
        """Add the least multiple of W that brings the other side within `tol` of the cone."""
        cones, exposing = problem.cones, self.exposing
        W = exposing.matrix(problem)
        other = x if exposing.of_z else problem.c - problem.adjoint(y)
        signed = np.arange(cones.count) >= cones.free
        size, of_W = largest(other), largest(W) or np.inf

        def suffices(multiple: float) -> bool:
            allowed = self.tol * min(size, 1) + SUM_ROUNDING * cones.degree * multiple * size
            moved = other + multiple * size / of_W * W
            shortfall = cones.shortfall(moved[None], np.full((1, cones.count), allowed))
            return bool(shortfall[0, signed].max() <= allowed)

        index = bisect_left(MULTIPLES, True, hi=len(MULTIPLES) - 1, key=suffices)
        step = MULTIPLES[index] * size / of_W * exposing.vector
        return (x + step, y) if exposing.of_z else (x, y + step)

    def whole_ranks(self, theta: Array, ranks: Array) -> Array:
        whole, P = self.whole, self._P
        compact = sums(P.row, P.value * theta[P.term], whole.layout.blocks.size)
        projector = whole.layout.unpack(compact)
        halved = projector - whole.cones.identity() / 2
        exposed = whole.cones.split(np.zeros(0), halved)[0].ranks[whole.layout.block]
        exposed[: whole.cones.free] = 0
        if self.exposing.of_z:
            return np.delete(ranks, whole.cones.free + np.arange(self._equations.count)) + exposed
        return (ranks - exposed).clip(0)
