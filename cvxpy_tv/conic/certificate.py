"""The proof of optimality: relative primal infeasibility, dual infeasibility and gap.

Each error is measured in the equilibrated problem, row by row and block by block, so that a large
entry elsewhere hides nothing. Where the user's own units are stricter they decide, up to a factor
of 1 / FLOOR beyond which rounding would.
"""

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .cones import Partition
from .form import Form

FLOOR = 1e-3
# A Cholesky factorisation needs about this relative room to succeed on a singular matrix.
ROUNDING = 1e-13
# Batches hold about this many entries of Z, which keeps them in the cache.
BATCH_ENTRIES = 100_000


@dataclass(frozen=True)
class Verdict:
    """Per point: the user's objective, as a minimum in the user's units; the largest error."""

    value: Array
    residual: Array


def batches(form: Form, count: int, terms_only: bool = False) -> list[slice]:
    size = max(1, BATCH_ENTRIES // max(0 if terms_only else form.cones.size, len(form.offset)))
    return [slice(start, start + size) for start in range(0, count, size)]


class Errors:
    """The errors of a batch of points in the equations A(X) = b and Z·X = 0."""

    def __init__(self, form: Form, theta: Array, partition: Partition, points: Array) -> None:
        self.form, self.partition, self.points = form, partition, points
        data = form.data(theta)
        y, b = points[:, : form.m], np.abs(data.b)
        excess = form.apply(theta, partition.supported(points)) - data.b
        self.b_size = 1 + (b / form.row_unit).max(axis=1, initial=0.0, keepdims=True)
        row_size = b + (form.row_unit * self.b_size).clip(FLOOR, 1)
        self.primal = (np.abs(excess) / row_size).max(axis=1, initial=0.0)

        c = form.cones.block_norms(data.c)
        c_size = 1 + (c / form.block_span).max(axis=1, keepdims=True)
        self.block_size = c + (form.block_unit * c_size).clip(FLOOR, 1)
        self.z = form.slack(theta, points, data.c)
        self.defect, inner = partition.defect(points, self.z)

        dual, missed = np.vecdot(data.b, y), np.vecdot(y, excess)
        objective = -dual if form.dual_reading else dual + missed + inner
        self.value = (objective + data.theta @ form.offset) * form.value_unit
        own = 1 + np.abs(objective)
        value_size = np.clip((1 + np.abs(self.value)) / form.value_unit, FLOOR * own, own)
        self.gap = (np.abs(inner) + np.abs(missed)) / value_size

    def equations(self) -> Array:
        """The largest relative error that ignores the signs of eigenvalues."""
        stationary = (self.defect / self.block_size).max(axis=1)
        return _worst(self.primal, stationary, self.gap)

    def verdict(self, tol: float) -> Verdict:
        """Adds X ∈ K and Z ∈ K*. An eigenvalue of Z can fall short by about ‖Z·G‖ on a path."""
        form = self.form
        slack = 2 * self.defect + ROUNDING * self.block_size
        slack = np.where(slack < tol * self.block_size, slack, ROUNDING * self.block_size)
        dual = (form.cones.shortfall(self.z, slack) / self.block_size).max(axis=1)
        x_unit = (self.b_size / (form.block_span * form.value_unit)).clip(FLOOR, 1)
        outside = (self.partition.shortfall(self.points) / x_unit).max(axis=1)
        return Verdict(self.value, _worst(self.primal, outside, dual, self.gap))


def _worst(*errors: Array) -> Array:
    worst = np.maximum.reduce(errors)
    return np.where(np.isnan(worst), np.inf, worst)


def certify(form: Form, theta: Array, partition: Partition, points: Array, tol: float) -> Verdict:
    """Judge each point against the data of its own θ."""
    value, residual = np.full(len(points), np.nan), np.full(len(points), np.inf)
    finite = np.flatnonzero(np.isfinite(points).all(axis=1))
    for batch in batches(form, len(finite)):
        chosen = finite[batch]
        verdict = Errors(form, theta[chosen], partition, points[chosen]).verdict(tol)
        value[chosen], residual[chosen] = verdict.value, verdict.residual
    return Verdict(value, residual)
