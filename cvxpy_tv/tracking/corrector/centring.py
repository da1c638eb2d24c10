"""Recentring: Newton's method on the barrier of an optimal face that holds more than one point."""

from collections.abc import Callable

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones import NOISE, Partition

from .linearization import Linearization
from .null_space import NullDirections

# Recentring stops at this Newton decrement, within which no margin is off by a factor of two.
CENTRED = 0.4
# It also stops after this many steps, or after one that changes the decrement by less than a share.
CENTRING_STEPS, STAGNANT = 12, 0.02
# The line search tries these fractions of the way to the boundary.
LENGTHS = np.concatenate((np.geomspace(1e-6, 0.5, 30), 1 - np.geomspace(0.4, 1e-3, 12)))


def centred(
    linearization: Linearization, linearize: Callable[[Partition, Array], Linearization | None]
) -> Linearization | None:
    """Return the linearization at a point near the centre; the given one if it is near already.

    Return None if `linearize` gives up on the way.
    """
    last = np.inf
    for _ in range(CENTRING_STEPS):
        both = linearization.null_space.primal, linearization.null_space.dual
        off_centre = [side if side and side.decrement > CENTRED else None for side in both]
        decrement = sum(side.decrement for side in off_centre if side)
        if not decrement or abs(decrement - last) < STAGNANT * decrement:
            break
        last = decrement
        point = centring_step(linearization, *off_centre)
        if (moved := linearize(linearization.partition, point)) is None:
            return None
        linearization = moved
    return linearization


def centring_step(
    linearization: Linearization, primal: NullDirections | None, dual: NullDirections | None
) -> Array:
    """Return the point after one damped Newton step on the barriers of the given sides."""
    problem = linearization.problem
    identity = problem.cones.identity()
    dy, ds = np.zeros(linearization.m), np.zeros(linearization.columns[-1].stop)
    if primal:
        slope = identity @ linearization.lift(primal.step) / primal.size
        ds = primal.step * best_length(linearization.primal_spectrum(primal.step), slope)
    if dual:
        dz = -problem.adjoint(dual.step)
        dy = dual.step * best_length(linearization.dual_spectrum(dz), identity @ dz / dual.size)
    return linearization.point + linearization.along(dy, ds)


def best_length(spectrum: Array, slope: float) -> float:
    """Minimise the barrier along a line, from the move's eigenvalues and the trace's slope."""
    reach = 1 / max(-spectrum.min(), slope / len(spectrum), NOISE)
    lengths = reach * LENGTHS
    barrier = slope * lengths - np.log1p(lengths[:, None] * spectrum).sum(axis=1)
    return lengths[barrier.argmin()]
