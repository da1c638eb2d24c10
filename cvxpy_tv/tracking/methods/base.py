"""A stretch of the path on one face, and the interface of the methods that make them."""

from abc import ABC, abstractmethod

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.tracking.corrector.newton import State
from cvxpy_tv.tracking.parametric import ParametricProblem


class Segment(ABC):
    """Covers the times from `start` to `end`. It was made at `origin`, which may lie between.

    It `jumped` if the solution was discontinuous on the way to the origin. A segment that is
    `ends_on_schedule`, by a knot or by the user, is no sign of trouble however short.
    """

    dense = False  # whether points inside it come for free
    ends_on_schedule = False
    ends_at_kink = False  # whether it ends at a kink or a jump of the data
    was_shortened = False  # whether a better start might have made it much longer

    def __init__(self, state: State, end: float) -> None:
        self.origin = self.start = state.t
        self.end, self.partition, self.jumped = end, state.partition, state.jumped

    @abstractmethod
    def points(self, parametric: ParametricProblem, times: Array) -> Array: ...

    def forecast(self, parametric: ParametricProblem, times: Array) -> tuple[Array, Array]:
        """θ and points in which an eigenvalue can change its sign, to look for a crossing."""
        return parametric.curve(times), self.points(parametric, times)

    def guess(self, parametric: ParametricProblem, t: float) -> Array:
        """A start for the corrector: just beyond a crossing, or where the point was not good."""
        return self.points(parametric, np.array([t]))[0]

    def accept(self) -> None:  # noqa: B027
        """Drop what only `forecast` needs."""


class StationarySegment(Segment):
    """Stands still over the sliver between a crossing and the end of the path."""

    def __init__(self, state: State) -> None:
        super().__init__(state, state.t)
        self.point = state.point

    def points(self, parametric: ParametricProblem, times: Array) -> Array:
        return np.tile(self.point, (len(times), 1))


class Stepper(ABC):
    """A method at work on one path."""

    pace = 200.0  # steps per span that are worth taking, apart from those that end on events
    promises_tol = True  # whether a point that misses the tolerance is to be corrected

    def __init__(self, parametric: ParametricProblem) -> None:
        self.parametric = parametric

    @abstractmethod
    def extend(self, state: State, end: float) -> Segment | None:
        """A segment from the state towards the end, or None if no step is accurate."""

    def forget(self) -> None:  # noqa: B027
        """Take the next step as if it were the first."""

    def resume(self, segment: Segment) -> State | None:
        """The state at the end of a segment."""
        point = segment.points(self.parametric, np.array([segment.end]))[0]
        return self.parametric.correct(segment.end, segment.partition, point)


class Method(ABC):
    """A way to follow the path."""

    @abstractmethod
    def _stepper(self, parametric: ParametricProblem) -> Stepper | None: ...
