"""The certificate: how far a point is from optimal, and a ray from proving that none exists.

Infeasibilities are taken row by row and block by block, so that a large entry elsewhere hides
nothing. Each is relative to its own data plus a *floor*: 1 in the scaled problem or, if that is
smaller, the user's own 1 plus the size of the terms that meet there. So a poor scaling cannot hide
an error either.

The gap bounds the error of the value. To first order that error is at most

    |⟨X, Z⟩| + |λᵀ(A(X) − b)| + Σ over blocks of  λ⁻(Z)·tr X + λ⁻(X)·tr Z,

where λ⁻ is the size of the most negative eigenvalue. It is relative to the user's value, however
large the terms that cancel in that value; only what their rounding explains is forgiven.
"""

from dataclasses import dataclass

import numpy as np

from .arrays import Array, largest
from .cones import Partition
from .form import ScaledForm, Snapshot
from .outcome import INFEASIBLE, SolverAnswer, kind

# Terms that cancel in a row or block add this share of their size to its floor. At the default
# tolerance that leaves room for a few thousand rounding errors.
CANCELLING = 1e-4
# A sum of many terms is computed to about this share of their magnitudes.
SUM_ROUNDING = 4e-15
# If that is more than this share of the value, the value is not known well enough to be optimal.
MOST_FORGIVEN = 1e-3
# An eigenvalue is computed to about this share of its matrix's largest entry.
EIGENVALUE_ROUNDING = 2e-15
# A Cholesky factorization needs about this relative room to succeed on a singular matrix.
CHOLESKY_ROOM = 1e-13
# Batches hold about this many entries of Z, which keeps them in the cache.
BATCH_ENTRIES = 100_000


@dataclass(frozen=True)
class Certificate:
    """A certificate holds, for each point, the user's objective and the largest relative error.

    The objective is in the user's units, and negated if it is a maximum.
    The `rough` error takes the gap relative to the terms of the value, as solvers do.
    A value `is_blurred` if the rounding of those terms may exceed the tolerance.
    """

    value: Array
    residual: Array
    rough: Array
    is_blurred: Array


def batches(form: ScaledForm, count: int, terms_only: bool = False) -> list[slice]:
    """Split `count` points into batches that fit the cache, with their Z or with only θ."""
    entries = max(0 if terms_only else form.cones.size, len(form.offset))
    size = max(1, BATCH_ENTRIES // entries)
    return [slice(start, start + size) for start in range(0, count, size)]


def floor(users_unit: Array, terms: Array) -> Array:
    """Return the size below which errors count absolutely, from the terms that meet there."""
    return np.minimum(users_unit + terms, 1) + CANCELLING * terms


class Residuals:
    """The residuals of a batch of points in the equations A(X) = b and Z·X = 0."""

    def __init__(self, form: ScaledForm, theta: Array, partition: Partition, points: Array) -> None:
        self.form, self.theta, self.partition, self.points = form, theta, partition, points
        data, y, x = form.data(theta), points[:, : form.m], partition.supported(points)
        excess = form.apply(theta, x) - data.b
        b_size, weights = np.abs(data.b), np.abs(theta)
        c_size, self.x_size = form.cones.block_norms(data.c), form.cones.block_norms(x)
        row_size = b_size + floor(form.row_unit, form.couplings.image(weights, self.x_size))
        self.primal = (np.abs(excess) / row_size).max(axis=1)

        self.z_terms = form.couplings.adjoint(weights, np.abs(y))
        self.block_size = c_size + floor(form.z_unit, self.z_terms)
        self.z_terms += c_size
        self.z = form.slack(theta, points, data.c)
        self.defect, inner = partition.defect(points, self.z)

        dual, missed = np.vecdot(data.b, y), np.vecdot(y, excess)
        objective = -dual if form.dual_reading else dual + missed + inner
        self.value = (objective + theta @ form.offset) * form.value_unit
        users_size = (1 + np.abs(self.value)) / form.value_unit
        self.value_size = np.minimum(users_size, 1 + np.abs(objective))
        self.gap = np.abs(inner) + np.abs(missed)
        self.dual_terms = np.vecdot(b_size, np.abs(y))
        self.primal_terms = np.vecdot(c_size, self.x_size)

    def equations(self) -> Array:
        """Return the largest relative error that a step answers for.

        It ignores the signs of eigenvalues, and is lenient where the value is a small difference
        of large terms; there the corrector supplies the last digits.
        """
        stationary = (self.defect / self.block_size).max(axis=1)
        return _worst(self.primal, stationary, self.gap / self._lenient_value_size())

    def certificate(self, tol: float) -> Certificate:
        """Complete the residuals by X ∈ K and Z ∈ K*, and by what those add to the gap."""
        form = self.form
        x_shortfall = self.partition.shortfall(self.points).clip(0)
        outside = (x_shortfall / floor(form.x_unit, self.x_size)).max(axis=1)
        trace = self.partition.traces(self.points)
        z_shortfall = form.cones.shortfall(self.z, self._affordable(trace, tol)).clip(0)
        dual = (z_shortfall / self.block_size).max(axis=1)

        rounding = EIGENVALUE_ROUNDING * form.cones.has_eigenvalues
        beyond_rounding = (z_shortfall - rounding * self.z_terms).clip(0)
        error = self.gap + np.vecdot(beyond_rounding, trace)
        if x_shortfall.any():
            beyond_rounding = (x_shortfall - rounding * self.x_size).clip(0)
            error += np.vecdot(beyond_rounding, form.cones.traces(self.z))
        infeasibility = _worst(self.primal, outside, dual)
        rough = _worst(infeasibility, error / self._lenient_value_size())
        by_norms = SUM_ROUNDING * (np.vecdot(self.z_terms, trace) + self.dual_terms)
        gap = self._without_rounding(error, by_norms, tol) / self.value_size
        is_blurred = by_norms > tol * self.value_size
        return Certificate(self.value, _worst(infeasibility, gap), rough, is_blurred)

    def _lenient_value_size(self) -> Array:
        return self.value_size + CANCELLING * (self.dual_terms + self.primal_terms)

    def _without_rounding(self, error: Array, by_norms: Array, tol: float) -> Array:
        """Forgive what rounding explains; but where that blurs the value, it is the error."""
        blur = MOST_FORGIVEN * self.value_size
        # The terms are summed entry by entry only if their norms leave a doubt.
        if (doubtful := (error > tol * self.value_size) | (by_norms > blur)).any():
            rounding, own = SUM_ROUNDING * self._cancelling_terms(doubtful), error[doubtful]
            error = error.copy()
            error[doubtful] = np.where(rounding > blur[doubtful], own + rounding, own - rounding)
        return error

    def _affordable(self, trace: Array, tol: float) -> Array:
        """Return the shortfall of Z that is tried by a Cholesky factor, in place of an eigenvalue.

        On a path an eigenvalue of Z falls short by about ‖Z·G‖. That is claimed only if it passes.
        """
        room = CHOLESKY_ROOM * self.block_size
        expected = 2 * self.defect + room
        expected = np.where(expected < tol * self.block_size, expected, room)
        unspent = (tol * self.value_size - self.gap).clip(0) / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.fmin(unspent / np.vecdot(expected, trace), 1)
        return expected * share[:, None]

    def _cancelling_terms(self, chosen: Array) -> Array:
        """Return the sum of the magnitudes of the terms of ⟨C, X⟩, λᵀA(X) and bᵀλ."""
        form, theta, points = self.form, self.theta[chosen], self.points[chosen]
        x = np.abs(self.partition.x(points))
        in_rows = form.apply_magnitudes(theta, x[:, form.cones.support])
        in_cost = np.vecdot(np.abs(form.data(theta).c), x)
        return in_cost + np.vecdot(in_rows, np.abs(points[:, : form.m])) + self.dual_terms[chosen]


def _worst(*errors: Array) -> Array:
    worst = np.maximum.reduce(errors)
    return np.where(np.isnan(worst), np.inf, worst)


def certify(
    form: ScaledForm, theta: Array, partition: Partition, points: Array, tol: float
) -> Certificate:
    """Judge each point against the data of its own θ."""
    value = np.full(len(points), np.nan)
    residual, rough = np.full((2, len(points)), np.inf)
    is_blurred = np.zeros(len(points), bool)
    finite = np.flatnonzero(np.isfinite(points).all(axis=1))
    for batch in batches(form, len(finite)):
        chosen = finite[batch]
        found = Residuals(form, theta[chosen], partition, points[chosen]).certificate(tol)
        value[chosen], residual[chosen], rough[chosen] = found.value, found.residual, found.rough
        is_blurred[chosen] = found.is_blurred
    return Certificate(value, residual, rough, is_blurred)


def ray_error(problem: Snapshot, ray: SolverAnswer) -> float:
    """Return the error e of a Farkas ray: it proves that no solution is within 1/e times the data.

    For infeasibility the ray is y, with bᵀy > 0 and −A*(y) in the dual cone. For unboundedness it
    is x in the cone, with ⟨C, x⟩ < 0 and A(x) = 0.
    """
    assert ray.x is not None and ray.y is not None
    if not (np.isfinite(ray.x).all() and np.isfinite(ray.y).all()):
        return np.inf
    cones = problem.cones
    if kind(ray.status) == INFEASIBLE:
        data, direction = problem.b, ray.y
        no_slack = np.zeros((1, cones.count))
        violation = cones.shortfall(-problem.adjoint(ray.y)[None], no_slack).max()
    else:
        data, direction = -problem.c, ray.x
        partition, point = cones.whole(ray.y, ray.x)
        violation = max(largest(problem.apply(ray.x)), partition.shortfall(point[None]).max())
    gain = data @ direction - SUM_ROUNDING * np.abs(data) @ np.abs(direction)
    return float(max(violation, 0) * (1 + largest(data)) / gain) if gain > 0 else np.inf
