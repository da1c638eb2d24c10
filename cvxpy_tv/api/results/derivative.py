"""Derivatives of the user's expressions along the path."""

from collections.abc import Callable
from functools import cached_property, partial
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
from cvxpy_tv.tracking.data.interpolated import InterpolatedCurve
from cvxpy_tv.tracking.derivatives import OneSidedLimit, limits, with_slope
from cvxpy_tv.tracking.span import Span
from cvxpy_tv.tracking.trajectory import Trajectory

# Two one-sided limits are the same within this relative difference: a series loses two or three
# digits in its derivative at the far end of a step.
AGREEMENT = 1e-4
# Near zero, a value is judged against this fraction of the solution's scale and of its own travel
# over the span, and a slope against this fraction of the other slopes.
VALUE_FLOOR = 1e-2
SLOPE_FLOOR = 1e-3


class NotDifferentiable(ValueError):
    """The error for a derivative at a kink or a jump."""


class LocalPath:
    """A solved sample of a tracked model, with the path on either side of it."""

    def __init__(
        self,
        prepared: PreparedProblem,
        trajectory: Trajectory,
        sample: Sample,
        span: Span,
    ) -> None:
        assert isinstance(prepared.model, Model) and prepared.parametric is not None
        self.model = prepared.model
        self.path_solver, self.threads = prepared.path_solver, prepared.threads
        self.trajectory = trajectory
        self.sample = sample
        self.span = span

    @cached_property
    def limits(self) -> list[OneSidedLimit | None]:
        """The limit of the path from each side within the span, or None where none is known."""
        return limits(self.path_solver, self.trajectory, self.sample, self.span)

    def derivative(self, expr: Any) -> Any:
        """Return d/dt of an affine expression or of the objective, if both sides agree on it."""
        objective = self.model.problem.objective
        if isinstance(expr, str):
            expr = named(variable_names(self.model.problem), expr)
        if expr is None or expr is objective or expr is objective.expr:
            name = "The objective"
            sides = np.array([self._objective_limit(side) for side in self._sides()])
            here = self.model.sense * self.sample.value
        else:
            name = brief(expr)
            sides = np.array(self._expression_limits(expr))
            here = self.model.values([self.sample], expr)[0]
        values, slopes = sides[:, 0], sides[:, 1]
        self._require_smooth(name, here, values, slopes)
        return slopes.mean(axis=0)[()]

    def _require_smooth(self, name: str, here: Any, values: Array, slopes: Array) -> None:
        """Raise unless the one-sided values equal the value `here`, and the slopes each other."""
        length = self.span.length_at(self.sample.t)
        speed = np.abs(slopes).max(axis=0)
        # A constant in the expression says nothing about the size of its errors.
        variables = max(largest(self._columns(side)[0, 1:]) for side in self._sides())
        size = (
            min(largest(values), variables)
            + VALUE_FLOOR * self._sides()[0].form.whole.scaling.primal
        )
        error = AGREEMENT + np.sqrt(self.sample.residual)
        value_scale = size + np.abs(here) + VALUE_FLOOR * speed * length
        if (np.abs(values - here) > error * value_scale).any():
            raise self._refusal(f"{name} jumps there, or is not unique")
        slope_scale = speed + SLOPE_FLOOR * (speed.max() + 10 * size / length)
        if (np.abs(slopes - slopes[0]) > AGREEMENT * slope_scale).any():
            both = " and ".join(brief(slope) for slope in slopes[[0, -1]])
            raise self._refusal(f"{name} has a kink there, with the slopes {both}")

    def _refusal(self, reason: str) -> NotDifferentiable:
        return NotDifferentiable(
            f"Not differentiable at t = {self.sample.t:.10g}: {reason}. Ask at a time just before "
            "or after it."
        )

    def _sides(self) -> list[OneSidedLimit]:
        """Return the limits from all sides, or raise if one is not known."""
        found = [side for side in self.limits if side is not None]
        if not found or len(found) < len(self.limits):
            raise self._refusal("no smooth path of optima is known on both sides")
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

    def _expression_limits(self, expr: Any) -> list[Array]:
        """Return the value and the slope of an affine expression, for each side."""
        if not isinstance(expr, cp.Expression) or not expr.is_affine():
            raise ValueError(
                f"{brief(expr)} is neither affine nor the objective. Differentiate its affine "
                "arguments, and apply the chain rule."
            )
        self.model.require_own(expr.variables())
        require_dense(4, expr, "derivative")  # a value and a slope on either side
        try:
            probe = self.model.probe(expr)
        except cp.error.SolverError as error:
            raise cp.error.SolverError(str(error).replace(SMALLER_PROBLEM, FEWER_ENTRIES)) from None
        found = []
        for side in self._sides():
            theta = with_slope(InterpolatedCurve(probe.terms), self.sample.t, side.toward)
            if theta is None:
                raise self._refusal(f"the data of {brief(expr)} are not smooth there")
            columns = self.model.probed_columns(probe, self.batch(side))
            found.append(value_and_slope(probe.values, theta, columns))
        return found


def value_and_slope(bilinear: Callable[[Array, Array], Array], theta: Array, x: Array) -> Array:
    """Evaluate a bilinear map of θ and the columns x, and its slope by the product rule.

    Both arguments and the result hold a value and its derivative, as two rows.
    """
    value, by_variables, by_data = bilinear(theta[[0, 0, 1]], x[[0, 1, 0]])
    return np.array([value, by_variables + by_data])
