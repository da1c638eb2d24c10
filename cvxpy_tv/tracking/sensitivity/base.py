"""The derivative of one solution in its data, forwards and in reverse.

With the Lagrangian L = ⟨C, x⟩ + yᵀ(b − A·x), the optimal value has the derivatives x in C, y in b
and ∂L/∂θ in θ. Its second derivatives are symmetric. So the gradient of ⟨w, x⟩ + ⟨u, y⟩ in θ is the
derivative of ∂L/∂θ along dC = w and db = u: the reverse mode is one more forward solve.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest, sums
from cvxpy_tv.conic.cones import Partition
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.reduction import Weights
from cvxpy_tv.conic.sample import Sample

# An inner product below this share of its factors' norms is zero.
ORTHOGONAL = 1e-6


class Sensitivity(ABC):
    """The linearized optimality conditions at an optimal `sample` of a `problem`.

    A *velocity* is a derivative of the sample's point. Unless the solution `is_regular`, one may
    hold on one side only. If it `is_doubtful`, only a velocity's own success shows that.
    """

    is_doubtful = False

    def __init__(self, problem: Snapshot, sample: Sample) -> None:
        assert sample.partition is not None and sample.point is not None
        self.problem, self.sample = problem, sample
        self.partition, self.point = sample.partition, sample.point

    @abstractmethod
    def _response(self, db: Array, dc: Array) -> Array | None:
        """Return the velocity for a change of b and C, or None if none is found."""

    @property
    @abstractmethod
    def is_strict(self) -> bool:
        """Whether complementarity is strict."""

    @property
    @abstractmethod
    def drift(self) -> Array | None:
        """A random velocity that keeps the point optimal, or None if the optimum is unique."""

    @property
    def is_regular(self) -> bool:
        return self.is_strict and self.drift is None

    @cached_property
    def _solution(self) -> tuple[Array, Array]:
        return self.partition.x(self.point), self.point[: self.partition.m]

    def _rates(self, velocity: Array) -> tuple[Array, Array]:
        return x_with_slope(self.partition, self.point, velocity)[1], velocity[: self.partition.m]

    def is_ambiguous(self, weights: Weights) -> bool:
        """Tell whether a linear function of the solution depends on the choice among optima."""
        if self.drift is None:
            return False
        both, rates = np.append(weights.x, weights.y), np.append(*self._rates(self.drift))
        return abs(both @ rates) > ORTHOGONAL * np.linalg.norm(both) * np.linalg.norm(rates)

    def velocity(self, slope: Array) -> Array | None:
        """Return the velocity for a derivative of θ, or None if the solution does not follow."""
        form, (x, y) = self.problem.form, self._solution
        change = form.data(slope[None])
        db, dc = change.b[0], change.c[0]
        if form.moving:
            db = db - form.moving.image(slope[None], x[None, form.cones.support])[0]
            dc = dc - form.cones.embedded(form.moving.adjoint(slope[None], y[None])[0])
        # Data that prefer some of the optima to others make the solution jump.
        return None if self.is_ambiguous(Weights(slope, dc, db)) else self._response(db, dc)

    def gradient(self, weights: Weights) -> Array | None:
        """Return the gradient in θ of a linear function of the solution, or None."""
        if (adjoint := self._response(weights.y, weights.x)) is None:
            return None
        (x, y), (dx, dy) = self._solution, self._rates(adjoint)
        form = self.problem.form
        through_A = coupling(self.problem, dx, y) + coupling(self.problem, x, dy)
        return weights.theta + form.c @ dx + form.b @ dy - through_A


def value_gradient(problem: Snapshot, sample: Sample) -> Array:
    """Return the gradient in θ of a sample's value, by the envelope theorem."""
    assert sample.partition is not None and sample.point is not None
    form, x, y = problem.form, sample.partition.x(sample.point), sample.point[: problem.form.m]
    of_form = form.c @ x + form.b @ y - coupling(problem, x, y)
    return ((-of_form if form.dual_reading else of_form) + form.offset) * form.value_unit


def coupling(problem: Snapshot, x: Array, y: Array) -> Array:
    """Return the gradient of yᵀA(θ)·x in the terms that move."""
    form, moving = problem.form, problem.form.moving
    if moving is None:
        return np.zeros(len(form.offset))
    return sums(moving.term, y[moving.row] * (moving.A @ x[form.cones.support]), len(form.offset))


def x_with_slope(partition: Partition, point: Array, velocity: Array) -> Array:
    """Return x and its derivative, as two rows."""
    # x is a cubic polynomial in the point, which this stencil differentiates exactly.
    step = 0.1 * (1 + largest(point)) / (largest(velocity) or 1.0)
    x = partition.x(point + step * np.arange(-2, 3)[:, None] * velocity)
    return np.array([x[2], (8 * (x[3] - x[1]) - (x[4] - x[0])) / (12 * step)])
