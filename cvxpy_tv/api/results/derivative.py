"""Derivatives of the user's expressions along the path."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_tv.api.prepared import PreparedProblem
from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.expressions import brief
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.names import named, variable_names
from cvxpy_tv.modeling.recover.batch import Batch
from cvxpy_tv.modeling.validation import FEWER_ENTRIES, SMALLER_PROBLEM, require_dense
from cvxpy_tv.tracking.data.interpolated import InterpolatedCurve, SampledTerms
from cvxpy_tv.tracking.derivatives import Neighbourhood, OneSidedLimit, with_slope
from cvxpy_tv.tracking.span import Span
from cvxpy_tv.tracking.trajectory import Trajectory

# Two one-sided limits are the same within this relative difference: a series loses two or three
# digits in its derivative at the far end of a step.
AGREEMENT = 1e-4
# Those from a factorization are the same within this one.
CLOSE_AGREEMENT = 3e-6
# Near zero, a value is judged against this fraction of the solution's scale and of its own travel
# over the span, and a slope against this fraction of the other slopes.
VALUE_FLOOR = 1e-2
SLOPE_FLOOR = 1e-3
# Two slopes just beside the sample differ by less than this share, unless they tend to infinity.
STEADY = 1e-2


class NotDifferentiable(ValueError):
    """The error for a derivative at a kink or a jump."""


class LocalPath:
    """A solved sample of a tracked model, with the path on either side of it.

    The data change by about their size over a time of this `length`. Errors say `where` it is.
    """

    def __init__(
        self,
        prepared: PreparedProblem,
        trajectory: Trajectory,
        sample: Sample,
        span: Span,
        length: float,
        where: str,
    ) -> None:
        assert isinstance(prepared.model, Model) and prepared.parametric is not None
        self.model, self.prepared, self.threads = prepared.model, prepared, prepared.threads
        self.sample, self.span, self.length, self.where = sample, span, length, where
        self.near = Neighbourhood(prepared.path_solver, trajectory, sample, span, length)

    def expression(self, subject: Any) -> cp.Expression | None:
        """Return the expression that the user means, or None for the objective."""
        objective = self.model.problem.objective
        if isinstance(subject, str):
            return named(variable_names(self.model.problem), subject)
        if subject is None or subject is objective or subject is objective.expr:
            return None
        expr = subject.expr if isinstance(subject, cp.Minimize | cp.Maximize) else subject
        if not isinstance(expr, cp.Expression):
            raise ValueError(
                f"Only an expression or the objective has a derivative, not {brief(subject)}."
            )
        self.model.require_own(expr.variables())
        return expr

    def derivative(self, expr: cp.Expression | None) -> Any:
        """Return d/dt of an expression or of the objective, if both sides agree on it."""
        try:
            return self._agreed_slope(expr)
        except NotDifferentiable:
            if not self.near.resort_to_differences():
                raise
        return self._agreed_slope(expr)

    def _agreed_slope(self, expr: cp.Expression | None) -> Any:
        if expr is None:
            name, here = "The objective", self.model.sense * self.sample.value
            sides = np.array([self._objective_limit(side) for side in self._sides()])
        else:
            require_dense(4, expr, "derivative")  # a value and a slope on either side
            name, sides = brief(expr), np.array(self._expression_limits(expr))
            here = self.model.values([self.sample], expr)[0]
        # A constant in the expression says nothing about the size of its errors.
        variables = max(largest(self._columns(side)[0, 1:]) for side in self._sides())
        size = min(largest(sides[:, 0]), variables)
        size += VALUE_FLOOR * self._sides()[0].form.whole.scaling.primal
        if self._sides()[0].t != self.sample.t:
            near, far = sides[::2], sides[1::2]
            steady = STEADY * (largest(near[:, 1]) + size / self.length)
            if largest(far[:, 1] - near[:, 1]) > steady:
                raise self.refusal(f"{name} has an infinite slope there, or a kink beside it")
            sides = 2 * near - far
        self._require_smooth(name, here, sides[:, 0], sides[:, 1], size)
        return sides[:, 1].mean(axis=0)[()]

    def _require_smooth(
        self, name: str, here: Any, values: Array, slopes: Array, size: float
    ) -> None:
        """Raise unless the one-sided values equal the value `here`, and the slopes each other."""
        speed, length = np.abs(slopes).max(axis=0), self.length
        error = AGREEMENT + np.sqrt(self.sample.residual)
        value_scale = size + np.abs(here) + VALUE_FLOOR * speed * length
        if (np.abs(values - here) > error * value_scale).any():
            raise self.refusal(f"{name} jumps there, or is not unique")
        slope_scale = speed + SLOPE_FLOOR * (speed.max() + 10 * size / length)
        agreement = CLOSE_AGREEMENT if self._sides()[0].is_exact else AGREEMENT
        if (np.abs(slopes - slopes[0]) > agreement * slope_scale).any():
            both = " and ".join(brief(slope) for slope in slopes[[0, -1]])
            raise self.refusal(f"{name} has a kink there, with the slopes {both}")

    def refusal(self, reason: str) -> NotDifferentiable:
        return NotDifferentiable(
            f"Not differentiable at {self.where}: {reason}. Ask just before or after it."
        )

    def _sides(self) -> list[OneSidedLimit]:
        """Return the limits from all sides, or raise if one is not known."""
        found = [side for side in self.near.limits if side is not None]
        if not found or len(found) < len(self.near.limits):
            raise self.refusal("no smooth path of optima is known on both sides")
        return found

    def batch(self, side: OneSidedLimit) -> Batch:
        """Return a limit as a batch."""
        return Batch(side.form, side.theta, side.partition, side.points, side.x)

    def _columns(self, side: OneSidedLimit) -> Array:
        """Return the cone program's variables and their derivatives, as two rows."""
        return self.model.columns_of(self.batch(side))

    def _objective_limit(self, side: OneSidedLimit) -> Array:
        """Return the value and the slope of the user's objective on one side."""
        program = self.model.program
        cost = program.tensor[program.tensor.row == program.size]
        single_row = cost.moved(row=np.zeros_like(cost.row))
        evaluate = partial(single_row.apply, rows=1)
        return self.model.sense * value_and_slope(evaluate, side.theta, self._columns(side))[:, 0]

    def _expression_limits(self, expr: cp.Expression) -> list[Array]:
        """Return the value and the slope of an expression, for each side."""
        if expr.is_affine():
            return self._affine_limits(expr)
        parts = self.model.parts(expr)
        by_side = zip(self._sides(), *map(self._affine_limits, parts), strict=True)
        return [self._chained(expr, side, parts, limits) for side, *limits in by_side]

    def _affine_limits(self, expr: cp.Expression) -> list[Array]:
        try:
            probe = self.model.probe(expr)
        except cp.error.SolverError as error:
            raise cp.error.SolverError(str(error).replace(SMALLER_PROBLEM, FEWER_ENTRIES)) from None
        found = []
        for side in self._sides():
            theta = with_slope(InterpolatedCurve(probe.terms), side.t, side.toward)
            if theta is None:
                raise self.refusal(f"the data of {brief(expr)} are not smooth there")
            columns = self.model.probed_columns(probe, self.batch(side))
            found.append(value_and_slope(probe.values, theta, columns))
        return found

    def _chained(
        self, expr: cp.Expression, side: OneSidedLimit, parts: list, limits: list[Array]
    ) -> Array:
        """Interpolate a nonlinear expression along the tangents of its affine parts."""
        width = 2 if expr.is_complex() else 1

        def on_tangent(times: Array) -> Array:
            points = [
                {
                    id(part): np.asarray(x + s * dx)
                    for part, (x, dx) in zip(parts, limits, strict=True)
                }
                for s in times - side.t
            ]
            values = self.model.terms.values(expr, times, points).reshape(len(times), -1)
            return values.astype(complex).view(float) if width == 2 else values

        with np.errstate(all="ignore"):  # the interval shrinks until it lies in the domain
            curve = InterpolatedCurve(SampledTerms(on_tangent, width * expr.size))
            found = with_slope(curve, side.t, side.toward)
        if found is None:
            raise self.refusal(f"{brief(expr)} has a kink there, or is not finite")
        found = np.ascontiguousarray(found[:, 2:])
        return (found.view(complex) if width == 2 else found).reshape(2, *expr.shape)


def value_and_slope(bilinear: Callable[[Array, Array], Array], theta: Array, x: Array) -> Array:
    """Evaluate a bilinear map of θ and the columns x, and its slope by the product rule.

    Both arguments and the result hold a value and its derivative, as two rows.
    """
    value, by_variables, by_data = bilinear(theta[[0, 0, 1]], x[[0, 1, 0]])
    return np.array([value, by_variables + by_data])
