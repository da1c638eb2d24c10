"""The derivative of one solution in its data, forwards and in reverse.

With the Lagrangian L = ⟨C, x⟩ + yᵀ(b − A·x), the optimal value has the derivatives x in C, y in b
and ∂L/∂θ in θ. Its second derivatives are symmetric. So the gradient of ⟨w, x⟩ + ⟨u, y⟩ in θ is the
derivative of ∂L/∂θ along dC = w and db = u: the reverse mode is one more forward solve.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest, sums
from cvxpy_tv.conic.cones import Partition
from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.form import DataBatch, Snapshot
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.reduction import Weights
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.conic.splitting.fixed_point import FixedPoint
from cvxpy_tv.conic.splitting.runs import iteration_effort

from .cold import ColdSolver
from .corrector.linearization import Linearization
from .corrector.newton import Corrector
from .corrector.state import State
from .judge import Judge
from .parametric import SPARE_ITERATIONS
from .solvers.portfolio import Portfolio
from .solvers.splitting import SplittingSolver, cold_iterations

# Complementarity is strict if no eigenvalue is below this in both x and z.
STRICT = 1e-6
# A fixed point is refined to this error.
SETTLED = 1e-12
# A polish on a face takes about this many times as many factorizations of the Schur matrix as the
# fixed point, with its linear systems, takes solves of the splitting.
FACTORIZATIONS_PER_SOLVE = 2
# An inner product below this share of its factors' norms is zero.
ORTHOGONAL = 1e-6


class Sensitivity(ABC):
    """The linearized optimality conditions at an optimal `sample` of a `problem`.

    A *velocity* is a derivative of the sample's point. Unless the solution `is_regular`, one may
    hold on one side only.
    """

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


class FaceSensitivity(Sensitivity):
    """The derivative by the factored Newton system of a face."""

    def __init__(self, sample: Sample, linearization: Linearization) -> None:
        super().__init__(linearization.problem, sample)
        self._system = linearization

    def _response(self, db: Array, dc: Array) -> Array | None:
        data = self.problem.data
        theta = np.vstack((data.theta, 0 * data.theta))
        series = DataBatch(theta, np.vstack((data.b, db)), np.vstack((data.c, dc)))
        return next(self._system.orders(series, 1))

    @cached_property
    def is_strict(self) -> bool:
        sides = None, self._system.z[None]
        return not any(self.partition.vanishing(self.point[None], z, STRICT).any() for z in sides)

    @cached_property
    def drift(self) -> Array | None:
        system = self._system
        if not system.saddle.singular:
            return None
        random = np.random.default_rng(0).standard_normal(system.m + system.columns[-1].stop)
        dy, ds, _ = system.saddle.rays(random)
        return system.along(dy / (largest(dy) or 1.0), ds / (largest(ds) or 1.0))


class ProximalSensitivity(Sensitivity):
    """The derivative at the fixed point of the splitting, which needs no factorization."""

    def __init__(
        self, problem: Snapshot, sample: Sample, fixed: FixedPoint, drift: Array | None
    ) -> None:
        super().__init__(problem, sample)
        self._fixed, self._drift = fixed, self._as_velocity(drift)

    def _response(self, db: Array, dc: Array) -> Array | None:
        return self._as_velocity(self._fixed.response(db, dc))

    def _as_velocity(self, change: Array | None) -> Array | None:
        """Lay out a change of y and x as one of the point, which is affine in them."""
        if change is None:
            return None
        cones, at = self.problem.cones, [self.partition.m]
        return cones.whole(*np.split(change, at))[1] - cones.whole(*np.split(0 * change, at))[1]

    @cached_property
    def is_strict(self) -> bool:
        return self._fixed.is_smooth()

    @property
    def drift(self) -> Array | None:
        return self._drift


def sensitivities(cold: ColdSolver, t: float, near: Sample) -> Iterator[Sensitivity]:
    """Yield linearizations of the solution at t, the cheapest first, from a solution `near` it.

    If that is one of another time and gives none, they come from a cold solve.
    """
    problem, found = cold.parametric.in_form(near.form).at(t), None
    form = problem.form
    kinds = [on_face] if form.layout.sparse else [on_face, at_fixed_point]
    if FACTORIZATIONS_PER_SOLVE * form.effort > cold_iterations(form) * iteration_effort(form):
        kinds.reverse()
    for kind in kinds if form.lasts else []:
        for found in kind(cold, t, problem, near):
            yield found
    if found is None and near.t != t and (solved := cold(t, True)[0]).status == OPTIMAL:
        yield from sensitivities(cold, t, solved)


def on_face(cold: ColdSolver, t: float, problem: Snapshot, near: Sample) -> Iterator[Sensitivity]:
    assert near.partition is not None and near.point is not None
    corrector = Corrector(problem, cold.parametric.spare_budget())
    is_there = near.t == t and near.ranks is None and near.status == OPTIMAL
    if is_there and (state := corrector.enter(t, near.partition, near.point, problem.form.m)):
        found: tuple[Sample, State] | None = replace(near, point=state.point), state
    else:
        found = Judge(cold.parametric).polished(t, corrector, near.partition, near.point)
    if found:
        assert found[1].linearization is not None
        yield FaceSensitivity(found[0], found[1].linearization)


def at_fixed_point(
    cold: ColdSolver, t: float, problem: Snapshot, near: Sample
) -> Iterator[Sensitivity]:
    assert near.partition is not None and near.point is not None
    form, start = problem.form, (near.partition.x(near.point), near.point[: problem.form.m])
    budget = Budget(cold.parametric.work).at_most(SPARE_ITERATIONS * iteration_effort(form))
    solvers = (cold.portfolio if cold.portfolio.form is form else Portfolio(form)).solvers
    with next(one for one in solvers if isinstance(one, SplittingSolver)).runs() as runs:
        for composite, v in runs.settled(problem, start, SETTLED, budget):
            fixed = FixedPoint(runs.rows, problem, composite, v)
            whole = problem.cones.whole(*np.split(fixed.solution, [form.m]))
            sample = Judge(cold.parametric).certified(t, problem, *whole)
            if sample.status == OPTIMAL and (drift := fixed.drift()) is not None:
                yield ProximalSensitivity(problem, sample, fixed, drift if drift.any() else None)
