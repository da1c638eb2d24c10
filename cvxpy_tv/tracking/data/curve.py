"""The interface to the terms θ(t) of the data, and the simplest curve that has it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cvxpy_tv.conic.arrays import Array


@dataclass(frozen=True)
class DataSeries:
    """A power series of the terms: θ(origin + τ·width) = Σ coefficients[k]·τᵏ for τ in [0, 1].

    It `ends_at_kink` if the data are not smooth at its end.
    It `ends_at_knot` if that is because an interpolant of samples has a knot there.
    """

    origin: float
    end: float
    coefficients: Array
    ends_at_kink: bool = False
    ends_at_knot: bool = False

    @property
    def width(self) -> float:
        return self.end - self.origin

    def __call__(self, times: Array) -> Array:
        steps = (times - self.origin) / self.width
        return steps[:, None] ** np.arange(len(self.coefficients)) @ self.coefficients


class Curve(Protocol):
    """The terms θ at any time, and their power series on a step."""

    def __call__(self, times: Array) -> Array:
        """Return the true θ at each time, one a row."""

    def expand(self, origin: float, end: float, order: int) -> DataSeries | None:
        """Return a series from the origin to the end or short of it; None for rough data."""


@dataclass(frozen=True)
class TermRange:
    """A range of `size` terms from `start` on that can only be evaluated, and share one scale."""

    start: int
    size: int


@dataclass(frozen=True)
class LinearCurve:
    """The straight line between the two θ in `ends`, which it reaches at the two `times`."""

    ends: Array
    times: tuple[float, float] = (0.0, 1.0)

    @staticmethod
    def constant(theta: Array) -> "LinearCurve":
        return LinearCurve(np.array([theta, theta]))

    def __call__(self, times: Array) -> Array:
        if np.array_equal(*self.ends):
            return self.ends[np.zeros(len(times), int)]
        shares = (times - self.times[0]) / (self.times[1] - self.times[0])
        return np.column_stack((1 - shares, shares)) @ self.ends

    def expand(self, origin: float, end: float, order: int) -> DataSeries:
        first, last = self(np.array([origin, end]))
        return DataSeries(origin, end, np.array([first, last - first]))
