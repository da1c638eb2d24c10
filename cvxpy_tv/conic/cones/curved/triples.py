"""Curved cones of three entries, whose rays depend on one *angle* ρ.

A constant `generator` Λ gives both curves: P′ = Λ·P and Q′ = −Λᵀ·Q, up to their lengths. At the
base of a chart both turn along the tangent T = P × Q, with P′ = a·T and Q′ = b·T. Their series
follow from these differential equations, and the curvature is D = −s·a / (r·b) along T.
"""

from abc import abstractmethod

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones.base import NOISE, Chart
from cvxpy_tv.conic.linalg.base import Assembly
from cvxpy_tv.conic.linalg.columns import LiftedColumns, Triplets, side_by_side

from .barrier import Barrier
from .chart import CurvedChart
from .cone import Curved
from .face import CurvedFace
from .geometry import Line
from .rows import CurvedRows

TINY = np.finfo(float).tiny
# Beyond this angle both rays are at their limits, to rounding.
LARGEST_ANGLE = 1e17
# A curvature beyond the first figure would swamp the rest of M, so the turn stays an unknown.
# Beyond the second figure it counts as infinite.
LIFTED_CURVATURE, INFINITE_CURVATURE = 1e3, 1e13
# A pivot below this share of its diagonal entry is rounding error.
PIVOT_ROUNDING = 1e-15


class Triples(Curved):
    """A group of curved cones of three entries each."""

    order = 3
    generator: Array

    def __init__(self, count: int) -> None:
        super().__init__(count, width=3, block_degree=3)

    @abstractmethod
    def contains(self, X: Array) -> Array:
        """Tell which blocks are in the interior of K."""

    @abstractmethod
    def angles(self, X: Array, Z: Array) -> Array:
        """Return estimates of the angle, each from two entries of X or Z, along the first axis."""

    @abstractmethod
    def rays_at(self, angles: Array, V: Array) -> tuple[Array, Array]:
        """Return P and Q at these angles, on the side of the cone where V = X − Z lies."""

    @abstractmethod
    def nearest_on_boundary(self, V: Array) -> Array:
        """Return the projection on K, for blocks whose projection is on the curved boundary."""

    def projection(self, V: Array) -> tuple[Array, Array]:
        """Return the projection on K, and its derivative in each block."""
        with np.errstate(all="ignore"):
            is_kept = (self.depth(V) >= 0)[:, None] | self.edges(V)
            is_kept &= (self.dual_depth(-V) < 0)[:, None]
            is_curved = (~is_kept.any(axis=1) & (self.dual_depth(-V) < 0))[:, None]
            X = np.where(is_curved, self.nearest_on_boundary(V), is_kept * V)
            P, Q = self.rays(X, X - V)
        # Along T, a change of V is shared by X and Z in the ratio of their speeds.
        T = np.cross(P, Q)
        of_x = np.abs(np.vecdot(T, np.vecdot(self.generator, X[:, None])))
        of_z = np.abs(np.vecdot(X - V, np.vecdot(self.generator, T[:, None])))
        T *= np.sqrt(of_x / (of_x + of_z + TINY))[:, None]
        curved = P[:, :, None] * P[:, None] + T[:, :, None] * T[:, None]
        return X, np.where(is_curved[..., None], curved, is_kept[..., None] * np.eye(3))

    def line(self, X: Array, dX: Array) -> Line:
        return lambda steps: self.contains(X + steps[..., None] * dX)

    def rays(self, X: Array, Z: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            angles = np.nan_to_num(self.angles(X, Z)).clip(-LARGEST_ANGLE, LARGEST_ANGLE)
        P, Q = self.rays_at(angles, X - Z)
        off_x, off_z = (V - np.vecdot(V, R)[..., None] * R for V, R in ((X, P), (Z, Q)))
        best = (np.vecdot(off_x, off_x) + np.vecdot(off_z, off_z)).argmin(axis=0)
        every = np.arange(self.count)
        return P[best, every], Q[best, every]

    def products(self, X: Array, Z: Array) -> Array:
        turned = (Z[..., None, :] @ self.generator)[..., 0, :]
        return np.abs(np.vecdot(X, Z)) + np.abs(np.vecdot(X, turned))

    def chart(
        self, face: CurvedFace, part: Array, z: Array, rows: CurvedRows, M: Assembly
    ) -> Chart | None:
        V = self.blocks(part - z)[face.on_rays]
        if face.boundary.edges(V)[np.abs(V).sum(axis=1) > NOISE].any():
            return None
        return TripleChart(face, part, z, rows, M)


class TripleBarrier(Barrier):
    """A barrier whose Hessian is the sum of the squares of its `roots`, along the first axis."""

    def __init__(self, gradient: Array, roots: Array) -> None:
        self.gradient, self._roots = gradient, roots

    def hessian(self, V: Array) -> Array:
        along = np.einsum("jbk,...bk->...jb", self._roots, V)
        return np.einsum("...jb,jbk->...bk", along, self._roots)

    def solve(self, V: Array) -> Array:
        # The Hessian itself has lost too many digits near the boundary.
        inverse = np.linalg.inv(np.linalg.qr(self._roots.swapaxes(0, 1), mode="r"))
        return np.einsum("bij,bj->bi", inverse, np.einsum("bji,bj->bi", inverse, V))

    def add_schur(
        self, M: Assembly, rows: CurvedRows, mu: Array, vectors: Array, weights: Array
    ) -> None:
        vectors = np.concatenate((self._roots, vectors))
        weights = np.concatenate((np.broadcast_to(mu, self._roots.shape[:2]), weights))
        H = np.einsum("jbi,jbk->ikb", vectors * weights[..., None], vectors)
        least, columns, pivots = PIVOT_ROUNDING * np.abs(H.diagonal().T), [], []
        for k in range(3):  # H = L·D·Lᵀ
            pivots.append(np.maximum(H[k, k], least[k] + TINY))
            columns.append(H[k] / pivots[k] * (np.arange(3) > k)[:, None])
            columns[k][k] = 1
            H = H - pivots[k] * columns[k][:, None] * columns[k]
        rows.add_squares(M, np.arange(len(mu)), np.swapaxes(columns, 1, 2), np.array(pivots))


class TripleChart(CurvedChart):
    """The chart that expands the rays of three-dimensional cones in series of their angle.

    Its series have the axes: order, side (x or z), entry, block.
    """

    def __init__(
        self, face: CurvedFace, part: Array, z: Array, rows: CurvedRows, M: Assembly
    ) -> None:
        cone, boundary, on_rays = face.cone, face.boundary, face.on_rays
        assert isinstance(boundary, Triples)
        X, Z = cone.blocks(part)[on_rays], cone.blocks(z)[on_rays]
        P, Q = boundary.rays(X, Z)
        super().__init__(face, part, z, P, Q)
        T = np.cross(P, Q)
        self._T, self._rays = T.T.copy(), np.array([P.T, Q.T])
        generator = boundary.generator.transpose(1, 2, 0)
        self._generators = np.array([generator, -generator.swapaxes(0, 1)])
        # With these multiples of the identity taken out, the rays keep their lengths at first.
        stretch = (self._turned(self._rays) * self._rays).sum(axis=1)
        self._generators -= np.eye(3)[:, :, None] * stretch[:, None, None, :]
        self._tangents = self._turned(self._rays)
        lengths = np.array([self.s, self.r]).clip(0)
        speeds = lengths * (self._tangents * self._T).sum(axis=1)  # s·a and r·b
        self._to_angle = speeds / ((speeds**2).sum(axis=0) + TINY)
        self._add_curvature(M, rows, *np.abs(speeds))

    def _add_curvature(self, M: Assembly, rows: CurvedRows, of_x: Array, of_z: Array) -> None:
        """Add D = `of_x` / `of_z` to M where it is small, and make columns of the other turns."""
        on_rays, T = self.face.on_rays, self._T.T
        is_lifted, is_free = of_x > LIFTED_CURVATURE * of_z, of_x > INFINITE_CURVATURE * of_z
        self._curvature = np.where(is_lifted, 0.0, of_x) / (of_z + TINY)
        rows.add_squares(M, on_rays, T[None], self._curvature[None])
        free, bent = np.flatnonzero(is_free), np.flatnonzero(is_lifted & ~is_free)
        self._lifted = np.concatenate((free, bent))
        self.owner = np.concatenate((self.owner, on_rays[self._lifted]))
        self.N = side_by_side([*self._columns(rows), rows.along(on_rays[free], T[free])])
        if len(bent):
            every, B = np.arange(len(bent)), Triplets.of(rows.along(on_rays[bent], T[bent]))
            H = Triplets(every, every, of_z[bent] / of_x[bent])
            self.N = LiftedColumns(self.N, B, H, len(bent))

    def _turned(self, rays: Array) -> Array:
        return np.einsum("sijb,sjb->sib", self._generators, rays)

    def begin(self, order: int, c: Array) -> None:
        super().begin(order, c)
        count = len(self.s)
        self._series, self._slopes = np.empty((2, order + 1, 2, 3, count))
        self._lengths, self._rates = np.empty((order + 1, 2, count)), np.empty((order + 1, count))
        self._series[0], self._slopes[0] = self._rays, self._tangents
        self._lengths[0] = self.s, self.r

    def _predict_rays(self, k: int, Z: Array) -> tuple[Array, Array]:
        lower = slice(k - 1, 0, -1)
        # Order k of the rays, and then of x and z, as far as lower orders give them.
        self._series[k] = np.einsum("jb,jsib->sib", self._rates[1:k], self._slopes[lower]) / k
        self._x, z = np.einsum("jsb,jsib->sib", self._lengths[:k], self._series[k:0:-1])
        self._rest = Z.T - z
        along_ray = np.einsum("ib,ib->b", self._rays[0], self._rest)
        across = np.einsum("ib,ib->b", self._T, self._rest)
        x = self._x - self._curvature * across * self._T
        return x.T, np.concatenate((along_ray, across[self._lifted]))

    def _complete_rays(self, k: int, W: Array, s: Array) -> Array:
        rest, count = self._rest - W.T, len(self.s)
        of_z = np.einsum("ib,ib->b", self._T, rest)
        of_x = -self._curvature * of_z
        of_x[self._lifted] = s[count:]
        angle = self._to_angle[0] * of_x + self._to_angle[1] * of_z
        self._rates[k] = k * angle
        self._lengths[k] = s[:count], np.einsum("ib,ib->b", self._rays[1], rest)
        self._series[k] += angle * self._tangents
        self._slopes[k] = self._turned(self._series[k])
        return (self._x + s[:count] * self._rays[0] + of_x * self._T).T
