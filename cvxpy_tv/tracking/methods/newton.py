"""The algorithm of Bellon, Dressler, Kungurtsev, Mareček and Uschmajew (arXiv 2210.08387)."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.face_effort import face_effort
from cvxpy_tv.tracking.corrector.state import State
from cvxpy_tv.tracking.parametric import ParametricProblem

from .base import Method, Segment, Stepper
from .horizontal import newton_step

# A step that has shrunk below this fraction of its setting will not recover.
SHORTEST = 1e-10
# A time this fraction of a step from a point of the grid is that point.
ON_GRID = 1e-9


@dataclass(frozen=True)
class Newton(Method):
    """The published method: one Newton step in the horizontal space for each time step.

    Its residual falls with the square of the step, so use it with a `tol` of about 1e-4.

    Parameters
    ----------
    step : float
        The first time step.
    shrink : float
        A step whose residual exceeds the tolerance is tried again, shorter by this factor.
    grow : float
        An accepted step is followed by one that is longer by this factor.
    adaptive : bool
        If False, every step has the length `step`, and points report the residual that results.

    Returns
    -------
    Newton
        A value for the `method` argument of `track`, `track_many`, `Tracker` and `compare`.

    Raises
    ------
    ValueError
        Unless `step` is positive, `shrink` lies between 0 and 1, and `grow` is at least 1.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, x = cp.Parameter(), cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(x), [x >= t])
    >>> tv.track(problem, t, (0, 1), method=tv.Newton(step=0.25, adaptive=False)).t.tolist()
    [0.0, 0.25, 0.5, 0.75, 1.0]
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


@dataclass(frozen=True)
class Landing:
    """The end of one Newton step: θ there, and the point in two forms.

    `point` has the step added to Y. `signed` has it added to G and S instead, where an eigenvalue
    can turn negative and so reveal a crossing.
    """

    theta: Array
    point: Array
    signed: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class NewtonSegment(Segment):
    """A segment in which every time is one Newton step away from the `point` at the origin.

    After a rise of the rank, the new column of Y grows like √t and no fixed step can follow it.
    Such a step is taken `in_eigenvalues`: its signed form is the one that is reported.
    """

    point: Array
    theta: Array
    in_eigenvalues: bool
    # The landing at the end is asked for several times, and each would cost a factorization.
    _at_end: dict[float, Landing] = field(default_factory=dict)

    def landing(self, parametric: ParametricProblem, t: float) -> Landing:
        if t == self.origin:
            return Landing(self.theta, self.point, self.point)
        if t in self._at_end:
            return self._at_end[t]
        landing = self._step_to(parametric.in_form(self.form), t)
        if t == self.end:
            self._at_end.clear()
            self._at_end[t] = landing
        return landing

    def _step_to(self, parametric: ParametricProblem, t: float) -> Landing:
        problem = parametric.at(t)
        last_z = parametric.form.slack(self.theta[None], self.point[None])[0]
        parametric.work.add_factorizations(1, face_effort(parametric.form, self.partition))
        try:
            with np.errstate(all="ignore"):
                point, signed = newton_step(problem, self.partition, self.point, last_z)
        except np.linalg.LinAlgError:
            point = signed = np.full(len(self.point), np.nan)
        return Landing(problem.data.theta[0], signed if self.in_eigenvalues else point, signed)

    def points(self, parametric: ParametricProblem, times: Array) -> Array:
        return np.array([self.landing(parametric, t).point for t in times])

    def forecast(self, parametric: ParametricProblem, times: Array) -> tuple[Array, Array]:
        landings = [self.landing(parametric, t) for t in times]
        return np.array([one.theta for one in landings]), np.array([one.signed for one in landings])

    def guess(self, parametric: ParametricProblem, t: float) -> Array:
        return self.landing(parametric, t).signed


class NewtonStepper(Stepper):
    """The stepper of `Newton`. It shrinks and grows the time step, or keeps it to a grid."""

    keeps_iterates = True

    def __init__(self, parametric: ParametricProblem, method: Newton) -> None:
        super().__init__(parametric)
        self.method = method
        self.step = method.step
        self.promises_tol = method.adaptive
        self.shortest_step *= math.sqrt(parametric.tol)  # the residual is about Δt²
        self._grid_origin: float | None = None
        self._last_ranks: Array | None = None

    def extend(self, state: State, end: float) -> Segment | None:
        parametric, method, ranks = self.parametric, self.method, state.partition.ranks
        theta = parametric.curve(np.array([state.t]))[0]
        last = self._last_ranks
        has_risen = last is not None and len(last) == len(ranks) and bool((ranks > last).any())
        self._last_ranks = ranks
        if self._grid_origin is None or method.adaptive:
            self._grid_origin = state.t
        while self.step > SHORTEST * min(method.step, abs(end - state.t)):
            segment = NewtonSegment(
                form=state.form,
                partition=state.partition,
                origin=state.t,
                start=state.t,
                end=self._next_time(self._grid_origin, state.t, end),
                jumped=state.jumped,
                ends_on_schedule=not method.adaptive,
                point=state.point,
                theta=theta,
                in_eigenvalues=has_risen and not method.adaptive,
            )
            segment = replace(segment, residual=self._residual(segment))
            if not method.adaptive and segment.residual < np.inf:
                return segment
            if segment.residual <= parametric.tol and segment.length:
                self.step = method.grow * segment.length
                return segment
            self.record(segment.start, segment.end, segment.residual)
            if not method.adaptive:
                return None
            self.step = method.shrink * segment.length
        self.step = method.step
        return None

    def _next_time(self, grid_origin: float, t: float, end: float) -> float:
        """Return the first time of the grid after t, so that crossings do not shift fixed steps."""
        direction = math.copysign(1, end - t)
        taken = math.floor(direction * (t - grid_origin) / self.step + ON_GRID)
        target = grid_origin + direction * (taken + 1) * self.step
        return end if direction * (end - target) < ON_GRID * self.step else target

    def _residual(self, segment: NewtonSegment) -> float:
        landing = segment.landing(self.parametric, segment.end)
        return segment.residuals(landing.theta[None], landing.point[None])[0]

    def state_after(self, segment: Segment, budget: Budget) -> State | None:
        """Return the landing itself: the published method has no corrector between steps."""
        point = segment.points(self.parametric, np.array([segment.end]))[0]
        return State(segment.end, segment.form, segment.partition, point)
