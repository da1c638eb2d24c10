"""The certificate: how far a point is from optimal.

Infeasibilities are taken row by row and block by block, each relative to its own size, which
`sizes.py` explains. A matrix is first divided on both sides by the roots of its diagonal sizes. So
the residual is the same in every scaling of the form, but for rounding.

The gap bounds the error of the value. To first order that error is at most

    |⟨X, Z⟩| + |λᵀ(A(X) − b)| + Σ over blocks of  λ⁻(Z)·tr X + λ⁻(X)·tr Z,

where λ⁻ is the size of the most negative eigenvalue. It is relative to the user's value, however
large the terms that cancel in that value; only what their rounding explains is forgiven.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .cones import Partition
from .form import ScaledForm
from .sizes import CANCELLING, EquationSizes, Sizes

EPSILON = np.finfo(float).eps
# A sum of many terms, or an eigenvalue, is computed to about this share of their magnitudes.
ROUNDING = 4e-15
# If that is more than this share of the value, the value is not known well enough to be optimal.
MOST_FORGIVEN = 1e-3
# A Cholesky factorization needs about this relative room to succeed on a singular matrix.
CHOLESKY_ROOM = 1e-13
# Batches hold about this many entries of Z, which keeps them in the cache.
BATCH_ENTRIES = 300_000


@dataclass(frozen=True)
class Certificate:
    """The user's objective and the largest relative error, for each point of a batch.

    The objective is in the user's units, and negated if it is a maximum.
    The `rough` error takes the gap relative to the terms of the value, as solvers do.
    """

    value: Array
    residual: Array
    rough: Array


def batches(form: ScaledForm, count: int, terms_only: bool = False) -> list[slice]:
    """Split `count` points into batches that fit the cache, with their Z or with only θ."""
    of_point = max(form.cones.size, form.entry_count if form.moving else 0)
    size = max(1, BATCH_ENTRIES // max(0 if terms_only else of_point, len(form.offset)))
    return [slice(start, start + size) for start in range(0, count, size)]


class Residuals:
    """The residuals of a batch of points in the equations A(X) = b and Z·X = 0.

    The sizes of entries are kept on the support, in the coordinates of rotated cones.
    """

    def __init__(self, form: ScaledForm, theta: Array, partition: Partition, points: Array) -> None:
        self.form, self.partition, self.points = form, partition, points
        cones, data = form.cones, form.data(theta)
        self._x, y = partition.supported(points), points[:, : form.m]
        self.sizes = sizes = Sizes(form, data, self._x, y)
        self.x_gauge = cones.gauge(sizes.x + sizes.x_floors)
        self.z_gauge = cones.gauge(sizes.columns.total, dual=True)

        excess = form.apply(theta, self._x) - data.b
        self.primal = (np.abs(excess) / sizes.rows.total).max(axis=1)
        self.z = form.slack(theta, points, data.c)
        defect, inner = partition.defect(points, self.z)
        self.defect = defect / cones.block_norms(sizes.columns.total)

        dual, missed = np.vecdot(data.b, y), np.vecdot(y, excess)
        objective = -dual if form.dual_reading else dual + missed + inner
        self.value = (objective + theta @ form.offset) * form.value_unit
        natural_size = np.abs(objective) + np.vecdot(self.x_gauge, self.z_gauge * cones.diagonal)
        self.value_size = np.minimum((1 + np.abs(self.value)) / form.value_unit, natural_size)
        self.gap = np.abs(inner) + np.abs(missed)
        self.data_terms = np.vecdot(sizes.rows.constants, np.abs(y))
        self.data_terms += np.vecdot(sizes.columns.constants, sizes.x)
        self.all_terms = self.data_terms + np.vecdot(sizes.columns.terms, sizes.x)
        self._objective = np.abs(objective)

    def equations(self) -> Array:
        """Return the largest relative error that a step answers for.

        It ignores the signs of eigenvalues, and is lenient where the value is a small difference
        of large terms; there the corrector supplies the last digits.
        """
        return _worst(self.primal, self.defect.max(axis=1), self._lenient(self.gap))

    def certificate(self, tol: float) -> Certificate:
        """Complete the residuals by X ∈ K and Z ∈ K*, and by what those add to the gap."""
        form, cones = self.form, self.form.cones
        outside = self.partition.shortfall(self.points, self.x_gauge).clip(0)
        x_trace = cones.traces(self.z_gauge * self.sizes.x)
        normalized = cones.divided(self.z, self.z_gauge)
        dual = cones.shortfall(normalized, self._affordable(x_trace, tol)).clip(0)

        error = self.gap + np.vecdot((dual - ROUNDING).clip(0), x_trace)
        if outside.any():
            z_size = cones.entry_sizes(np.abs(form.layout.rotated(self.z[:, cones.support])))
            error += np.vecdot((outside - ROUNDING).clip(0), cones.traces(self.x_gauge * z_size))
        unseen, unseen_gap = self._lost_in_rotation()
        of_x = _worst(self.primal, outside.max(axis=1)) * self._drowning(self.sizes.rows)
        infeasibility = _worst(of_x, dual.max(axis=1) * self._drowning(self.sizes.columns), unseen)
        gap = (self._without_rounding(error).clip(0) + unseen_gap) / self.value_size
        return Certificate(
            self.value, _worst(infeasibility, gap), _worst(infeasibility, self._lenient(error))
        )

    def _drowning(self, equations: EquationSizes) -> Array:
        """Return the factor on the errors of a point so large that it drowns every constant.

        Such a point may solve only the homogeneous equations, of a problem without a solution.
        """
        visibility = np.fmax(equations.visibility, self._objective / self.all_terms)
        factor = (CANCELLING / visibility).clip(1, 1 / CANCELLING)
        return np.where(equations.constants.any(axis=1), factor, 1.0)

    def _lost_in_rotation(self) -> tuple[Array, Array]:
        """Return the infeasibility and the gap that rounding may hide in rotated cones.

        They are stored as p ± q, which keeps the smaller of the two only to the larger's rounding.
        """
        heads = self.form.layout.blocks.rotated_heads
        if not len(heads):
            return np.zeros(len(self.z)), np.zeros(len(self.z))
        x, z = np.abs(self._x[:, heads]), np.abs(self.z[:, heads])
        relative = [
            (v / np.minimum(gauge[:, heads], gauge[:, heads + 1])).max(axis=1)
            for v, gauge in ((x, self.x_gauge), (z, self.z_gauge))
        ]
        return EPSILON * np.maximum(*relative), EPSILON * np.vecdot(x, z)

    def _lenient(self, error: Array) -> Array:
        return error / (self.value_size + CANCELLING * self.data_terms)

    def _without_rounding(self, error: Array) -> Array:
        """Forgive what rounding explains; but where that blurs the value, it is the error."""
        rounding = ROUNDING * self.all_terms
        is_blurred = rounding > MOST_FORGIVEN * self.value_size
        return error + np.where(is_blurred, rounding, -rounding)

    def _affordable(self, x_trace: Array, tol: float) -> Array:
        """Return the shortfall of Z that is tried by a Cholesky factor, in place of an eigenvalue.

        On a path an eigenvalue of Z falls short by about ‖Z·G‖. That is claimed only if it passes.
        """
        expected = 2 * self.defect + CHOLESKY_ROOM
        expected = np.where(expected < tol, expected, CHOLESKY_ROOM)
        unspent = (tol * self.value_size - self.gap).clip(0) / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.fmin(unspent / np.vecdot(expected, x_trace), 1)
        return expected * share[:, None]


def _worst(*errors: Array) -> Array:
    worst = np.maximum.reduce(errors)
    return np.where(np.isnan(worst), np.inf, worst)


def certify(
    form: ScaledForm, theta: Array, partition: Partition, points: Array, tol: float
) -> Certificate:
    """Judge each point against the data of its own θ."""
    value = np.full(len(points), np.nan)
    residual, rough = np.full((2, len(points)), np.inf)
    finite = np.flatnonzero(np.isfinite(points).all(axis=1))
    for batch in batches(form, len(finite)):
        chosen = finite[batch]
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            found = Residuals(form, theta[chosen], partition, points[chosen]).certificate(tol)
            value[chosen], residual[chosen], rough[chosen] = vars(found).values()
    return Certificate(value, residual, rough)
