"""The audit of a compile: at a random point, the rows must equal what CVXPY computes.

The certificate proves a point optimal for the cone program, so it cannot see a mistranslation.
Here the columns, the time and the entries of the sources are drawn at random, and every constraint
is evaluated from its leaves up by the atoms' own arithmetic. No callback is called, so no time is
out of bounds. A nonlinear atom of variables counts as the expression that replaced it.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.index import special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.elementwise.power import Power
from cvxpy.constraints import PSD, SOC, NonNeg

from cvxpy_tv.conic.arrays import Array, Matrix, largest, reals, sums
from cvxpy_tv.conic.cones.pattern import Pattern
from cvxpy_tv.conic.cones.triangle import triangle
from cvxpy_tv.modeling.evaluation import Evaluator, shaped
from cvxpy_tv.modeling.expressions import brief, dense_value
from cvxpy_tv.modeling.indexing import located
from cvxpy_tv.modeling.outlines import Dependence
from cvxpy_tv.modeling.sparse_values import (
    assembled,
    entrywise,
    is_uniform,
    nonzeros,
    sparse_numeric,
    values_at,
)

from .curved import LogDetCone
from .extractor import Extractor
from .program import PlacedConstraint, Program
from .terms import TIME

# A row may miss by this fraction of its own terms. A mistranslation misses by about their size.
ROW_MISMATCH = 1e-9
# It may also miss by this fraction of the largest sum that CVXPY formed for its constraint, since
# noise was removed from our data, and terms that cancel are gone from our rows.
SUM_MISMATCH = 1e-12
# A dense value is formed if it has at most this many entries, or this many for each coefficient of
# the program. A larger one must stay sparse, or else its constraint is skipped.
AUDITED_ENTRIES = 4_000_000
ENTRIES_PER_COEFFICIENT = 10


class TranslationError(cp.error.SolverError):
    """The error for a problem whose cone program would not say what the user wrote."""


class TooLarge(Exception):
    """The signal that a value is not worth forming for the audit."""


class RandomPoint(Evaluator):
    """The values of the compiled expressions at random columns `x` and terms `theta`."""

    def __init__(self, extractor: Extractor, largest_value: int) -> None:
        super().__init__()
        self.extractor = extractor
        self.largest_value = largest_value
        terms = extractor.terms
        random = np.random.default_rng(0)
        self.x = random.uniform(0.5, 1.5, extractor.columns.count)
        self.theta = random.uniform(0.5, 1.5, terms.count)
        self.x[0] = self.theta[0] = 1.0
        self.time = terms.origin + self.theta[TIME]
        self.theta[TIME] = self.time - terms.origin
        terms.completed(self.theta[None])

    def replacement(self, node: cp.Expression) -> cp.Expression | None:
        """Return the expression that counts for a node which cannot be evaluated at this point."""
        meaning = self.extractor.meaning(node)
        if meaning is None:
            return None
        kind = self.extractor.kind
        is_polynomial = isinstance(node, Power) and kind(node) == Dependence.MOVING
        is_scaling = isinstance(node, DivExpression) and kind(node.args[1]) == Dependence.FIXED
        return None if is_polynomial or is_scaling else meaning

    def compute(self, node: cp.Expression) -> Matrix:
        extractor = self.extractor
        kind = extractor.kind(node)
        if kind == Dependence.FIXED:
            return extractor.constant(node)
        if (meaning := self.replacement(node)) is not None:
            return shaped(self(meaning), node)
        if isinstance(node, cp.Variable):
            if extractor.columns.is_sparse(node):
                return extractor.columns.sparse_value(node, self.x)
            return extractor.columns.value(node, self.x[None])[0, ...]
        if node is extractor.terms.t:
            return np.array(self.time)
        if extractor.is_opaque(node):
            entries = extractor.known_entries(node)
            return assembled([(entries.row, entries.value * self.theta[entries.term])], node.shape)
        size = max(node.size, *(arg.size for arg in node.args))
        if size > self.largest_value and not isinstance(node, Promote):
            values = [self(arg) for arg in node.args]
            if (value := sparse_numeric(node, values)) is not None:
                return value
            if not stays_sparse(node, values, self.largest_value):
                raise TooLarge
        return super().compute(node)


def stays_sparse(atom: cp.Expression, values: list[Matrix], largest_value: int) -> bool:
    """Tell whether an atom's own arithmetic forms no more than `largest_value` entries."""
    if type(atom) is MulExpression and all(sp.issparse(v) and v.ndim == 2 for v in values):
        left, right = (value.tocoo() for value in values)
        lengths = np.bincount(right.row, minlength=right.shape[0])
        return bool(lengths[left.col].sum() <= largest_value)
    is_small = atom.size <= largest_value and not any(map(is_uniform, values))
    return is_small and (isinstance(atom, Sum | special_index) or type(atom) is MulExpression)


class Magnitudes(Evaluator):
    """The values that expressions would have at a point if nothing in them cancelled."""

    def __init__(self, point: RandomPoint) -> None:
        super().__init__()
        self.point = point

    def compute(self, node: cp.Expression) -> Matrix:
        if (meaning := self.point.replacement(node)) is not None:
            return shaped(self(meaning), node)
        if not node.args or self.point.extractor.is_opaque(node):
            return entrywise(np.abs, self.point(node))
        if isinstance(node, cp.imag):
            return self(node.args[0])
        return entrywise(np.abs, super().compute(node))


def on_pattern(value: Matrix, pattern: Pattern, hermitian: bool) -> Array | None:
    """Return the coordinates of a matrix's Hermitian part, or None if it leaves the pattern."""
    n = pattern.n
    entries, numbers = nonzeros(value)
    i, j = np.divmod(entries[abs(numbers) > 0], n)
    if (located(np.minimum(i, j) * n + np.maximum(i, j), pattern.i * n + pattern.j) < 0).any():
        return None
    stored = values_at(value, pattern.rows * n + pattern.graph.indices)
    stored = stored.astype(complex) if hermitian else stored.real.astype(float)
    return pattern.triangle(hermitian).pack(stored.view(float))


def expected_rows(placed: PlacedConstraint, point: RandomPoint) -> Array:
    """Return the values that the rows of a constraint must have at the point."""
    constraint = placed.constraint
    if placed.pattern is not None:
        rows = on_pattern(point(constraint.expr), placed.pattern, constraint.expr.is_complex())
        if rows is None:
            raise mistranslated(placed)
        return rows
    if placed.triple:
        values = [dense_value(point(arg)).real.ravel(order="F") for arg in placed.triple.args]
        return np.column_stack(values).ravel()
    if isinstance(constraint, LogDetCone):
        u, v, W = (dense_value(point(arg)) for arg in constraint.args)
        is_complex = constraint.args[2].is_complex()
        W = W.astype(complex) if is_complex else W.real
        return np.append([u, v], triangle(len(W), is_complex).pack(reals(W, 2)))
    if isinstance(constraint, SOC):
        bound, X = (dense_value(point(arg)) for arg in constraint.args)
        cones = X.reshape(-1, bound.size, order="F").T if constraint.axis == 0 else X
        parts = [cones.real, cones.imag] if constraint.args[1].is_complex() else [cones.real]
        return np.column_stack([bound.real.ravel(), *parts]).ravel()
    expr = constraint.expr
    value = dense_value(point(expr))
    value = value.astype(complex, copy=False) if expr.is_complex() else value.real
    if isinstance(constraint, PSD):
        return triangle(expr.shape[-1], expr.is_complex()).pack(reals(value, 2)).ravel()
    value = value.ravel() if isinstance(constraint, NonNeg) else -value.ravel()
    return np.concatenate((value.real, value.imag)) if expr.is_complex() else value


def audit(
    program: Program, placed: list[PlacedConstraint], cost: cp.Expression, extractor: Extractor
) -> None:
    """Raise `TranslationError` unless the rows and the cost are those of their expressions."""
    tensor, size = program.tensor, program.size + 1
    point = RandomPoint(extractor, max(AUDITED_ENTRIES, ENTRIES_PER_COEFFICIENT * len(tensor)))
    parts = [*placed, PlacedConstraint(NonNeg(cost), slice(program.size, size), None, cost)]
    with np.errstate(all="ignore"):
        products = tensor.value * point.theta[tensor.term] * point.x[tensor.col]
        found = sums(tensor.row, products, size)
        expected = found.copy()
        for part in parts:
            if part.rows.stop > part.rows.start:
                try:
                    expected[part.rows] = expected_rows(part, point)
                except TooLarge:
                    continue
        # An infinite bound gives NaN here, which passes: the presolve deals with it.
        mismatch = abs(found - expected)
        if not (mismatch > ROW_MISMATCH * abs(found)).any():
            return
        excess = mismatch - ROW_MISMATCH * sums(tensor.row, abs(products), size)
        magnitudes = Magnitudes(point)
        for part in parts:
            if (excess[part.rows] > 0).any():
                summed = max(largest(nonzeros(magnitudes(arg))[1]) for arg in part.constraint.args)
                if (excess[part.rows] > SUM_MISMATCH * summed).any():
                    raise mistranslated(part)


def mistranslated(placed: PlacedConstraint) -> TranslationError:
    culprit = placed.atom if placed.subject is None else placed.subject
    return TranslationError(
        f"cvxpy_tv cannot translate {brief(culprit, 100)}: its coefficients do not give the value "
        "that CVXPY computes for it, so an answer could be wrong. Write that part with other "
        "atoms, or call problem.solve() in a loop; and please report it."
    )
