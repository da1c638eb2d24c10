"""The interface of a method: its settings, its stepper, and the segments that it makes."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.certificate import Residuals
from cvxpy_tv.conic.cones import Partition
from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.form import ScaledForm
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.tracking.corrector.state import State
from cvxpy_tv.tracking.parametric import ParametricProblem


class Attempt(NamedTuple):
    """A step that was tried from the time t, with the residual by which it was judged."""

    t: float
    length: float
    residual: float
    accepted: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Segment(ABC):
    """A stretch of the path in one form and on one partition, from `start` to `end`.

    It was made from the state at `origin`, which lies at the start or just after it.
    `jumped` says that the solution is discontinuous at the start.
    `ends_on_schedule` says that a knot or a fixed step set the end, so a short one is no trouble.
    `ends_at_kink` says that the data are not smooth at the end.
    `was_shortened` says that rounding cut the step short of what its series promised.
    `is_regular` says that the Newton system is not singular.
    `residual` is the one by which the step was judged, before any crossing cut it short.
    """

    # Whether points inside the segment cost no factorization.
    has_dense_output: ClassVar[bool] = False

    form: ScaledForm
    partition: Partition
    origin: float
    start: float
    end: float
    jumped: bool = False
    ends_on_schedule: bool = False
    ends_at_kink: bool = False
    was_shortened: bool = False
    is_regular: bool = True
    residual: float = np.inf

    @abstractmethod
    def points(self, parametric: ParametricProblem, times: Array) -> Array:
        """Return the point at each time, one a row."""

    def forecast(self, parametric: ParametricProblem, times: Array) -> tuple[Array, Array]:
        """Return θ and points whose eigenvalues can change sign, to search for a crossing."""
        return parametric.curve(times), self.points(parametric, times)

    def guess(self, parametric: ParametricProblem, t: float) -> Array:
        """Return a start for the corrector at t, which may lie just beyond the end."""
        return self.points(parametric, np.array([t]))[0]

    def sample(self, parametric: ParametricProblem, t: float) -> Sample:
        """Return the guess at t as a sample, without a certificate."""
        point = self.guess(parametric, t)
        return Sample(t, OPTIMAL, np.nan, np.nan, self.partition, point, form=self.form)

    def residuals(self, theta: Array, points: Array) -> Array:
        """Return the relative error in A(X) = b and Z·X = 0 of each point, for its own θ."""
        with np.errstate(all="ignore"):
            return Residuals(self.form, theta, self.partition, points).equations()

    @property
    def length(self) -> float:
        return abs(self.end - self.start)

    def covers(self, t: float) -> bool:
        return (self.start - t) * (self.end - t) <= 0

    def without_forecast(self) -> Self:
        """Return the segment without what only `forecast` needs, to be stored."""
        return self

    def starting_at(self, t: float) -> Self:
        """Return the segment extended back to t, over the sliver after a crossing."""
        return replace(self, start=t)

    def cut_at(self, t: float) -> Self:
        """Return the part of the segment up to t."""
        return replace(self, end=t, ends_on_schedule=False, ends_at_kink=False)

    def reversed(self, jumped: bool) -> Self:
        """Return the segment as seen in the other direction of time."""
        return replace(self, start=self.end, end=self.start, jumped=jumped)


def reversed_run(segments: list[Segment], jumped: bool) -> Iterator[Segment]:
    """Yield a run of segments in the other direction of time; the first one may have `jumped`."""
    for segment in reversed(segments):
        yield segment.reversed(jumped)
        jumped = segment.jumped


@dataclass(frozen=True, eq=False, kw_only=True)
class StationarySegment(Segment):
    """A segment of one point, between a crossing and an end just beyond it."""

    point: Array

    @staticmethod
    def at(state: State, theta: Array) -> "StationarySegment":
        segment = StationarySegment(
            form=state.form,
            partition=state.partition,
            origin=state.t,
            start=state.t,
            end=state.t,
            jumped=state.jumped,
            point=state.point,
        )
        return replace(segment, residual=segment.residuals(theta[None], state.point[None])[0])

    def points(self, parametric: ParametricProblem, times: Array) -> Array:
        return np.tile(self.point, (len(times), 1))


class Stepper(ABC):
    """A method at work on one path, which remembers what step length to try next."""

    # A step below this fraction of the span makes no headway.
    shortest_step = 1e-4
    # Whether a point that misses the tolerance is to be corrected.
    promises_tol = True
    # Whether such a correction should keep X, because the user is to see the method's own iterates.
    keeps_iterates = False

    def __init__(self, parametric: ParametricProblem) -> None:
        self.parametric = parametric
        self.attempts: list[Attempt] | None = None

    def record(self, t: float, end: float, residual: float, accepted: bool = False) -> None:
        """Count a step from t that was tried, and add it to the `attempts` if those are kept."""
        self.parametric.work.steps += accepted
        self.parametric.work.rejected += not accepted
        if self.attempts is not None:
            self.attempts.append(Attempt(t, abs(end - t), residual, accepted))

    @abstractmethod
    def extend(self, state: State, end: float) -> Segment | None:
        """Return a segment from the state towards the end, or None if no step is accurate."""

    def note_cut(self, segment: Segment) -> None:  # noqa: B027
        """Learn that the last segment was cut short, to this one."""

    def forget(self) -> None:  # noqa: B027
        """Take the next step as if it were the first."""

    def state_after(self, segment: Segment, budget: Budget) -> State | None:
        """Compute the state at the end of a segment."""
        point = segment.points(self.parametric, np.array([segment.end]))[0]
        return self.parametric.correct(segment.end, segment.partition, point, budget)


class Method(ABC):
    """The user's choice of how to follow the path, with its settings."""

    # The names of the warm gears that answer where no stepper does.
    _warm_gears: ClassVar[tuple[str, ...]] = ()
    # The gear whose solver also gets the cold solves first, if any does.
    _cold_gear: ClassVar[str] = ""

    @abstractmethod
    def _stepper(self, parametric: ParametricProblem) -> Stepper | None:
        """Return a stepper for this problem, or None if every time is solved afresh."""
