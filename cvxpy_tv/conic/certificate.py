"""The proof of optimality: relative primal infeasibility, dual infeasibility and gap.

Errors are taken row by row and block by block, so that a large entry elsewhere hides nothing. Each
is relative to its own data plus a unit: that of the equilibrated problem or, if it is smaller, the
user's unit 1 plus the size of the terms that meet there. So a poor equilibration cannot hide an
error either.
"""

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .cones import Partition
from .form import ScaledForm

# Terms that cancel are granted this share of their size, which at the default tolerance leaves a
# few thousand rounding errors.
CANCELLING = 1e-4
# A Cholesky factorisation needs about this relative room to succeed on a singular matrix.
CHOLESKY_ROOM = 1e-13
# Batches hold about this many entries of Z, which keeps them in the cache.
BATCH_ENTRIES = 100_000


@dataclass(frozen=True)
class Certificate:
    """A certificate holds, for each point, the user's objective and the largest relative error.

    The objective is in the user's units, and negated if it is a maximum.
    """

    value: Array
    residual: Array


def batches(form: ScaledForm, count: int, terms_only: bool = False) -> list[slice]:
    """Split `count` points into batches that fit the cache, with their Z or with only θ."""
    size = max(1, BATCH_ENTRIES // max(0 if terms_only else form.cones.size, len(form.offset)))
    return [slice(start, start + size) for start in range(0, count, size)]


def unit(users: Array, terms: Array) -> Array:
    return np.minimum(users + terms, 1) + CANCELLING * terms


class Residuals:
    """The residuals of a batch of points in the equations A(X) = b and Z·X = 0."""

    def __init__(self, form: ScaledForm, theta: Array, partition: Partition, points: Array) -> None:
        self.form, self.partition, self.points = form, partition, points
        data, y, x = form.data(theta), points[:, : form.m], partition.supported(points)
        excess, b, weights = form.apply(theta, x) - data.b, np.abs(data.b), np.abs(theta)
        c, self.x_size = form.cones.block_norms(data.c), form.cones.block_norms(x)
        row_size = b + unit(form.row_unit, form.couplings.image(weights, self.x_size))
        self.primal = (np.abs(excess) / row_size).max(axis=1)

        self.block_size = c + unit(form.z_unit, form.couplings.adjoint(weights, np.abs(y)))
        self.z = form.slack(theta, points, data.c)
        self.defect, inner = partition.defect(points, self.z)

        dual, missed = np.vecdot(data.b, y), np.vecdot(y, excess)
        objective = -dual if form.dual_reading else dual + missed + inner
        self.value = (objective + theta @ form.offset) * form.value_unit
        value_size = np.minimum((1 + np.abs(self.value)) / form.value_unit, 1 + np.abs(objective))
        value_size += CANCELLING * (np.vecdot(b, np.abs(y)) + np.vecdot(c, self.x_size))
        self.gap = (np.abs(inner) + np.abs(missed)) / value_size

    def equations(self) -> Array:
        """The largest relative error that ignores the signs of eigenvalues."""
        stationary = (self.defect / self.block_size).max(axis=1)
        return _worst(self.primal, stationary, self.gap)

    def certificate(self, tol: float) -> Certificate:
        """Adds X ∈ K and Z ∈ K*. An eigenvalue of Z can fall short by about ‖Z·G‖ on a path."""
        form = self.form
        slack = 2 * self.defect + CHOLESKY_ROOM * self.block_size
        slack = np.where(slack < tol * self.block_size, slack, CHOLESKY_ROOM * self.block_size)
        dual = (form.cones.shortfall(self.z, slack) / self.block_size).max(axis=1)
        outside = (self.partition.shortfall(self.points) / unit(form.x_unit, self.x_size)).max(
            axis=1
        )
        return Certificate(self.value, _worst(self.primal, outside, dual, self.gap))


def _worst(*errors: Array) -> Array:
    worst = np.maximum.reduce(errors)
    return np.where(np.isnan(worst), np.inf, worst)


def certify(
    form: ScaledForm, theta: Array, partition: Partition, points: Array, tol: float
) -> Certificate:
    """Judge each point against the data of its own θ."""
    value, residual = np.full(len(points), np.nan), np.full(len(points), np.inf)
    finite = np.flatnonzero(np.isfinite(points).all(axis=1))
    for batch in batches(form, len(finite)):
        chosen = finite[batch]
        verdict = Residuals(form, theta[chosen], partition, points[chosen]).certificate(tol)
        value[chosen], residual[chosen] = verdict.value, verdict.residual
    return Certificate(value, residual)
