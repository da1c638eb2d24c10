"""The curve of a user's model: exact in polynomials of t, and interpolated in everything else."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from cvxpy_tv.conic.arrays import Array

from . import chebyshev
from .chebyshev import NODES, PROBES
from .curve import DataSeries, TermRange

# Coefficients below this fraction of a source's size are dropped; it is a hundredth of the error
# that a step may make.
RESOLVED = 1e-12
# An interpolant may serve beyond its nodes while its relative error is below this.
EXTRAPOLATED = 1e-10
# A low degree on half of an interval that could not be resolved points to a kink in the rest.
KINK_DEGREE = 8
# Above this degree an interval has little room to grow.
HIGH_DEGREE = 10
# Data that are not resolved after this many halvings of the interval are too rough to follow.
HALVINGS = 24
# A kink is located by this many bisections, which is to 1e-12 of the interval.
KINK_BISECTIONS = 40


class TermSource(Protocol):
    """What the curve needs of a model's terms.

    Term 0 is 1, and term 1 is t − origin. The others are entries of sources, which can only be
    evaluated, or products of two earlier terms.
    The `rough` stretches, which lie between knots, have no series.
    """

    count: int
    origin: float
    knots: Array
    rough: list[tuple[float, float]]
    products: list[tuple[Array, Array, Array]]

    @property
    def sources(self) -> list: ...

    def leaves(self, times: Array) -> Array:
        """Return θ at each time, except for the products."""

    def __call__(self, times: Array) -> Array:
        """Return θ at each time."""


class SampledTerms:
    """The `size` entries of a function of times as one source, after the terms 1 and t."""

    origin, knots = 0.0, np.zeros(0)

    def __init__(self, function: Callable[[Array], Array], size: int) -> None:
        self._function, self.count, self.sources = function, 2 + size, [TermRange(2, size)]
        self.rough: list[tuple[float, float]] = []
        self.products: list[tuple[Array, Array, Array]] = []

    def __call__(self, times: Array) -> Array:
        return np.column_stack((np.ones(len(times)), times, self._function(times)))

    leaves = __call__


class InterpolatedCurve:
    """A curve whose sources enter each step by their Chebyshev interpolant on that step.

    A step that needs an interpolant is at most `longest`, and is given up after so many `halvings`.
    """

    def __init__(
        self, terms: TermSource, longest: float = np.inf, halvings: int = HALVINGS
    ) -> None:
        self.terms, self.longest, self._halvings = terms, longest, halvings
        spans = [np.arange(source.start, source.start + source.size) for source in terms.sources]
        self._source_terms = np.concatenate([np.zeros(0, int), *spans])
        self._counts = [len(span) for span in spans]
        self._starts = np.cumsum(self._counts) - self._counts
        self._recent_sizes = np.zeros(len(spans))
        self._next_width = np.inf

    def __call__(self, times: Array) -> Array:
        return self.terms(times)

    def expand(self, origin: float, end: float, order: int) -> DataSeries | None:
        limit = self._before_knot(origin, end)
        if any(first < (origin + limit) / 2 < last for first, last in self.terms.rough):
            return None
        at_knot, at_kink = limit != end, False
        series = np.zeros((order + 1, self.terms.count))
        if len(self._source_terms):
            if (fitted := self._fit(origin, limit)) is None:
                return None
            at_knot = at_knot and fitted.end == limit
            at_kink, limit = fitted.ends_at_kink, fitted.end
            series[:NODES, self._source_terms] = fitted.coefficients[: order + 1]
        series[0, 0] = 1.0
        series[:2, 1] = origin - self.terms.origin, limit - origin
        series = fill_products(series, self.terms.products)
        return DataSeries(origin, limit, series, at_kink or at_knot, at_knot)

    def _before_knot(self, origin: float, end: float) -> float:
        """Return the first knot on the way from the origin to the end, or else the end."""
        knots, nearness = self.terms.knots, 1e-12 * abs(end - origin)
        if end > origin:
            index = np.searchsorted(knots, origin + nearness, side="right")
            return min(end, knots[index]) if index < len(knots) else end
        index = np.searchsorted(knots, origin - nearness, side="left") - 1
        return max(end, knots[index]) if index >= 0 else end

    def _sources(self, times: Array) -> Array:
        return self.terms.leaves(times)[:, self._source_terms]

    def _fit(self, origin: float, end: float) -> DataSeries | None:
        """Interpolate the sources, halving the interval until they are resolved on it."""
        width = min(self._next_width, self.longest)
        if abs(end - origin) > 1.01 * width:
            end = origin + np.copysign(width, end - origin)
        unresolved = None
        for _ in range(self._halvings):
            times = origin + PROBES * (end - origin)
            values = self._sources(times)
            sizes = np.maximum.reduceat(np.abs(values).max(axis=0), self._starts)
            # Where a source passes through zero, its rounding errors keep their size.
            size = np.repeat(np.maximum(sizes, 1e-2 * self._recent_sizes), self._counts)
            coefficients, at_ends = chebyshev.interpolate((times - origin) / (end - origin), values)
            significant = np.flatnonzero((np.abs(coefficients) > RESOLVED * size).any(axis=1))
            degree = int(significant.max(initial=0))
            ends_agree = np.all(np.abs(at_ends - values[NODES:]) <= EXTRAPOLATED * size)
            if degree < NODES - 1 and ends_agree:
                self._recent_sizes = np.maximum(sizes, self._recent_sizes / 2)
                self._next_width = abs(end - origin) * growth(degree)
                fitted = DataSeries(origin, end, chebyshev.in_powers(coefficients[: degree + 1]))
                if unresolved is not None and degree <= KINK_DEGREE:
                    return self._up_to_kink(fitted, unresolved, size)
                return fitted
            unresolved, end = end, (origin + end) / 2
            if end == origin:
                break
        return None

    def _up_to_kink(self, fitted: DataSeries, fails: float, size: Array) -> DataSeries:
        """Extend an interpolant to just beyond the last time at which it is true."""
        holds = fitted.end
        for _ in range(KINK_BISECTIONS):
            middle = np.array([(holds + fails) / 2])
            if (np.abs(fitted(middle) - self._sources(middle)) <= EXTRAPOLATED * size).all():
                holds = middle[0]
            else:
                fails = middle[0]
        stretch = ((fails - fitted.origin) / fitted.width) ** np.arange(NODES)
        coefficients = fitted.coefficients * stretch[:, None]
        return DataSeries(fitted.origin, fails, coefficients, ends_at_kink=True)


def fill_products(series: Array, products: list[tuple[Array, Array, Array]]) -> Array:
    """Fill in the series of the terms that are products, and drop the orders that stay empty."""
    for term, left, right in products:
        factor = series[:, right]
        for k in np.flatnonzero(series[:, left].any(axis=1)):
            series[k:, term] += series[k, left] * factor[: len(series) - k]
    return series[: np.flatnonzero(series.any(axis=1))[-1] + 1]


def growth(degree: int) -> float:
    """Return how much longer the next interval may be, after one that needed this degree."""
    if degree <= KINK_DEGREE:
        return np.inf
    return 1.2 if degree > HIGH_DEGREE else 2.0
