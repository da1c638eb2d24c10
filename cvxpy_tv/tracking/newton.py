"""The algorithm of Bellon, Dressler, Kungurtsev, Mareček and Uschmajew (arXiv 2210.08387).

One Newton step per time on X = Y·Yᴴ, with all data at the new time:

    2·Z·ΔY − 2·A*(Δλ)·Y − Y·(μ − μᴴ) = −2·Z·Y
    A(ΔY·Yᴴ + Y·ΔYᴴ) = b − A(Y·Yᴴ)
    Yᴴ·ΔY = ΔYᴴ·Y

The system is solved exactly, with ΔY eliminated. Write Y = U·Σ, let W invert Z on the complement
of U, and put V = U − W·Z·U. Then ΔY = W·(A*(Δλ) − Z)·Y + V·a, which is horizontal if Σ·a is
Hermitian; the unknown is ΔS = a·Σ + Σ·aᴴ. Other cones take the Newton step of their own chart.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg as sla

from ..conic.arrays import Array, adjoint, consecutive, reals
from ..conic.certificate import Errors
from ..conic.cones import NOISE, Chart, OffFace, Partition, Rows
from ..conic.cones.factored import FactoredFace, compressed
from ..conic.cones.product import side_by_side
from ..conic.cones.schur import BlockRows
from ..conic.form import Snapshot
from ..conic.saddle import bordered
from .corrector import State
from .course import Course
from .segment import Method, Segment, Stepper

# A step that has shrunk below this fraction of its setting will not recover.
SHORTEST = 1e-10
# Singular values below this fraction of the largest belong to the null space.
NULL = 1e-12


@dataclass(frozen=True)
class Newton(Method):
    """The published algorithm: one Newton step in the horizontal space per time step.

    `step` is the first Δt. A step whose residual exceeds the tolerance is tried again with
    `shrink`·Δt, and an accepted one is followed by `grow`·Δt. With `adaptive=False` every step is
    Δt, and points report the residual that results.
    """

    step: float = 0.1
    shrink: float = 0.5
    grow: float = 1.5
    adaptive: bool = True

    def __post_init__(self) -> None:
        if not 0 < self.step < math.inf:
            raise ValueError(f"`step` must be positive and finite, not {self.step}.")
        if not 0 < self.shrink < 1:
            raise ValueError(f"`shrink` must lie strictly between 0 and 1, not {self.shrink}.")
        if not 1 <= self.grow < math.inf:
            raise ValueError(f"`grow` must be at least 1 and finite, not {self.grow}.")

    def _stepper(self, course: Course) -> Stepper:
        return NewtonStepper(course, self)


class Horizontal:
    """A semidefinite stack's share of the system: Nᵀ·Δλ − D·s = g, and x̂."""

    def __init__(self, face: FactoredFace, part: Array, z: Array, rows: Rows, M: Array) -> None:
        assert isinstance(rows, BlockRows)
        self.face, Z = face, face.stack.matrices(z)
        U, values = face.eigenbasis(part)
        self.U, self.values = U, values = U, np.maximum(values, NOISE)
        self.Y = U * np.sqrt(values)[:, None, :]
        lifted, excess = compressed(Z, U)
        self.W = np.linalg.inv(lifted) - excess
        self.V = V = U - self.W @ Z @ U
        rows.add_factored(M, np.sqrt(2) * self.Y, self.W)

        total = values[:, :, None] + values[:, None, :]
        self.to_a = np.sqrt(values)[:, None, :] / total
        local, owner, chosen, self.basis = face.coordinates()
        weight = reals(2 * values[:, :, None] / total, 2).repeat(face.stack.width, axis=-1)
        self.N = rows.columns(U, V, lambda P: local.pack(weight[:, None] * P), owner, chosen)
        reduced = adjoint(U) @ Z @ V
        units = self._core(np.eye(face.dimension))
        self.D = self.basis.pack(reals(2 * self.to_a * (reduced @ (self.to_a * units)), 3))
        self.g = self.basis.pack(reals(reduced, 3))
        pulled = (V - U) * values[:, None, :]
        self.x = face.stack.outer(pulled, U) + face.stack.outer(U, pulled)

    def _core(self, s: Array) -> Array:
        face = self.face
        flat = self.basis.unpack(s, face.size - face.middle).view(face.stack.dtype)
        return flat.reshape(*s.shape[:-1], face.stack.count, face.width, face.width)

    def parts(self, w: Array, s: Array) -> tuple[Array, Array]:
        """Y + ΔY; and the same step taken in G and S, where an eigenvalue can turn negative."""
        face, core = self.face, self._core(s)
        G = self.V + self.W @ face.stack.product_sum(w[None], self.U[None])
        Y = G * np.sqrt(self.values)[:, None, :] + self.V @ (self.to_a * core)
        linear = face.diagonal_part(G, self.values)
        face.factors(linear)[1][...] += core
        return face.diagonal_part(Y, np.ones(self.values.shape)), linear


class Plain:
    """Any other cone's share, with the curvature of the last point."""

    def __init__(self, chart: Chart, z: Array) -> None:
        self.chart, self.N = chart, chart.N
        self.D = np.zeros((chart.N.shape[1],) * 2)
        chart.begin(1, z[None])
        self.x, self.g = chart.predict(1, None)

    def parts(self, w: Array, s: Array) -> tuple[Array, Array]:
        part = self.chart.part + self.chart.complete(1, w, s)
        return part, part


def newton_step(problem: Snapshot, partition: Partition, point: Array, last_z: Array) -> Array:
    """The next point, and its twin in which eigenvalues can change sign."""
    m = partition.m
    z, M = problem.c - problem.adjoint(point[:m]), np.zeros((m, m))
    shares = [
        Horizontal(face, point[own], z[at], rows, M)
        if isinstance(face, FactoredFace)
        else Plain(face.chart(point[own], last_z[at], rows, M), z[at])
        for (face, own, at), rows in zip(partition.pieces, problem.rows, strict=True)
    ]
    K = bordered(M, side_by_side([share.N for share in shares]))
    columns = consecutive([len(share.g) for share in shares], m)
    for share, own in zip(shares, columns, strict=True):
        K[own, own] = -share.D
    x = partition.supported(point) + side_by_side([share.x for share in shares])
    solution = solve(K, np.concatenate([problem.b - problem.A @ x, *(s.g for s in shares)]))
    w, pieces = problem.At @ solution[:m], zip(shares, problem.cones.supports, columns, strict=True)
    parts = [share.parts(w[at], solution[own]) for share, at, own in pieces]
    y = point[:m] + solution[:m]
    return np.array([np.concatenate([y, *(pair[k] for pair in parts)]) for k in (0, 1)])


def solve(K: Array, rhs: Array) -> Array:
    lu, pivots, singular = sla.lapack.dgetrf(K)
    if singular or not sla.lapack.dgecon(lu, np.abs(K).sum(axis=0).max())[0] > NULL:
        return np.linalg.lstsq(K, rhs, rcond=NULL)[0]
    return sla.lapack.dgetrs(lu, pivots, rhs)[0]


class NewtonSegment(Segment):
    """Every time in it is one Newton step away from the origin."""

    def __init__(self, state: State, end: float, theta: Array) -> None:
        super().__init__(state, end)
        self.point, self.theta = state.point, theta
        self._last: tuple[float, Array, Array] | None = None

    def step(self, course: Course, t: float) -> tuple[Array, Array]:
        """θ and the result of `newton_step` at t."""
        if t == self.origin:
            return self.theta, np.array([self.point, self.point])
        if self._last is not None and self._last[0] == t:
            return self._last[1:]
        problem, form = course.at(t), course.form
        last_z = form.slack(self.theta[None], self.point[None])[0]
        course.work.factorizations += 1
        try:
            with np.errstate(all="ignore"):
                points = newton_step(problem, self.partition, self.point, last_z)
        except (OffFace, np.linalg.LinAlgError):
            points = np.full((2, len(self.point)), np.nan)
        if t == self.end:
            self._last = t, problem.data.theta[0], points
        return problem.data.theta[0], points

    def points(self, course: Course, times: Array) -> Array:
        return np.array([self.step(course, t)[1][0] for t in times])

    def forecast(self, course: Course, times: Array) -> tuple[Array, Array]:
        steps = [self.step(course, t) for t in times]
        return np.array([theta for theta, _ in steps]), np.array([both[1] for _, both in steps])

    def guess(self, course: Course, t: float) -> Array:
        return self.step(course, t)[1][1]


class NewtonStepper(Stepper):
    dense = False

    def __init__(self, course: Course, method: Newton) -> None:
        super().__init__(course)
        self.method, self.step, self.promises_tol = method, method.step, method.adaptive
        self.pace = 300 / math.sqrt(course.tol)  # a residual of Δt² asks for about 1 / √tol steps
        self.grid_origin: float | None = None

    def _next_time(self, t: float, end: float) -> float:
        """Fixed steps keep to their grid, whatever events come between."""
        direction = math.copysign(1, end - t)
        if self.grid_origin is None or self.method.adaptive:
            self.grid_origin = t
        taken = math.floor(direction * (t - self.grid_origin) / self.step + 1e-9)
        target = self.grid_origin + direction * (taken + 1) * self.step
        return end if direction * (end - target) < 1e-9 * self.step else target

    def extend(self, state: State, end: float) -> Segment | None:
        course, method = self.course, self.method
        theta = course.curve(np.array([state.t]))[0]
        while self.step > SHORTEST * min(method.step, abs(end - state.t)):
            segment = NewtonSegment(state, self._next_time(state.t, end), theta)
            residual, taken = self._residual(segment), abs(segment.end - state.t)
            if not method.adaptive:
                segment.forced = True
                return segment if residual < np.inf else None
            if residual <= course.tol and taken:
                self.step = method.grow * taken
                return segment
            course.work.rejected += 1
            self.step = method.shrink * taken
        self.step = method.step
        return None

    def _residual(self, segment: NewtonSegment) -> float:
        form, (theta, points) = self.course.form, segment.step(self.course, segment.end)
        with np.errstate(all="ignore"):
            return Errors(form, theta[None], segment.partition, points[:1]).equations()[0]

    def resume(self, segment: Segment) -> State | None:
        point = segment.points(self.course, np.array([segment.end]))[0]
        return State(segment.end, segment.partition, point)
