"""A vector power series as a rational function with one scalar denominator (Padé).

The denominator absorbs the singularities nearest to the origin, which are what limits the step of
the plain series.
"""

import numpy as np
from scipy.linalg import lapack

from cvxpy_tv.conic.arrays import Array

# Steps that are tried, as multiples of the plain series' own.
TRIED = np.concatenate((np.linspace(0.1, 0.9, 5), 1.06 ** np.arange(48)))
# Where the denominator falls below this, the numerator has lost too many digits to cancellation.
SMALLEST_DENOMINATOR = 1e-4


def powers(steps: Array, count: int) -> Array:
    return steps[:, None] ** np.arange(count)


def denominator(tail: Array) -> tuple[Array, float]:
    """q, with q₀ = 1, that makes the last orders of q·series least; and their size.

    `tail` holds the coefficients from order 1 on. Short vectors make up for it with more orders.
    """
    order, length = tail.shape
    equations = min(-(-2 * order // length), order // 2)
    degree = order - equations
    windows = [tail[last - degree : last + 1][::-1] for last in range(degree, order)]
    system = np.hstack(windows)
    sizes = np.sqrt(np.vecdot(system[1:], system[1:])) + np.finfo(float).tiny
    # A ridge at the level of rounding keeps q small where the series has few directions.
    design = np.hstack((system[1:] / sizes[:, None], 1e-13 * np.eye(degree)))
    target = np.concatenate((-system[0], np.zeros(degree)))
    q = np.concatenate(([1.0], lapack.dgels(design.T, target)[1][:degree] / sizes))
    return q, float(np.abs(q @ system).max())


def longest_step(series: Array, weights: Array, error: float, limit: float) -> tuple[Array, float]:
    """A denominator, and the step up to `limit` over which the weighted error stays in bounds."""
    order = len(series) - 1
    last = np.abs(series[-2:] * weights).max(axis=1) + np.finfo(float).tiny
    plain = float(((error / last) ** (1 / np.array([order - 1, order]))).min())
    if plain >= limit:
        return np.ones(1), limit
    q, remainder = denominator(series[1:] * weights * plain ** np.arange(1, order + 1)[:, None])
    tried = np.minimum(TRIED, limit / plain)
    value = powers(tried, len(q)) @ q
    holds = (value > SMALLEST_DENOMINATOR) & (remainder * tried**order <= error * value)
    stretch = tried[np.logical_and.accumulate(holds)].max(initial=0.0)
    if stretch <= 1:
        return np.ones(1), plain
    return q / plain ** np.arange(len(q)), limit if stretch >= limit / plain else stretch * plain


def numerator(series: Array, q: Array) -> Array:
    """q·series, to the order of the series."""
    if len(q) == 1:
        return series
    lag = np.subtract.outer(np.arange(len(series)), np.arange(len(series)))
    return np.where((lag >= 0) & (lag < len(q)), q[lag.clip(0, len(q) - 1)], 0) @ series
