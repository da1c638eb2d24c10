"""The audit of a compile: at a random point, the rows must equal what CVXPY computes.

The certificate proves a point optimal for the cone program, so it cannot see a mistranslation.
Here the columns, the time and the entries of the sources are drawn at random, and every constraint
is evaluated from its leaves up by the atoms' own arithmetic. No callback is called, so no time is
out of bounds. A nonlinear atom of variables counts as the expression that replaced it.
"""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.elementwise.power import Power
from cvxpy.constraints import PSD, SOC, NonNeg

from cvxpy_tv.conic.arrays import Array, Matrix, largest, reals, sums
from cvxpy_tv.conic.cones.triangle import triangle
from cvxpy_tv.modeling.evaluation import Evaluator, shaped
from cvxpy_tv.modeling.expressions import brief, dense_value

from .extractor import Dependence, Extractor
from .program import PlacedConstraint, Program
from .terms import TIME

# A row may miss by this fraction of its own terms. A mistranslation misses by about their size.
ROW_MISMATCH = 1e-9
# It may also miss by this fraction of the largest sum that CVXPY formed for its constraint, since
# noise was removed from our data, and terms that cancel are gone from our rows.
SUM_MISMATCH = 1e-12
# A dense value is formed if it has at most this many entries, or this many for each coefficient of
# the program. A constraint with a larger one is skipped, so a sparse compile stays sparse.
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
        if node.size > self.largest_value:
            raise TooLarge
        if (meaning := self.replacement(node)) is not None:
            return shaped(self(meaning), node)
        if isinstance(node, cp.Variable):
            return extractor.columns.value(node, self.x[None])[0, ...]
        if node is extractor.terms.t:
            return np.array(self.time)
        if extractor.is_opaque(node):
            entries = extractor.known_entries(node)
            value = np.zeros(node.size, entries.value.dtype)
            np.add.at(value, entries.row, entries.value * self.theta[entries.term])
            return value.reshape(node.shape)
        return super().compute(node)


class Magnitudes(Evaluator):
    """The values that expressions would have at a point if nothing in them cancelled."""

    def __init__(self, point: RandomPoint) -> None:
        super().__init__()
        self.point = point

    def compute(self, node: cp.Expression) -> Matrix:
        if (meaning := self.point.replacement(node)) is not None:
            return shaped(self(meaning), node)
        if not node.args or self.point.extractor.is_opaque(node):
            return abs(self.point(node))
        if isinstance(node, cp.imag):
            return self(node.args[0])
        return abs(super().compute(node))


def expected_rows(constraint: cp.Constraint, point: RandomPoint) -> Array:
    """Return the values that the rows of a constraint must have at the point."""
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
                    expected[part.rows] = expected_rows(part.constraint, point)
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
                summed = max(largest(dense_value(magnitudes(arg))) for arg in part.constraint.args)
                if (excess[part.rows] > SUM_MISMATCH * summed).any():
                    raise mistranslated(part.atom if part.subject is None else part.subject)


def mistranslated(culprit: object) -> TranslationError:
    return TranslationError(
        f"cvxpy_tv cannot translate {brief(culprit, 100)}: its coefficients do not give the value "
        "that CVXPY computes for it, so an answer could be wrong. Write that part with other "
        "atoms, or call problem.solve() in a loop; and please report it."
    )
