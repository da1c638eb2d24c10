"""The times of a run, and what counts as near or far among them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cvxpy_tv.conic.arrays import Array

# On a logarithmic span a step changes t by at most this factor, so that even probes can search it.
LOG_STEP = 4.0
# A distance may exceed a whole number of strides by this share of one, which is rounding.
STRIDE_ROUNDING = 1e-9


@dataclass(frozen=True)
class Span:
    """The times from `start` to `end`, to be passed in steps of at most `max_step`.

    If it `is_log`, the distance between two times is the logarithm of their ratio.
    """

    start: float
    end: float
    is_log: bool = False
    max_step: float = math.inf

    def __iter__(self) -> Iterator[float]:
        return iter((self.start, self.end))

    @property
    def length(self) -> float:
        return abs(self.end - self.start)

    @property
    def sign(self) -> float:
        """The direction of time."""
        return 1.0 if self.end >= self.start else -1.0

    def _distance(self, first: float, last: float) -> float:
        return abs(math.log(last) - math.log(first) if self.is_log else last - first)

    def length_at(self, t: float) -> float:
        """Return the length of time that counts as the whole span near t."""
        return t * self._distance(*self) if self.is_log else self.length

    def share(self, first: float, last: float) -> float:
        """Return the fraction of the span that lies between two times."""
        return self._distance(first, last) / (self._distance(*self) or 1.0)

    def between(self, first: float, last: float, fraction: float = 0.5) -> float:
        """Return the time at a fraction of the way from the first to the last."""
        if fraction == 1:
            return last
        if self.is_log:
            return first * math.exp(fraction * (math.log(last) - math.log(first)))
        return first + fraction * (last - first)

    def grid(self, count: int) -> Array:
        """Return so many times at even distances, or the one time of a span without length."""
        spaced = np.geomspace if self.is_log else np.linspace
        return spaced(self.start, self.end, count if self.length else 1)

    def within_share(self, t: float, goal: float, share: float) -> float:
        """Return the next of the fewest even stops up to the goal that are this share apart."""
        return self.between(t, goal, 1 / strides(self.share(t, goal), share))

    def within_max_step(self, t: float, goal: float) -> float:
        """Return the next of the fewest even stops up to the goal that are `max_step` apart."""
        count = strides(abs(goal - t), self.max_step)
        return goal if count == 1 else t + (goal - t) / count

    def step_end(self, t: float, goal: float) -> float:
        """Return how far one step from t may go towards the goal."""
        if self.is_log:
            goal = self.between(t, goal, 1 / strides(self._distance(t, goal), math.log(LOG_STEP)))
        return self.within_max_step(t, goal)


def strides(distance: float, stride: float) -> int:
    """Return how many strides it takes to cover a distance, and at least one."""
    return max(1, math.ceil(distance / stride - STRIDE_ROUNDING))
