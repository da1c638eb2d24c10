"""The log-determinant cone: the closure of {(u, v, W): v > 0, W ≻ 0, u ≤ v·log det(W / v)}.

A block holds u, v and the svec of W, which is real or Hermitian. With L = log det Ŵ, its rays are
multiples of (L, 1, Ŵ) and (−1, L − n, Ŵ⁻¹). So on the boundary W·Z = a·v·I, as on a central path.
The compiler fixes v at one, so the edges of this cone do not occur.
"""

from typing import Self

import numpy as np

from cvxpy_tv.conic.arrays import Array, adjoint, reals
from cvxpy_tv.conic.cones import definite
from cvxpy_tv.conic.cones.base import NOISE, Chart, ConeRows
from cvxpy_tv.conic.cones.lines import block_rows
from cvxpy_tv.conic.cones.stack import Stack
from cvxpy_tv.conic.cones.triangle import triangle
from cvxpy_tv.conic.linalg.base import Assembly
from cvxpy_tv.conic.linalg.columns import side_by_side

from . import perspective
from .barrier import Barrier, squares_applied
from .chart import CurvedChart
from .cone import Curved
from .face import CurvedFace
from .geometry import Line, shortest, unit
from .rows import CurvedRows


class LogDet(Curved):
    """A stack of `count` log-determinant cones, with matrices of order n."""

    def __init__(self, n: int, count: int, hermitian: bool) -> None:
        self.coordinates, self.stack = triangle(n, hermitian), Stack(n, count, hermitian)
        super().__init__(count, width=2 + len(self.coordinates), block_degree=3 * n)
        self.name, self.order = "hermitian_log_det" if hermitian else "log_det", n
        u, v, w = perspective.centre(n)
        centre = np.concatenate(([u, v], w * (self.coordinates.i == self.coordinates.j)))
        self.centre = np.broadcast_to(centre, (count, self.width))
        self.inward = np.concatenate(([-1.0, 0.0], np.sign(centre[2:])))
        # Each real number of a matrix is a multiple of one entry of its block.
        own, reals_of_one = self.coordinates, self.stack.width * n * n
        self.source, self.factor = np.zeros(reals_of_one, int), np.zeros(reals_of_one)
        self.source[own.upper] = self.source[own.lower] = 2 + np.arange(len(own))
        self.factor[own.upper], self.factor[own.lower] = own.weight, own.sign * own.weight
        self.mirror = perspective.mirror(n, count)

    def take(self, chosen: Array) -> Self:
        if len(chosen) == self.count:
            return self
        return type(self)(self.order, len(chosen), self.stack.hermitian)

    def parts(self, X: Array) -> tuple[Array, Array, Array]:
        """Return the two numbers and the matrix of each block."""
        stack, flat = self.stack, X.take(self.source, axis=-1) * self.factor
        return X[..., 0], X[..., 1], flat.view(stack.dtype).reshape(*X.shape[:-1], stack.n, stack.n)

    def joined(self, u: Array | float, v: Array | float, W: Array) -> Array:
        X, own = np.empty((*W.shape[:-2], self.width)), self.coordinates
        X[..., 0], X[..., 1] = u, v
        X[..., 2:] = reals(W + adjoint(W), 2).take(own.upper, axis=-1) / (2 * own.weight)
        return X

    def depth(self, X: Array) -> Array:
        u, v, W = self.parts(X)
        level, lowest = log_determinants(W)
        with np.errstate(all="ignore"):
            positive = np.where(v > 0, v, np.nan)
            along_u = positive * (level - self.order * np.log(positive)) - u
            by_scaling = -np.expm1(-along_u / (positive * self.order)) * np.abs(X[..., 2:]).max(-1)
        to_edge = np.maximum(np.maximum(u, np.abs(v)), -lowest)
        return shortest(np.where(along_u >= 0, to_edge, -to_edge), along_u, by_scaling)

    def line(self, X: Array, dX: Array) -> Line:
        (u, v, W), (du, dv, dW) = self.parts(X), self.parts(dX)
        root = definite.inverse_factor(W)
        level = -2 * np.log(root.diagonal(axis1=1, axis2=2).real).sum(axis=1)
        spectrum = np.linalg.eigvalsh(root @ dW @ adjoint(root))

        def inside(steps: Array) -> Array:
            there, scale = level + np.log1p(steps[..., None] * spectrum).sum(-1), v + steps * dv
            return scale * (there - self.order * np.log(scale)) > u + steps * du

        return inside

    def barrier(self, Z: Array) -> Barrier:
        return LogDetBarrier(self, Z)

    def conjugate(self, X: Array) -> Array:
        u, v, W = self.parts(X)
        level = log_determinants(W)[0] - self.order * np.log(v)
        p, q, factor = perspective.conjugate(u, v, level, self.order)
        return self.joined(p, q, factor[:, None, None] * definite.inverse(W))

    def shape(self, X: Array, Z: Array) -> tuple[Array, Array, Array]:
        """Return L, Ŵ and Ŵ⁻¹, from the side whose least eigenvalue is farther from the noise."""
        (_, v, W), (p, _, slope) = self.parts(X), self.parts(Z)
        of_x, of_z = np.minimum(definite.lowest(W), v), np.minimum(definite.lowest(slope), -p)
        is_of_x = (of_x > of_z)[:, None, None]
        known = np.where(is_of_x, W, slope)
        if (lowest := np.maximum(of_x, of_z)).min() <= 0:  # this is no solution, and any will do
            definite.add_to_diagonal(known, (lowest <= 0)[:, None] * (NOISE - 2 * lowest[:, None]))
        known /= np.where(of_x > of_z, v, -p).clip(NOISE * (lowest <= 0))[:, None, None]
        inverse, level = definite.inverse(known), log_determinants(known)[0]
        level = np.where(of_x > of_z, level, -level)
        return level, np.where(is_of_x, known, inverse), np.where(is_of_x, inverse, known)

    def rays(self, X: Array, Z: Array) -> tuple[Array, Array]:
        level, W, inverse = self.shape(X, Z)
        return unit(self.joined(level, 1, W)), unit(self.joined(-1, level - self.order, inverse))

    def products(self, X: Array, Z: Array) -> Array:
        (_, v, W), (p, _, slope) = self.parts(X), self.parts(Z)
        product = W @ slope
        definite.add_to_diagonal(product, (p * v)[..., None])
        return np.abs(np.vecdot(X, Z)) + np.abs(product).max(axis=(-2, -1))

    def rows(self, row: Array, col: Array, m: int) -> ConeRows:
        return LogDetRows(self, row, col, m)

    def chart(
        self, face: CurvedFace, part: Array, z: Array, rows: CurvedRows, M: Assembly
    ) -> Chart | None:
        assert isinstance(rows, LogDetRows)
        chart = LogDetChart(face, part, z, rows)
        if chart.r.min(initial=np.inf) < NOISE / 4:
            return None
        chart.add_curvature(rows, M)
        return chart


def log_determinants(W: Array) -> tuple[Array, Array]:
    """Return log det of each matrix, or −inf unless it is definite; and min(λ_min, 0)."""
    try:
        roots = np.linalg.cholesky(W).diagonal(axis1=-2, axis2=-1).real
        return 2 * np.log(roots).sum(axis=-1), np.zeros(W.shape[:-2])
    except np.linalg.LinAlgError:
        lowest = np.linalg.eigvalsh(W)[..., 0]
        return np.where(lowest > 0, np.linalg.slogdet(W)[1], -np.inf), lowest.clip(max=0)


def inner(A: Array, B: Array) -> Array:
    return np.vecdot(reals(A, 2), reals(B, 2))


class LogDetRows(CurvedRows):
    """The columns of A for log-determinant cones, also arranged as for a semidefinite stack."""

    def __init__(self, cone: LogDet, row: Array, col: Array, m: int) -> None:
        super().__init__(row, col, m, cone.count, cone.width)
        self.cone, own = cone, cone.coordinates
        block, within = np.divmod(col, cone.width)
        upper = np.flatnonzero(within >= 2)
        lower = upper[(own.i != own.j)[within[upper] - 2]]
        source, first, second = np.append(upper, lower), within[upper] - 2, within[lower] - 2
        place = np.append(own.upper[first], own.lower[second])
        place += block[source] * (cone.stack.size // cone.count)
        order = np.lexsort((place, row[source]))
        self._source = source[order]
        self._factor = np.append(own.weight[first], (own.weight * own.sign)[second])[order]
        self._matrices: ConeRows = block_rows(cone.stack, row[self._source], place[order], m)

    def load(self, values: Array) -> "LogDetRows":
        loaded = super().load(values)
        assert isinstance(loaded, LogDetRows)
        loaded._matrices = self._matrices.load(values[self._source] * self._factor)
        return loaded

    @property
    def memory(self) -> float:
        return self._matrices.memory

    def effort(self, rank: int | None = None) -> float:
        return self._matrices.effort()

    def add_sandwich(self, M: Assembly, blocks: Array, left: Array, right: Array) -> None:
        """Add the share of V ↦ left·V·right in these blocks; the two are proportional."""
        both = np.array([self.cone.stack.eye()] * 2)
        both[0] = 0
        both[0, blocks], both[1, blocks] = left, right
        self._matrices.add_schur(M, *reals(both, 3))


class LogDetBarrier(Barrier):
    """The log-determinant barrier, with the Hessian V ↦ κ·Z⁻¹·V·Z⁻¹ plus four terms of rank one."""

    def __init__(self, cone: LogDet, Z: Array) -> None:
        n, (p, q, self._Z) = cone.order, cone.parts(Z)
        self._cone, self._a, self._inverse = cone, -p, definite.inverse(self._Z)
        a, inverse = self._a, self._inverse
        level = log_determinants(self._Z)[0] - n * np.log(a)
        self._h = h = (q + a * (n + level)) / n
        self._normal = cone.joined(-level, 1, a[:, None, None] * inverse)
        of_a, of_matrix = cone.joined(1 / a, 0, 0 * inverse), cone.joined(0, 0, inverse)
        self.gradient = self._normal / h[:, None] - n * of_a + of_matrix
        self._kappa = (1 + a / h)[:, None, None]
        self._vectors = np.array([self._normal, of_a, n * of_a + of_matrix, of_matrix])
        self._weights = np.array([1 / (n * h**2), np.full_like(h, n), a / (h * n), -a / (h * n)])

    def hessian(self, V: Array) -> Array:
        cone, inverse = self._cone, self._inverse
        bent = cone.joined(0, 0, self._kappa * inverse @ cone.parts(V)[2] @ inverse)
        return bent + squares_applied(self._vectors, self._weights, V)

    def solve(self, V: Array) -> Array:
        cone, a, h, Z = self._cone, self._a, self._h, self._Z
        of_p, _, R = cone.parts(V - V[:, 1:2] * self._normal)
        dp = (of_p - inner(Z, R) / (a + h)) * a**2 / (cone.order * (1 + a / (a + h)))
        move = cone.joined(dp, 0, Z @ R @ Z / self._kappa - (dp / (a + h))[:, None, None] * Z)
        move[:, 1] = cone.order * h**2 * V[:, 1] - np.vecdot(self._normal, move)
        return move

    def add_schur(
        self, M: Assembly, rows: CurvedRows, mu: Array, vectors: Array, weights: Array
    ) -> None:
        assert isinstance(rows, LogDetRows)
        every, inverse = np.arange(len(mu)), self._inverse
        rows.add_sandwich(M, every, mu[:, None, None] * self._kappa * inverse, inverse)
        vectors, weights = (
            np.vstack((self._vectors, vectors)),
            np.vstack((mu * self._weights, weights)),
        )
        rows.add_squares(M, every, vectors, weights)


class LogDetChart(CurvedChart):
    """The chart of x = v·(L, 1, W) and z = a·(−1, L − n, V), with V·W = I.

    Each order of z gives that of a and V, and so of W and of L, as L′ = −⟨W, V′⟩.
    """

    cone: LogDet

    def __init__(self, face: CurvedFace, part: Array, z: Array, rows: LogDetRows) -> None:
        cone, boundary, on_rays = face.cone, face.boundary, face.on_rays
        assert isinstance(boundary, LogDet)
        n, rays = boundary.order, np.zeros((2, 0, cone.width))
        if len(on_rays):
            self._base = boundary.shape(cone.blocks(part)[on_rays], cone.blocks(z)[on_rays])
            level, W, V = self._base
            rays = np.array([boundary.joined(level, 1, W), boundary.joined(-1, level - n, V)])
        super().__init__(face, part, z, *unit(rays))
        self.N = side_by_side(self._columns(rows))

    def add_curvature(self, rows: LogDetRows, M: Assembly) -> None:
        """Add the share of the blocks that lie on the boundary to the Schur matrix."""
        boundary, on_rays = self.face.boundary, self.face.on_rays
        if not len(on_rays):
            return
        assert isinstance(boundary, LogDet)
        n, W = boundary.order, self._base[1]
        self._v0, self._a0 = self.s * self.P[:, 1], -self.r * self.Q[:, 0]
        gain = self._v0.clip(0) / self._a0
        rows.add_sandwich(M, on_rays, gain[:, None, None] * W, W)
        vectors = np.array([boundary.joined(n, 0, W), boundary.joined(0, 0, W)])
        rows.add_squares(M, on_rays, vectors, np.array([gain, -gain]) / n)

    def begin(self, order: int, c: Array) -> None:
        super().begin(order, c)
        if len(self.s):
            self._L, self._v, self._a = np.zeros((3, order + 1, len(self.s)))
            self._W, self._V = np.zeros((2, order + 1, *self._base[1].shape), self._base[1].dtype)
            self._L[0], self._W[0], self._V[0] = self._base
            self._v[0], self._a[0] = self._v0, self._a0

    def _predict_rays(self, k: int, Z: Array) -> tuple[Array, Array]:
        L, W, V, a, n = self._L, self._W, self._V, self._a, self.cone.order
        p, q, slope = self.cone.parts(Z)
        a[k], lower = -p, slice(k - 1, None, -1)
        V[k] = (slope - np.einsum("jb,jbik->bik", a[1 : k + 1], V[lower])) / a[0, :, None, None]
        W[k] = -W[0] @ (V[1 : k + 1] @ W[lower]).sum(axis=0)
        L[k] = -np.arange(1, k + 1) @ inner(V[1 : k + 1], W[lower]) / k
        missed = q + n * a[k] - (a[: k + 1] * L[k::-1]).sum(axis=0)
        return self._x(k), missed * self.P[:, 1]

    def _x(self, k: int) -> Array:
        v = self._v[: k + 1]
        W = np.einsum("jb,jbik->bik", v, self._W[k::-1])
        return self.cone.joined((v * self._L[k::-1]).sum(axis=0), v[k], W)

    def _complete_rays(self, k: int, W: Array, s: Array) -> Array:
        p, _, slope = self.cone.parts(W)
        turn = -(slope + p[:, None, None] * self._V[0]) / self._a[0, :, None, None]
        self._a[k] += p
        self._V[k] += turn
        self._W[k] -= self._W[0] @ turn @ self._W[0]
        self._L[k] -= inner(turn, self._W[0])
        self._v[k] = s * self.P[:, 1]
        return self._x(k)
