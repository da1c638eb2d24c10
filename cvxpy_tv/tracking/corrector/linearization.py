"""One factorization of the optimality conditions, and the orders of a power series from it.

Each order solves [M N; Nᵀ 0]·(λₖ, sₖ) = (bₖ − A(x̂), g) with x̂, g and the meaning of s from the
cones' charts. Newton's step is order 1 of the series that removes the present residuals.
"""

import copy
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxpy_tv.conic.arrays import Array, consecutive, largest, times
from cvxpy_tv.conic.cones import Chart, Partition
from cvxpy_tv.conic.cones.product import side_by_side
from cvxpy_tv.conic.form import DataBatch, Snapshot
from cvxpy_tv.conic.linalg.base import Assembly
from cvxpy_tv.conic.moving import MovingRows

from .null_space import NullSpace

# A right-hand side is inconsistent if this share of it lies in the null space.
INCONSISTENT = 0.02
# Null directions of a solution have pivots of about this times the squared distance from it.
NEARLY_NULL = 100.0


@dataclass(frozen=True)
class NewtonStep:
    """The `change` of a point in one Newton step, with the linear system that gave it.

    `solution` is (λ, s) for the right-hand side `rhs`.
    `size` is the largest change relative to the point, and `residual` the largest entry of `rhs`.
    """

    change: Array
    solution: Array
    rhs: Array
    size: float
    residual: float


class Linearization:
    """The factored Newton system of the optimality conditions at one point.

    Just after a change of face the dual slack z may be singular off the face. A `guide` then takes
    its place in the curvature. Such a linearization is not `is_exact`: it serves for one Newton
    step, and for no series.
    """

    @staticmethod
    def at(
        problem: Snapshot, partition: Partition, point: Array, guide: Array | None = None
    ) -> "Linearization | None":
        """Factor the system at a point; return None if the point has left the partition."""
        z, M = problem.c - problem.adjoint(point[: partition.m]), problem.form.assembly()
        charts, slack = [], z if guide is None else guide
        with suppress(np.linalg.LinAlgError):
            for (face, own, at), rows in zip(partition.pieces, problem.rows, strict=True):
                if (chart := face.chart(point[own], slack[at], rows, M)) is None:
                    return None
                charts.append(chart)
            return Linearization(problem, partition, point, z, slack, charts, M)
        return None

    def __init__(
        self,
        problem: Snapshot,
        partition: Partition,
        point: Array,
        z: Array,
        guide: Array,
        charts: list[Chart],
        M: Assembly,
    ) -> None:
        self.problem, self.partition, self.m = problem, partition, problem.form.m
        self.z, self.guide, self.is_exact, self.charts = z, guide, guide is z, charts
        self.saddle = M.saddle([chart.N for chart in self.charts])
        self.columns = consecutive([chart.N.shape[1] for chart in self.charts])
        self.point = np.concatenate([point[: self.m], *(chart.part for chart in self.charts)])
        self.x = partition.supported(self.point)
        self._pieces = list(zip(self.charts, problem.cones.supports, self.columns, strict=True))

    @cached_property
    def null_space(self) -> NullSpace:
        return NullSpace(self.problem, self.saddle, self.charts, self.columns)

    def lift(self, s: Array) -> Array:
        """Return the change of x within its face that has the coordinates s."""
        return side_by_side([chart.lift(s[own]) for chart, _, own in self._pieces])

    def within(self, dy: Array, ds: Array) -> Array:
        """Return the change of the point that moves λ, and x within its face, and turns nothing."""
        return np.concatenate([dy, *(chart.within(ds[own]) for chart, _, own in self._pieces)])

    def primal_spectrum(self, ds: Array) -> Array:
        """Return the eigenvalues of a step of x within its face, relative to x."""
        return np.concatenate([chart.primal_spectrum(ds[own]) for chart, _, own in self._pieces])

    def dual_spectrum(self, dz: Array) -> Array:
        """Return the eigenvalues of a change of z, relative to z off the face."""
        pieces = zip(self.charts, self.problem.cones.slices, strict=True)
        return np.concatenate([chart.dual_spectrum(dz[at]) for chart, at in pieces])

    def _begin(self, order: int, c: Array) -> None:
        for chart, at in zip(self.charts, self.problem.cones.slices, strict=True):
            chart.begin(order, c[:, at])

    def _right_side(self, k: int, b: Array | float, known: Array | None) -> Array:
        found = [
            chart.predict(k, None if known is None else known[at]) for chart, at, _ in self._pieces
        ]
        q = b - self.problem.A @ side_by_side([x for x, _ in found])
        return np.concatenate([q, *(g for _, g in found)])

    def _complete(self, k: int, solution: Array) -> Array:
        y, s = solution[: self.m], solution[self.m :]
        w = self.problem.At @ y
        parts = [chart.complete(k, w[at], s[own]) for chart, at, own in self._pieces]
        return np.concatenate([y, *parts])

    def newton(self) -> NewtonStep:
        """Compute the step that removes the residuals of the point."""
        self._begin(1, self.z[None])
        rhs = self._right_side(1, self.problem.b - self.problem.A @ self.x, None)
        solution = self.saddle.solve(rhs)
        if self.saddle.singular:
            solution = self.null_space.least_change(solution, None)
        change = self._complete(1, solution)
        return NewtonStep(
            change,
            solution,
            rhs,
            largest(change * self.partition.weights(self.point)),
            largest(rhs),
        )

    def without_near_null(self, step: NewtonStep) -> "Linearization | None":
        """Return a copy that treats as null the directions which will be null at the solution.

        Return None if there are none, or if they hold much of the step's residual.
        """
        wider = self.saddle.widened(min(NEARLY_NULL * step.residual**2, 1e-4))
        if wider is None or wider.rays(step.rhs)[2] > INCONSISTENT:
            return None
        truncated = copy.copy(self)
        truncated.saddle, truncated.is_exact = wider, False
        vars(truncated).pop("null_space", None)
        return truncated

    def along(self, dy: Array, ds: Array) -> Array:
        """Return the change of the point for a null direction."""
        self._begin(1, np.zeros((0, len(self.z))))
        self._right_side(1, 0.0, None)
        return self._complete(1, np.concatenate((dy, ds)))

    def orders(self, data: DataBatch, order: int) -> Iterator[Array]:
        """Yield the point's coefficients from order 1 on, for data with these coefficients."""
        degree, moving = len(data.b) - 1, self.problem.form.moving
        operator = OperatorSeries(moving, data.theta, order) if moving else None
        if operator:
            operator.record(0, self.x, self.point[: self.m])
        self._begin(order, data.c[1:])
        for k in range(1, order + 1):
            b: Array | float = data.b[k] if k <= degree else 0.0
            known = operator.adjoint(k) if operator else None
            if operator:
                b = b - operator.image(k)
            solution = self.saddle.solve(self._right_side(k, b, known))
            if self.saddle.singular:
                drift = data.c[k] if k <= degree else None
                if known is not None:
                    drift = (0.0 if drift is None else drift) - self.problem.cones.embedded(known)
                solution = self.null_space.least_change(solution, drift)
            coefficient = self._complete(k, solution)
            if operator:
                x = side_by_side([chart.supported(k) for chart in self.charts])
                operator.record(k, x, solution[: self.m])
            yield coefficient


class OperatorSeries:
    """The series of a moving A: what its higher orders add to each order of A(X) and A*(λ)."""

    def __init__(self, rows: MovingRows, theta: Array, order: int) -> None:
        self.rows, self.weights = rows, theta[1:, rows.term]
        self.images, self.multipliers = np.zeros((2, order + 1, len(rows.term)))

    def record(self, k: int, x: Array, y: Array) -> None:
        """Take in order k of x and λ, which all later orders need."""
        self.images[k], self.multipliers[k] = self.rows.A @ x, y[self.rows.row]

    def _convolved(self, k: int, history: Array) -> Array:
        terms = min(k, len(self.weights))
        return (self.weights[:terms] * history[k - 1 :: -1][:terms]).sum(axis=0)

    def image(self, k: int) -> Array:
        return times(self._convolved(k, self.images), self.rows.scatter)

    def adjoint(self, k: int) -> Array:
        return times(self._convolved(k, self.multipliers), self.rows.A)
