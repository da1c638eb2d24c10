"""A stretch of the path on one face, and the interface of the methods that make them."""

from abc import ABC, abstractmethod

import numpy as np

from ..conic.arrays import Array
from .corrector import State
from .course import Course


class Segment(ABC):
    """Covers the times from `start` to `end`. It was made at `origin`, which may lie between.

    It `leapt` if the solution was discontinuous on the way to the origin. A segment that is
    `forced` to end where it does, by a knot or by the user, is no sign of trouble however short.
    """

    dense = False  # whether points inside it come for free
    forced = False
    broken = False  # whether it ends at a kink or a jump of the data
    cramped = False  # whether a better start might have made it much longer

    def __init__(self, state: State, end: float) -> None:
        self.origin = self.start = state.t
        self.end, self.partition, self.leapt = end, state.partition, state.leapt

    @abstractmethod
    def points(self, course: Course, times: Array) -> Array: ...

    def forecast(self, course: Course, times: Array) -> tuple[Array, Array]:
        """θ and points in which an eigenvalue can change its sign, to look for a crossing."""
        return course.curve(times), self.points(course, times)

    def guess(self, course: Course, t: float) -> Array:
        """A start for the corrector: just beyond a crossing, or where the point was not good."""
        return self.points(course, np.array([t]))[0]

    def accept(self) -> None:  # noqa: B027
        """Drop what only `forecast` needs."""


class Rest(Segment):
    """Stands still over the sliver between a crossing and the end of the path."""

    def __init__(self, state: State) -> None:
        super().__init__(state, state.t)
        self.point = state.point

    def points(self, course: Course, times: Array) -> Array:
        return np.tile(self.point, (len(times), 1))


class Stepper(ABC):
    """A method at work on one path."""

    pace = 200.0  # steps per span that are worth taking, apart from those that end on events
    promises_tol = True  # whether a point that misses the tolerance is to be corrected

    def __init__(self, course: Course) -> None:
        self.course = course

    @abstractmethod
    def extend(self, state: State, end: float) -> Segment | None:
        """A segment from the state towards the end, or None if no step is accurate."""

    def forget(self) -> None:  # noqa: B027
        """Take the next step as if it were the first."""

    def resume(self, segment: Segment) -> State | None:
        """The state at the end of a segment."""
        point = segment.points(self.course, np.array([segment.end]))[0]
        return self.course.correct(segment.end, segment.partition, point)


class Method(ABC):
    """A way to follow the path."""

    @abstractmethod
    def _stepper(self, course: Course) -> Stepper | None: ...
