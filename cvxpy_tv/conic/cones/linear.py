"""The nonnegative orthant, together with the free variables: blocks of one entry."""

from collections.abc import Callable

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.linalg.base import Assembly

from .base import NOISE, Chart, Cone, ConeRows, Face, Metric, is_off_face
from .matrix_rows import MatrixRows
from .metric import JordanMetric


class Linear(Cone):
    """The cone of the free and the nonnegative variables, each as a block of its own.

    The first `free` entries have no sign, and their dual slack must vanish.
    """

    def __init__(self, free: int, nonneg: int) -> None:
        self.free = free
        self.size = free + nonneg
        self.degree = nonneg
        self.starts = np.arange(self.size)
        self.signed = self.starts >= free

    @property
    def diagonal(self) -> Array:
        return np.ones(self.size)

    def identity(self) -> Array:
        return self.signed.astype(float)

    def inverse(self, z: Array) -> Array:
        return np.divide(1.0, z, out=np.zeros(self.size), where=self.signed)

    def mapped(self, v: Array, function: Callable[[Array], Array]) -> Array:
        return np.where(self.signed, function(v), v)

    def triple(self, x: Array, v: Array, w: Array) -> Array:
        return x * v * w

    def spectrum(self, x: Array, dx: Array) -> Array:
        return dx[self.free :] / x[self.free :]

    def metric(self, x: Array, z: Array) -> Metric:
        return JordanMetric(self, x, z)

    def shortfall(self, z: Array, slack: Array) -> Array:
        return np.where(self.signed, -z, np.abs(z))

    def rows(self, row: Array, col: Array, m: int) -> ConeRows:
        return MatrixRows(row, col, (m, self.size))

    def split(self, v: Array) -> tuple[Face, Array]:
        face = LinearFace(self, (v > -NOISE / 2) | ~self.signed)
        return face, v[face.active]

    def _face_of_full_rank(self) -> Face:
        return LinearFace(self, np.ones(self.size, bool))


class LinearFace(Face):
    """A choice of the entries of x that may be nonzero. Its part holds those entries."""

    cone: Linear

    def __init__(self, cone: Linear, active: Array) -> None:
        self.cone = cone
        self.ranks = active.astype(int)
        self.active = np.flatnonzero(active)
        self.size = self.dimension = len(self.active)

    def x(self, part: Array) -> Array:
        x = np.zeros((*part.shape[:-1], self.cone.size))
        x[..., self.active] = part
        return x

    def unit(self, part: Array) -> Array:
        return self.ranks.astype(float)

    def defect(self, part: Array, z: Array) -> tuple[Array, Array]:
        return np.abs(z) * self.ranks, np.vecdot(part, z[:, self.active])

    def shortfall(self, part: Array, gauge: Array) -> Array:
        return -self.x(part) * self.cone.signed / gauge

    def vanishing(self, part: Array, z: Array | None, threshold: float) -> Array:
        on_face = self.ranks > 0
        if z is None:
            return (on_face & self.cone.signed & (self.x(part) <= threshold)).astype(int)
        return (~on_face & (z <= threshold)).astype(int)

    def margins(self, part: Array, z: Array, exact: Array | None) -> tuple[Array, Array]:
        on_face = self.ranks > 0
        primal = np.where(on_face & self.cone.signed, self.x(part), np.inf)
        return primal, np.where(on_face, np.inf, z)

    def flipped(self, part: Array, blocks: Array) -> tuple[Face, Array]:
        face = LinearFace(self.cone, (self.ranks > 0) ^ blocks)
        return face, self.x(part)[face.active]

    def chart(self, part: Array, z: Array, rows: ConeRows, M: Assembly) -> Chart | None:
        assert isinstance(rows, MatrixRows)
        if is_off_face(part[self.cone.free :], z[self.ranks == 0]):
            return None
        return LinearChart(self, part, z, rows)


class LinearChart(Chart):
    """The chart of a flat face, which has no curvature, and whose orders do not interact."""

    face: LinearFace

    def __init__(self, face: LinearFace, part: Array, z: Array, rows: MatrixRows) -> None:
        self.face = face
        self.part = part
        self.z = z
        self.owner = face.active
        self.N = rows.A[:, face.active]
        self._no_x, self._no_g = np.zeros(face.cone.size), np.zeros(face.size)

    def begin(self, order: int, c: Array) -> None:
        self._c = c[:, self.face.active]

    def predict(self, k: int, known: Array | None) -> tuple[Array, Array]:
        g = self._c[k - 1] if k <= len(self._c) else self._no_g
        return self._no_x, g if known is None else g - known[self.face.active]

    def complete(self, k: int, w: Array, s: Array) -> Array:
        self._last = s
        return s

    def supported(self, k: int) -> Array:
        return self.face.x(self._last)

    def pseudo_inverse(self) -> Array:
        return (self.face.ranks == 0) / np.maximum(self.z, NOISE)

    def within(self, s: Array) -> Array:
        return s

    def lift(self, s: Array) -> Array:
        return self.face.x(s)

    def barrier(self, directions: Array) -> tuple[Array, Array, Array]:
        signed = self.face.cone.signed[self.face.active].astype(float)
        inverse = signed / np.maximum(self.part, NOISE)
        return inverse, signed, inverse[:, None] ** 2 * directions
