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
    """A curve gives the terms θ at any time, and their power series on a step."""

    def __call__(self, times: Array) -> Array:
        """Return the true θ at each time, one a row."""

    def expand(self, origin: float, end: float, order: int) -> DataSeries | None:
        """Return a series from the origin to the end or short of it; None for rough data."""


class LinearCurve:
    """The straight line from one θ at time 0 to another at time 1."""

    def __init__(self, start: Array, end: Array) -> None:
        self.ends = np.array([start, end])

    def __call__(self, times: Array) -> Array:
        return np.column_stack((1 - times, times)) @ self.ends

    def expand(self, origin: float, end: float, order: int) -> DataSeries:
        first, last = self(np.array([origin, end]))
        return DataSeries(origin, end, np.array([first, last - first]))
