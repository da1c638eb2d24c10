"""One Newton step on X = Y·Yᴴ in the horizontal space, with all data at the new time:

    2·Z·ΔY − 2·A*(Δλ)·Y − Y·(μ − μᴴ) = −2·Z·Y
    A(ΔY·Yᴴ + Y·ΔYᴴ) = b − A(Y·Yᴴ)
    Yᴴ·ΔY = ΔYᴴ·Y

The system is solved exactly, with ΔY eliminated. Write Y = U·Σ, let W invert Z on the complement
of U, and put V = U − W·Z·U. Then ΔY = W·(A*(Δλ) − Z)·Y + V·a, which is horizontal if Σ·a is
Hermitian; the unknown is ΔS = a·Σ + Σ·aᴴ. Other cones, and sparse blocks, take the Newton step
of their own chart, which differs at second order.
"""

import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, adjoint, consecutive, reals
from cvxpy_tv.conic.cones import NOISE, Chart, ConeRows, Partition
from cvxpy_tv.conic.cones.factored import FactoredFace, compressed
from cvxpy_tv.conic.cones.product import side_by_side
from cvxpy_tv.conic.cones.schur import BlockRows
from cvxpy_tv.conic.cones.sparse.cone import SparseFace
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.linalg.base import Assembly


class HorizontalShare:
    """A semidefinite stack's share of the horizontal Newton system.

    That is its rows Nᵀ·Δλ − D·s = g, and the change `x` of X that does not depend on (Δλ, s).
    """

    def __init__(
        self, face: FactoredFace, part: Array, z: Array, rows: ConeRows, M: Assembly
    ) -> None:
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
        self.N = rows.columns(M, U, V, lambda P: local.pack(weight[:, None] * P), owner, chosen)
        reduced = adjoint(U) @ Z @ V
        # D is block diagonal, so one unit vector probes the same coordinate of every block at once.
        units = self._core((chosen == np.arange(len(local))[:, None]).astype(float))
        probed = self.basis.pack(reals(2 * self.to_a * (reduced @ (self.to_a * units)), 3))
        number = np.full((face.stack.count, len(local)), -1)
        number[owner, chosen] = np.arange(face.dimension)
        row, probe = np.nonzero(number[owner] >= 0)
        entries = probed[probe, row], (row, number[owner[row], probe])
        self.D = sp.coo_array(entries, shape=(face.dimension,) * 2)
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
        self.D = sp.coo_array((chart.N.shape[1],) * 2)
        chart.begin(1, z[None])
        self.x, self.g = chart.predict(1, None)

    def parts(self, w: Array, s: Array) -> tuple[Array, Array]:
        part = self.chart.part + self.chart.complete(1, w, s)
        return part, part


def newton_step(problem: Snapshot, partition: Partition, point: Array, last_z: Array) -> Array:
    """Return the next point, and a twin whose eigenvalues can change sign; NaN off the face."""
    m = partition.m
    z, M = problem.c - problem.adjoint(point[:m]), problem.form.assembly()
    shares: list[HorizontalShare | ChartShare] = []
    for (face, own, at), rows in zip(partition.pieces, problem.rows, strict=True):
        if isinstance(face, FactoredFace) and not isinstance(face, SparseFace):
            shares.append(HorizontalShare(face, point[own], z[at], rows, M))
        elif chart := face.chart(point[own], last_z[at], rows, M):
            shares.append(ChartShare(chart, z[at]))
        else:
            return np.full((2, len(point)), np.nan)
    corner = shares[0].D if len(shares) == 1 else sp.block_diag([share.D for share in shares])
    system = M.with_corner([share.N for share in shares], -corner)
    columns = consecutive([len(share.g) for share in shares], m)
    x = partition.supported(point) + side_by_side([share.x for share in shares])
    solution = system.solve(np.concatenate([problem.b - problem.A @ x, *(s.g for s in shares)]))
    w, pieces = problem.At @ solution[:m], zip(shares, problem.cones.supports, columns, strict=True)
    parts = [share.parts(w[at], solution[own]) for share, at, own in pieces]
    y = point[:m] + solution[:m]
    return np.array([np.concatenate([y, *(pair[k] for pair in parts)]) for k in (0, 1)])
