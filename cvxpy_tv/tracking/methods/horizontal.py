"""One Newton step on X = Y·Yᴴ in the horizontal space, with all data at the new time:

    2·Z·ΔY − 2·A*(Δλ)·Y − Y·(μ − μᴴ) = −2·Z·Y
    A(ΔY·Yᴴ + Y·ΔYᴴ) = b − A(Y·Yᴴ)
    Yᴴ·ΔY = ΔYᴴ·Y

The system is solved exactly, with ΔY eliminated. Write Y = U·Σ, let W invert Z on the complement
of U, and put V = U − W·Z·U. Then ΔY = W·(A*(Δλ) − Z)·Y + V·a, which is horizontal if Σ·a is
Hermitian; the unknown is ΔS = a·Σ + Σ·aᴴ. Other cones take the Newton step of their own chart.
"""

import numpy as np
import scipy.linalg as sla

from cvxpy_tv.conic.arrays import Array, adjoint, consecutive, reals
from cvxpy_tv.conic.cones import NOISE, Chart, ConeRows, Partition
from cvxpy_tv.conic.cones.factored import FactoredFace, compressed
from cvxpy_tv.conic.cones.product import side_by_side
from cvxpy_tv.conic.cones.schur import BlockRows
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.linalg.dense import bordered

# Singular values below this fraction of the largest belong to the null space.
NULL = 1e-12


class HorizontalShare:
    """A semidefinite stack's share of the horizontal Newton system.

    That is its rows Nᵀ·Δλ − D·s = g, and the change `x` of X that does not depend on (Δλ, s).
    """

    def __init__(self, face: FactoredFace, part: Array, z: Array, rows: ConeRows, M: Array) -> None:
        assert isinstance(rows, BlockRows)
        self.face, Z = face, face.stack.matrices(z)
        U, values = face.eigenbasis(part)
        values = np.maximum(values, NOISE)
        self.U, self.values = U, values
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
        """Return Y + ΔY, and the same step in G and S, where an eigenvalue can turn negative."""
        face, core = self.face, self._core(s)
        G = self.V + self.W @ face.stack.product_sum(w[None], self.U[None])
        Y = G * np.sqrt(self.values)[:, None, :] + self.V @ (self.to_a * core)
        linear = face.diagonal_part(G, self.values)
        face.factors(linear)[1][...] += core
        return face.diagonal_part(Y, np.ones(self.values.shape)), linear


class ChartShare:
    """The share of any other cone: its chart's Newton step, with the last point's curvature."""

    def __init__(self, chart: Chart, z: Array) -> None:
        self.chart, self.N = chart, chart.N
        self.D = np.zeros((chart.N.shape[1],) * 2)
        chart.begin(1, z[None])
        self.x, self.g = chart.predict(1, None)

    def parts(self, w: Array, s: Array) -> tuple[Array, Array]:
        part = self.chart.part + self.chart.complete(1, w, s)
        return part, part


def newton_step(problem: Snapshot, partition: Partition, point: Array, last_z: Array) -> Array:
    """Return the next point, and its twin in which eigenvalues can change sign."""
    m = partition.m
    z, M = problem.c - problem.adjoint(point[:m]), np.zeros((m, m))
    shares = [
        HorizontalShare(face, point[own], z[at], rows, M)
        if isinstance(face, FactoredFace)
        else ChartShare(face.chart(point[own], last_z[at], rows, M), z[at])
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
    """Solve by LU, or by least squares if the matrix is singular."""
    lu, pivots, singular = sla.lapack.dgetrf(K)
    if singular or not sla.lapack.dgecon(lu, np.abs(K).sum(axis=0).max())[0] > NULL:
        return np.linalg.lstsq(K, rhs, rcond=NULL)[0]
    return sla.lapack.dgetrs(lu, pivots, rhs)[0]
