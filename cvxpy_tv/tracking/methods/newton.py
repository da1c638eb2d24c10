"""The algorithm of Bellon, Dressler, Kungurtsev, Mareček and Uschmajew (arXiv 2210.08387)."""

import math
from dataclasses import dataclass

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.certificate import Residuals
from cvxpy_tv.conic.cones import OffFace
from cvxpy_tv.tracking.corrector.newton import State
from cvxpy_tv.tracking.parametric import ParametricProblem

from .base import Method, Segment, Stepper
from .horizontal import newton_step

# A step that has shrunk below this fraction of its setting will not recover.
SHORTEST = 1e-10


@dataclass(frozen=True)
class Newton(Method):
    """The published algorithm: one Newton step in the horizontal space per time step.

    `step` is the first Δt. A step whose residual exceeds the tolerance is tried again with
    `shrink`·Δt, and an accepted one is followed by `grow`·Δt. With `adaptive=False` every step is
    Δt, and points report the residual that results.
    """

    step: float = 0.1
    shrink: float = 0.5
    grow: float = 1.5
    adaptive: bool = True

    def __post_init__(self) -> None:
        if not 0 < self.step < math.inf:
            raise ValueError(f"`step` must be positive and finite, not {self.step}.")
        if not 0 < self.shrink < 1:
            raise ValueError(f"`shrink` must lie strictly between 0 and 1, not {self.shrink}.")
        if not 1 <= self.grow < math.inf:
            raise ValueError(f"`grow` must be at least 1 and finite, not {self.grow}.")

    def _stepper(self, parametric: ParametricProblem) -> Stepper:
        return NewtonStepper(parametric, self)


class NewtonSegment(Segment):
    """Every time in it is one Newton step away from the origin.

    Where a column of Y is born, Y grows like √t and no fixed step can follow it. Such a step is
    taken `in_eigenvalues`: the same solution of the system is added to G and S instead.
    """

    def __init__(self, state: State, end: float, theta: Array, in_eigenvalues: bool) -> None:
        super().__init__(state, end)
        self.point, self.theta, self.in_eigenvalues = state.point, theta, in_eigenvalues
        self._last: tuple[float, Array, Array] | None = None

    def step(self, parametric: ParametricProblem, t: float) -> tuple[Array, Array]:
        """θ and the result of `newton_step` at t."""
        if t == self.origin:
            return self.theta, np.array([self.point, self.point])
        if self._last is not None and self._last[0] == t:
            return self._last[1:]
        problem, form = parametric.at(t), parametric.form
        last_z = form.slack(self.theta[None], self.point[None])[0]
        parametric.work.factorizations += 1
        try:
            with np.errstate(all="ignore"):
                points = newton_step(problem, self.partition, self.point, last_z)
        except (OffFace, np.linalg.LinAlgError):
            points = np.full((2, len(self.point)), np.nan)
        if self.in_eigenvalues:
            points[0] = points[1]
        if t == self.end:
            self._last = t, problem.data.theta[0], points
        return problem.data.theta[0], points

    def points(self, parametric: ParametricProblem, times: Array) -> Array:
        return np.array([self.step(parametric, t)[1][0] for t in times])

    def forecast(self, parametric: ParametricProblem, times: Array) -> tuple[Array, Array]:
        steps = [self.step(parametric, t) for t in times]
        return np.array([theta for theta, _ in steps]), np.array([both[1] for _, both in steps])

    def guess(self, parametric: ParametricProblem, t: float) -> Array:
        return self.step(parametric, t)[1][1]


class NewtonStepper(Stepper):
    def __init__(self, parametric: ParametricProblem, method: Newton) -> None:
        super().__init__(parametric)
        self.method, self.step, self.promises_tol = method, method.step, method.adaptive
        self.pace = 300 / math.sqrt(
            parametric.tol
        )  # a residual of Δt² asks for about 1 / √tol steps
        self.grid_origin: float | None = None
        self.ranks: Array | None = None  # of the last step

    def _next_time(self, t: float, end: float) -> float:
        """Fixed steps keep to their grid, whatever events come between."""
        direction = math.copysign(1, end - t)
        if self.grid_origin is None or self.method.adaptive:
            self.grid_origin = t
        taken = math.floor(direction * (t - self.grid_origin) / self.step + 1e-9)
        target = self.grid_origin + direction * (taken + 1) * self.step
        return end if direction * (end - target) < 1e-9 * self.step else target

    def extend(self, state: State, end: float) -> Segment | None:
        parametric, method, ranks = self.parametric, self.method, state.partition.ranks
        theta = parametric.curve(np.array([state.t]))[0]
        born = not method.adaptive and self.ranks is not None and bool((ranks > self.ranks).any())
        self.ranks = ranks
        while self.step > SHORTEST * min(method.step, abs(end - state.t)):
            segment = NewtonSegment(state, self._next_time(state.t, end), theta, born)
            residual, taken = self._residual(segment), abs(segment.end - state.t)
            if not method.adaptive:
                segment.ends_on_schedule = True
                return segment if residual < np.inf else None
            if residual <= parametric.tol and taken:
                self.step = method.grow * taken
                return segment
            parametric.work.rejected += 1
            self.step = method.shrink * taken
        self.step = method.step
        return None

    def _residual(self, segment: NewtonSegment) -> float:
        form, (theta, points) = self.parametric.form, segment.step(self.parametric, segment.end)
        with np.errstate(all="ignore"):
            return Residuals(form, theta[None], segment.partition, points[:1]).equations()[0]

    def resume(self, segment: Segment) -> State | None:
        point = segment.points(self.parametric, np.array([segment.end]))[0]
        return State(segment.end, segment.partition, point)
