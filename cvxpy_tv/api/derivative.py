"""Derivatives of the user's expressions along the path."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ..conic.arrays import Array, largest
from ..conic.tensor import Tensor
from ..modeling.model import Model
from ..modeling.terms import brief
from ..tracking.curve import Interpolated
from ..tracking.sample import Sample
from ..tracking.trajectory import Trajectory
from ..tracking.velocity import Limit, limits, with_slope
from .setup import Setup

# Two one-sided limits are the same within this relative difference: a series loses two or three
# digits in its derivative at the far end of a step.
AGREEMENT = 1e-4


class Neighbourhood:
    """A solved sample of a tracked model, with the path on either side of it."""

    def __init__(
        self, setup: Setup, trajectory: Trajectory, sample: Sample, span: tuple[float, float]
    ):
        assert isinstance(setup.model, Model) and setup.course is not None
        self.model, self.course = setup.model, setup.course
        self.trajectory, self.sample, self.span = trajectory, sample, span

    @cached_property
    def limits(self) -> list[Limit | None]:
        return limits(self.course, self.trajectory, self.sample, self.span)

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

    def _sides(self) -> list[Limit]:
        found = [side for side in self.limits if side is not None]
        if not found or len(found) < len(self.limits):
            raise self._refusal("no smooth path of optima is known on both sides")
        return found

    def _columns(self, side: Limit) -> Array:
        return self.model.columns_of(side.theta, side.x, side.y)

    def _moving(self, tensor: Tensor, rows: int, theta: Array, side: Limit) -> Array:
        """The value and the derivative of a product of θ and the program's variables."""
        products = tensor.apply(theta[[0, 0, 1]], self._columns(side)[[0, 1, 0]], rows)
        return np.array([products[0], products[1] + products[2]])

    def _objective(self, side: Limit) -> Array:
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
            if (theta := with_slope(Interpolated(terms), self.sample.t, side.toward)) is None:
                raise self._refusal(f"the data of {brief(expr)} are not smooth there")
            real, *imaginary = (self._moving(part, expr.size, theta, side) for part in parts)
            found.append((real + 1j * imaginary[0] if imaginary else real).reshape(2, *expr.shape))
        return found
