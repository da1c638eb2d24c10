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


class LocalPath:
    """A solved sample of a tracked model, with the path on either side of it."""

    def __init__(
        self,
        prepared: PreparedProblem,
        trajectory: Trajectory,
        sample: Sample,
        span: tuple[float, float],
    ):
        assert isinstance(prepared.model, Model) and prepared.parametric is not None
        self.model, self.parametric = prepared.model, prepared.parametric
        self.trajectory, self.sample, self.span = trajectory, sample, span

    @cached_property
    def limits(self) -> list[OneSidedLimit | None]:
        return limits(self.parametric, self.trajectory, self.sample, self.span)

    def derivative(self, expr: Any) -> Any:
        objective = self.model.problem.objective
        if expr is None or expr is objective or expr is objective.expr:
            name, here = "The objective", self.model.sense * self.sample.value
            sides = np.array([self._objective(side) for side in self._sides()])
        else:
            name, sides = brief(expr), np.array(self._expression(expr))
            here = self.model.values([self.sample], expr)[0]
        values, slopes = sides[:, 0], sides[:, 1]
        length, speed = abs(self.span[1] - self.span[0]), np.abs(slopes).max(axis=0)
        # A constant in the expression says nothing about the size of its errors.
        variables = max(largest(self._columns(side)[0, 1:]) for side in self._sides())
        size = min(largest(values), variables) + 1e-2 * self.model.form.scaling.primal
        error = AGREEMENT + np.sqrt(self.sample.residual)
        if (np.abs(values - here) > error * (size + np.abs(here) + 1e-2 * speed * length)).any():
            raise self._refusal(f"{name} jumps there, or is not unique")
        if (
            np.abs(slopes[0] - slopes[-1])
            > AGREEMENT * (speed + 1e-3 * (speed.max() + 10 * size / length))
        ).any():
            both = " and ".join(brief(slope) for slope in slopes)
            raise self._refusal(f"{name} has a kink there, with the slopes {both}")
        return slopes.mean(axis=0)[()]

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"Not differentiable at t = {self.sample.t:.10g}: {reason}. Ask at a time just before "
            "or after it."
        )

    def _sides(self) -> list[OneSidedLimit]:
        found = [side for side in self.limits if side is not None]
        if not found or len(found) < len(self.limits):
            raise self._refusal("no smooth path of optima is known on both sides")
        return found

    def _columns(self, side: OneSidedLimit) -> Array:
        return self.model.columns_of(side.theta, side.x, side.y)

    def _moving(self, tensor: Tensor, rows: int, theta: Array, side: OneSidedLimit) -> Array:
        """The value and the derivative of a product of θ and the program's variables."""
        products = tensor.apply(theta[[0, 0, 1]], self._columns(side)[[0, 1, 0]], rows)
        return np.array([products[0], products[1] + products[2]])

    def _objective(self, side: OneSidedLimit) -> Array:
        program = self.model.program
        cost = program.tensor[program.tensor.row == program.size]
        return (
            self.model.sense * self._moving(cost.moved(row=0 * cost.row), 1, side.theta, side)[:, 0]
        )

    def _expression(self, expr: Any) -> list[Array]:
        if not isinstance(expr, cp.Expression) or not expr.is_affine():
            raise ValueError(
                f"{brief(expr)} is neither affine nor the objective. Differentiate its affine "
                "arguments, and apply the chain rule."
            )
        self.model.require_own(expr.variables())
        terms, parts = self.model.coefficients_of(expr)
        found = []
        for side in self._sides():
            if (theta := with_slope(InterpolatedCurve(terms), self.sample.t, side.toward)) is None:
                raise self._refusal(f"the data of {brief(expr)} are not smooth there")
            real, *imaginary = (self._moving(part, expr.size, theta, side) for part in parts)
            found.append((real + 1j * imaginary[0] if imaginary else real).reshape(2, *expr.shape))
        return found
