"""A vector power series as a rational function with one scalar denominator q (Padé).

The denominator absorbs the singularities nearest to the origin, which are what limits the step of
the plain series. A series is an array with one coefficient vector a row, from order 0 on.
"""

import numpy as np
from scipy.linalg import lapack

from cvxpy_tv.conic.arrays import Array

# Steps that are tried, as multiples of the step that the plain series allows.
STRETCHES = np.concatenate((np.linspace(0.1, 0.9, 5), 1.06 ** np.arange(48)))
# Where the denominator falls below this, the numerator has lost too many digits to cancellation.
SMALLEST_DENOMINATOR = 1e-4
# A ridge at the level of rounding keeps q small where the series has few independent directions.
DENOMINATOR_RIDGE = 1e-13


def powers(steps: Array, count: int) -> Array:
    """Return the powers from 0 to count − 1 of each step, one step a row."""
    return steps[:, None] ** np.arange(count)


def denominator(tail: Array) -> tuple[Array, float]:
    """Fit the q with q₀ = 1 that makes the last orders of q·series least; also give their size.

    `tail` holds the coefficients from order 1 on. If they are short vectors, one order gives too
    few equations for q, and several orders are fitted at once.
    """
    order, length = tail.shape
    fitted_orders = min(-(-2 * order // length), order // 2)
    degree = order - fitted_orders
    system = np.hstack([tail[last - degree : last + 1][::-1] for last in range(degree, order)])
    sizes = np.sqrt(np.vecdot(system[1:], system[1:])) + np.finfo(float).tiny
    design = np.hstack((system[1:] / sizes[:, None], DENOMINATOR_RIDGE * np.eye(degree)))
    target = np.concatenate((-system[0], np.zeros(degree)))
    q = np.concatenate(([1.0], lapack.dgels(design.T, target)[1][:degree] / sizes))
    return q, float(np.abs(q @ system).max())


def longest_step(series: Array, weights: Array, error: float, limit: float) -> tuple[Array, float]:
    """Return a denominator, and an estimate of the step up to `limit` that keeps to `error`."""
    order = len(series) - 1
    last_terms = np.abs(series[-2:] * weights).max(axis=1) + np.finfo(float).tiny
    plain = float(((error / last_terms) ** (1 / np.array([order - 1, order]))).min())
    if plain >= limit:
        return np.ones(1), limit
    q, remainder = denominator(series[1:] * weights * plain ** np.arange(1, order + 1)[:, None])
    tried = np.minimum(STRETCHES, limit / plain)
    value = powers(tried, len(q)) @ q
    holds = (value > SMALLEST_DENOMINATOR) & (remainder * tried**order <= error * value)
    stretch = tried[np.logical_and.accumulate(holds)].max(initial=0.0)
    if stretch <= 1:
        return np.ones(1), plain
    step = limit if stretch >= limit / plain else stretch * plain
    return q / plain ** np.arange(len(q)), step


def numerator(series: Array, q: Array) -> Array:
    """Return the product q·series, to the order of the series."""
    if len(q) == 1:
        return series
    lag = np.subtract.outer(np.arange(len(series)), np.arange(len(series)))
    convolution = np.where((lag >= 0) & (lag < len(q)), q[lag.clip(0, len(q) - 1)], 0)
    return convolution @ series
