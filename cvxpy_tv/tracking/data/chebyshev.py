"""Chebyshev interpolation on [0, 1], and its conversion into a power series."""

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from cvxpy_tv.conic.arrays import Array

# Interpolation takes this many nodes: more would lose to the conversion into powers what they
# gain. Their number is even, so none falls on the round number in the middle of a step.
NODES = 14
# Where a function is sampled: the nodes, and then both ends, as seen from just inside.
PROBES = np.concatenate(((1 + chebyshev.chebpts1(NODES)) / 2, [1e-9, 1 - 1e-9]))
# Probes that rounding has moved by less than this count as exact.
PROBE_ROUNDING = 1e-14


def _basis_at(probes: Array) -> Array:
    return chebyshev.chebvander(2 * probes - 1, NODES - 1)


def _basis_in_powers() -> Array:
    table = np.zeros((NODES, NODES))
    for degree in range(NODES):
        basis = chebyshev.Chebyshev.basis(degree, domain=[0, 1])
        table[: degree + 1, degree] = basis.convert(kind=polynomial.Polynomial).coef
    return table


_TRANSFORM = np.linalg.inv(_basis_at(PROBES[:NODES]))
_AT_ENDS = _basis_at(PROBES[NODES:])
_IN_POWERS = _basis_in_powers()


def interpolate(probes: Array, values: Array) -> tuple[Array, Array]:
    """Return the Chebyshev coefficients through the nodes, and their values at the two ends.

    `probes` are where the values were really taken: far from t = 0, not quite at `PROBES`.
    """
    if np.abs(probes - PROBES).max() < PROBE_ROUNDING:
        coefficients = _TRANSFORM @ values[:NODES]
        return coefficients, _AT_ENDS @ coefficients
    basis = _basis_at(probes)
    coefficients = np.linalg.lstsq(basis[:NODES], values[:NODES])[0]
    return coefficients, basis[NODES:] @ coefficients


def in_powers(coefficients: Array) -> Array:
    """Convert leading Chebyshev coefficients to those of the powers from 0 to `NODES` − 1."""
    return _IN_POWERS[:, : len(coefficients)] @ coefficients
