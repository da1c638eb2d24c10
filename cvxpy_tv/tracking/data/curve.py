"""The terms θ(t) of the data, and their power series on a step."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from cvxpy_tv.conic.arrays import Array

# Interpolation takes this many nodes: more would lose to the conversion into powers what they
# gain. Their number is even, so none falls on the round number in the middle of a step.
NODES = 14
# Coefficients below this fraction of a source's size are dropped; it is a hundredth of the error
# that a step may make.
RESOLVED = 1e-12
# An interpolant may serve beyond its nodes while its relative error is below this.
EXTRAPOLATED = 1e-10
# A low degree on half of an interval that could not be resolved points to a kink in the rest.
KINK_DEGREE = 8
HALVINGS = 24

_NODES = (1 + chebyshev.chebpts1(NODES)) / 2
_PROBES = np.concatenate((_NODES, [1e-9, 1 - 1e-9]))  # the ends, seen from inside
_TRANSFORM = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, NODES - 1))
_ENDS = chebyshev.chebvander(2 * _PROBES[NODES:] - 1, NODES - 1)
_POWERS = np.zeros((NODES, NODES))
for _degree in range(NODES):
    _basis = chebyshev.Chebyshev.basis(_degree, domain=[0, 1])
    _POWERS[: _degree + 1, _degree] = _basis.convert(kind=polynomial.Polynomial).coef


def interpolant(probes: Array, values: Array) -> tuple[Array, Array]:
    """Chebyshev coefficients, and their values at the last two probes. Far from t = 0 the probes
    are not quite where they were meant to be."""
    if np.abs(probes - _PROBES).max() < RESOLVED / 100:
        return (coefficients := _TRANSFORM @ values[:NODES]), _ENDS @ coefficients
    basis = chebyshev.chebvander(2 * probes - 1, NODES - 1)
    coefficients = np.linalg.lstsq(basis[:NODES], values[:NODES])[0]
    return coefficients, basis[NODES:] @ coefficients


@dataclass(frozen=True)
class DataSeries:
    """θ(origin + τ·width) = Σ coefficients[k]·τᵏ for τ in [0, 1].

    A `ends_at_kink` one ends where the data are not smooth; that may be a known `knot`.
    """

    origin: float
    end: float
    coefficients: Array
    ends_at_kink: bool = False
    knot: bool = False

    @property
    def width(self) -> float:
        return self.end - self.origin

    def __call__(self, times: Array) -> Array:
        steps = (times - self.origin) / self.width
        return steps[:, None] ** np.arange(len(self.coefficients)) @ self.coefficients


class Curve(Protocol):
    def __call__(self, times: Array) -> Array:
        """The true θ at each time."""

    def expand(self, origin: float, end: float, order: int) -> DataSeries | None:
        """A series from the origin to the end or short of it; None if the data are too rough."""


class LinearCurve:
    """From one θ at time 0 to another at time 1."""

    def __init__(self, start: Array, end: Array) -> None:
        self.ends = np.array([start, end])

    def __call__(self, times: Array) -> Array:
        return np.column_stack((1 - times, times)) @ self.ends

    def expand(self, origin: float, end: float, order: int) -> DataSeries:
        first, last = self(np.array([origin, end]))
        return DataSeries(origin, end, np.array([first, last - first]))


class Terms(Protocol):
    """Term 0 is 1, term 1 is t − origin; the others are entries of sources, or products of two."""

    count: int
    origin: float
    knots: Array
    products: list[tuple[Array, Array, Array]]

    @property
    def sources(self) -> list: ...

    def leaves(self, times: Array) -> Array: ...

    def __call__(self, times: Array) -> Array: ...


class InterpolatedCurve:
    """Polynomials in t are exact; sources enter by their Chebyshev interpolant on the step,
    which is at most `longest`."""

    def __init__(self, terms: Terms, longest: float = np.inf) -> None:
        self.terms, self.longest = terms, longest
        sizes = [source.size for source in terms.sources]
        spans = [np.arange(source.start, source.start + source.size) for source in terms.sources]
        self._opaque = np.concatenate([np.zeros(0, int), *spans])
        self._starts, self._sizes = np.cumsum(sizes) - sizes, sizes
        self._seen = np.zeros(len(sizes))
        self._width = np.inf

    def __call__(self, times: Array) -> Array:
        return self.terms(times)

    def expand(self, origin: float, end: float, order: int) -> DataSeries | None:
        limit = self._before_knot(origin, end)
        series, knot, ends_at_kink = np.zeros((order + 1, self.terms.count)), limit != end, False
        if len(self._opaque):
            if (fitted := self._fit(origin, limit)) is None:
                return None
            limit, knot, ends_at_kink = (
                fitted.end,
                knot and fitted.end == limit,
                fitted.ends_at_kink,
            )
            series[:NODES, self._opaque] = fitted.coefficients[: order + 1]
        series[0, :2], series[1, 1] = (1.0, origin - self.terms.origin), limit - origin
        for term, left, right in self.terms.products:
            factor = series[:, right]
            for k in np.flatnonzero(series[:, left].any(axis=1)):
                series[k:, term] += series[k, left] * factor[: order + 1 - k]
        degree = np.flatnonzero(series.any(axis=1))[-1]
        return DataSeries(origin, limit, series[: degree + 1], ends_at_kink or knot, knot)

    def _before_knot(self, origin: float, end: float) -> float:
        knots, nearness = self.terms.knots, 1e-12 * abs(end - origin)
        if end > origin:
            index = np.searchsorted(knots, origin + nearness, side="right")
            return min(end, knots[index]) if index < len(knots) else end
        index = np.searchsorted(knots, origin - nearness, side="left") - 1
        return max(end, knots[index]) if index >= 0 else end

    def _sources(self, times: Array) -> Array:
        return self.terms.leaves(times)[:, self._opaque]

    def _fit(self, origin: float, end: float) -> DataSeries | None:
        """Halve the interval until the sources are resolved on it."""
        if abs(end - origin) > 1.01 * (width := min(self._width, self.longest)):
            end = origin + np.copysign(width, end - origin)
        failed = None
        for _ in range(HALVINGS):
            times = origin + _PROBES * (end - origin)
            values = self._sources(times)
            sizes = np.maximum.reduceat(np.abs(values).max(axis=0), self._starts)
            # Where a source passes through zero, its rounding errors keep their size.
            size = np.repeat(np.maximum(sizes, 1e-2 * self._seen), self._sizes)
            coefficients, at_ends = interpolant((times - origin) / (end - origin), values)
            matter = np.flatnonzero((np.abs(coefficients) > RESOLVED * size).any(axis=1))
            degree = int(matter.max(initial=0))
            ends = np.abs(at_ends - values[NODES:]) <= EXTRAPOLATED * size
            if degree < NODES - 1 and ends.all():
                self._seen = np.maximum(sizes, self._seen / 2)
                powers = _POWERS[:, : degree + 1] @ coefficients[: degree + 1]
                fitted = DataSeries(origin, end, powers)
                kinked = degree <= KINK_DEGREE
                self._width = (
                    np.inf if degree <= KINK_DEGREE else abs(fitted.width) * (2, 1.2)[degree > 10]
                )
                return (
                    self._stretched(fitted, failed, size)
                    if failed is not None and kinked
                    else fitted
                )
            failed, end = end, (origin + end) / 2
            if end == origin:
                break
        return None

    def _stretched(self, fitted: DataSeries, failed: float, size: Array) -> DataSeries:
        """Extend an interpolant to just beyond the last time at which it is true."""
        holds = fitted.end
        for _ in range(40):
            middle = np.array([(holds + failed) / 2])
            if (np.abs(fitted(middle) - self._sources(middle)) <= EXTRAPOLATED * size).all():
                holds = middle[0]
            else:
                failed = middle[0]
        stretch = ((failed - fitted.origin) / fitted.width) ** np.arange(NODES)
        return DataSeries(fitted.origin, failed, fitted.coefficients * stretch[:, None], True)
