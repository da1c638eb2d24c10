"""Derivatives of the user's expressions along the path."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_tv.api.prepared import PreparedProblem
from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.expressions import brief
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.tracking.data.interpolated import InterpolatedCurve
from cvxpy_tv.tracking.derivatives import OneSidedLimit, limits, with_slope
from cvxpy_tv.tracking.trajectory import Trajectory

# Two one-sided limits are the same within this relative difference: a series loses two or three
# digits in its derivative at the far end of a step.
AGREEMENT = 1e-4
# Near zero, a value is judged against this fraction of the solution's scale and of its own travel
# over the span, and a slope against this fraction of the other slopes.
VALUE_FLOOR = 1e-2
SLOPE_FLOOR = 1e-3


class LocalPath:
    """A local path is a solved sample of a tracked model, with the path on either side of it."""

    def __init__(
        self,
        prepared: PreparedProblem,
        trajectory: Trajectory,
        sample: Sample,
        span: tuple[float, float],
    ) -> None:
        assert isinstance(prepared.model, Model) and prepared.parametric is not None
        self.model = prepared.model
        self.parametric = prepared.parametric
        self.trajectory = trajectory
        self.sample = sample
        self.span = span

    @cached_property
    def limits(self) -> list[OneSidedLimit | None]:
        """The limit of the path from each side within the span, or None where none is known."""
        return limits(self.parametric, self.trajectory, self.sample, self.span)

    def derivative(self, expr: Any) -> Any:
        """Return d/dt of an affine expression or of the objective, if both sides agree on it."""
        objective = self.model.problem.objective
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
        length = abs(self.span[1] - self.span[0])
        speed = np.abs(slopes).max(axis=0)
        # A constant in the expression says nothing about the size of its errors.
        variables = max(largest(self._columns(side)[0, 1:]) for side in self._sides())
        size = min(largest(values), variables) + VALUE_FLOOR * self.model.form.scaling.primal
        error = AGREEMENT + np.sqrt(self.sample.residual)
        value_scale = size + np.abs(here) + VALUE_FLOOR * speed * length
        if (np.abs(values - here) > error * value_scale).any():
            raise self._refusal(f"{name} jumps there, or is not unique")
        slope_scale = speed + SLOPE_FLOOR * (speed.max() + 10 * size / length)
        if (np.abs(slopes[0] - slopes[-1]) > AGREEMENT * slope_scale).any():
            both = " and ".join(brief(slope) for slope in slopes)
            raise self._refusal(f"{name} has a kink there, with the slopes {both}")

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"Not differentiable at t = {self.sample.t:.10g}: {reason}. Ask at a time just before "
            "or after it."
        )

    def _sides(self) -> list[OneSidedLimit]:
        """Return the limits from all sides, or raise if one is not known."""
        found = [side for side in self.limits if side is not None]
        if not found or len(found) < len(self.limits):
            raise self._refusal("no smooth path of optima is known on both sides")
        return found

    def _columns(self, side: OneSidedLimit) -> Array:
        """Return the cone program's variables and their derivatives, as two rows."""
        return self.model.columns_of(side.theta, side.x, side.y)

    def _value_and_slope(
        self, tensor: Tensor, rows: int, theta: Array, side: OneSidedLimit
    ) -> Array:
        """Evaluate a bilinear map of θ and the variables, and its slope by the product rule.

        `theta` holds the terms and their derivatives, as two rows.
        """
        products = tensor.apply(theta[[0, 0, 1]], self._columns(side)[[0, 1, 0]], rows)
        value, by_variables, by_data = products
        return np.array([value, by_variables + by_data])

    def _objective_limit(self, side: OneSidedLimit) -> Array:
        """Return the value and the slope of the user's objective on one side."""
        program = self.model.program
        cost = program.tensor[program.tensor.row == program.size]
        single_row = cost.moved(row=np.zeros_like(cost.row))
        return self.model.sense * self._value_and_slope(single_row, 1, side.theta, side)[:, 0]

    def _expression_limits(self, expr: Any) -> list[Array]:
        """Return the value and the slope of an affine expression, for each side."""
        if not isinstance(expr, cp.Expression) or not expr.is_affine():
            raise ValueError(
                f"{brief(expr)} is neither affine nor the objective. Differentiate its affine "
                "arguments, and apply the chain rule."
            )
        self.model.require_own(expr.variables())
        terms, parts = self.model.coefficients_of(expr)
        found = []
        for side in self._sides():
            theta = with_slope(InterpolatedCurve(terms), self.sample.t, side.toward)
            if theta is None:
                raise self._refusal(f"the data of {brief(expr)} are not smooth there")
            real, *imaginary = (self._value_and_slope(p, expr.size, theta, side) for p in parts)
            limit = real + 1j * imaginary[0] if imaginary else real
            found.append(limit.reshape(2, *expr.shape))
        return found
