"""What the exponential and the log-determinant cone share: both are u ≤ v·log det(W / v).

W has the order n, which is 1 for the exponential cone. The dual cone holds the (−a, q, Z) with

    h = q + a·n + a·log det(Z / a) ≥ 0,

and its barrier is −n·log h − n·log a − log det Z. With these weights a block counts as n
exponential cones; with weights of one, iterates would jam against h = 0.
"""

from functools import cache

import numpy as np
from scipy.optimize import fsolve

from cvxpy_tv.conic.arrays import Array

# Newton's method for the conjugate point has converged to rounding after this many steps.
CONJUGATE_STEPS = 5


def mirror(n: int, count: int) -> Array:
    return np.broadcast_to([[float(n), -1.0], [-1.0, 0.0]], (count, 2, 2))


@cache
def centre(n: int) -> tuple[float, float, float]:
    """Return u, v and w such that (u, v, w·I) is minus the barrier's gradient at itself."""

    def excess(logs: Array) -> list[float]:
        (a, v, w), level = np.exp(logs), n * (logs[2] - logs[0])
        return [w * w - a * v - 1, a - v * level - n / a, v * (v + a * n + a * level) - n]

    a, v, w = np.exp(fsolve(excess, np.zeros(3)))
    return -a, v, w


def conjugate(u: Array, v: Array, level: Array, n: int) -> tuple[Array, Array, Array]:
    """Return −a, q and the factor k with Z = k·W⁻¹, where `level` is log det(W / v).

    With y = 1 / (a·v), they follow from n·y + n·log(1 + y) = level − u / v.
    """
    room, y = (level - u / v) / n, np.zeros_like(u)
    for _ in range(CONJUGATE_STEPS):
        y += (room - y - np.log1p(y)) / (1 + 1 / (1 + y))
    a = 1 / (v * y)
    return -a, n / v - a * (n + n * np.log1p(y) - level), 1 + 1 / y
