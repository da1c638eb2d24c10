"""Second-order cones, with their faces and charts.

The rank of a block is 0 (the apex), 1 (the edge) or 2 (inside). On the edge x = s·(1, g), and
complementarity reads ‖g‖ = 1 and z₁ + z₀·g = 0, which stays regular where s or z₀ changes sign.
"""

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.linalg.base import Assembly

from .base import NOISE, Chart, ConeRows, Face, is_off_face
from .second_order_algebra import SecondOrderAlgebra
from .second_order_rows import SecondOrderRows

# On the edge the chart divides by z₀. Its margin is 2·z₀, so this is a margin of NOISE / 4.
SMALLEST_EDGE_SLACK = NOISE / 8


class SecondOrder(SecondOrderAlgebra):
    """A product of second-order cones, with its columns of A and its faces."""

    def rows(self, row: Array, col: Array, m: int) -> ConeRows:
        return SecondOrderRows(self, row, col, m)

    def split(self, v: Array) -> tuple[Face, Array]:
        head, radius = v[self.starts], self.radius(v)
        ranks = (head + radius > -NOISE / 2).astype(int) + (head - radius > -NOISE / 2)
        face = SecondOrderFace(self, ranks)
        edge = v / np.maximum(radius, NOISE**2)[self.owner]
        edge[self.starts] = (head + radius) / 2
        return face, face.edge * edge + face.inside * v

    def _face_of_full_rank(self) -> Face:
        return SecondOrderFace(self, np.full(self.count, 2))


class SecondOrderFace(Face):
    """A face of second-order cones, with each block at the apex, on the boundary or inside.

    The part holds zeros at the apex, (s, g) on the edge and x inside. `edge` and `inside` are one
    on the entries of such blocks, and zero elsewhere.
    """

    cone: SecondOrder

    def __init__(self, cone: SecondOrder, ranks: Array) -> None:
        self.cone = cone
        self.ranks = ranks
        self.size = cone.size
        self.edge = (ranks == 1)[cone.owner].astype(float)
        self.inside = (ranks == 2)[cone.owner].astype(float)
        self.rim = self.edge * cone.tail  # where the part holds g
        self.heads = cone.starts[cone.owner]
        self.columns = np.flatnonzero(self.inside + self.edge * cone.head)
        self.dimension = len(self.columns)
        # An edge has one column for all of its entries.
        self.column_of_entry = np.searchsorted(self.columns, np.arange(cone.size), "right") - 1

    @property
    def freedom(self) -> int:
        return self.dimension + int((self.cone.sizes - 2).clip(0) @ (self.ranks == 1))

    def x(self, part: Array) -> Array:
        return np.where(self.rim, part[..., self.heads] * part, part)

    def unit(self, part: Array) -> Array:
        return self.inside * self.cone.head + (self.edge * self.cone.head + self.rim * part) / 2

    def defect(self, part: Array, z: Array) -> tuple[Array, Array]:
        cone = self.cone
        error = self.rim * (z + z[:, self.heads] * part) + self.inside * z
        stretch = (cone.dot(self.rim * part, part) - 1) * (self.ranks == 1) * z[:, cone.starts]
        return np.sqrt(cone.dot(error, error)) + np.abs(stretch), np.vecdot(self.x(part), z)

    def shortfall(self, part: Array, gauge: Array) -> Array:
        return -self.cone.lowest(self.cone.divided(self.x(part), gauge))

    def vanishing(self, part: Array, z: Array | None, threshold: float) -> Array:
        v, expected = (self.x(part), self.ranks) if z is None else (z, 2 - self.ranks)
        head, radius = v[..., self.cone.starts], self.cone.radius(v)
        positive = (head + radius > threshold).astype(int) + (head - radius > threshold)
        return (expected - positive).clip(0)

    def margins(self, part: Array, z: Array, exact: Array | None) -> tuple[Array, Array]:
        cone, ranks = self.cone, self.ranks
        primal = np.where(ranks == 1, 2 * part[..., cone.starts], cone.lowest(part))
        dual = np.where(ranks == 1, 2 * z[..., cone.starts], cone.lowest(z))
        return np.where(ranks == 0, np.inf, primal), np.where(ranks == 2, np.inf, dual)

    def chart(self, part: Array, z: Array, rows: ConeRows, M: Assembly) -> Chart | None:
        assert isinstance(rows, SecondOrderRows)
        is_flat = (self.ranks == 1) & (z[self.cone.starts] < SMALLEST_EDGE_SLACK)
        if is_flat.any() or is_off_face(*self.margins(part, z, None)) or np.isnan(part).any():
            return None
        return SecondOrderChart(self, part, z, rows, M)


class SecondOrderChart(Chart):
    """The chart of a face of second-order cones.

    On the edge the curvature is s / z₀ on the directions orthogonal to (1, 0) and (0, g).
    """

    face: SecondOrderFace

    def __init__(
        self, face: SecondOrderFace, part: Array, z: Array, rows: SecondOrderRows, M: Assembly
    ) -> None:
        cone = face.cone
        self.face = face
        self.cone = cone
        self.z = z
        self.owner = cone.owner[face.columns]
        self.g = face.rim * part / np.maximum(cone.radius(part), NOISE)[cone.owner]
        self.part = np.where(face.rim, self.g, part)
        self.s, self.z0 = face.edge * part[face.heads], face.edge * z[face.heads]
        self.inverse_z0 = face.edge / np.maximum(self.z0, SMALLEST_EDGE_SLACK)
        self.ray = face.edge * cone.head + self.g

        curvature = np.maximum(self.s, 0) * self.inverse_z0
        rows.add_gram(M, curvature * face.rim)
        M.add_gram(rows.by_block(self.g), -curvature[cone.starts])
        self.N = rows.along(face.inside + self.ray, face.column_of_entry, face.dimension)

    def pseudo_inverse(self) -> Array:
        apex = 1 - self.face.edge - self.face.inside
        return self.inverse_z0 * self.cone.J * self.ray / 4 + apex * self._inverse(self.z)

    def _inverse(self, v: Array) -> Array:
        """Return the Jordan inverse of v, kept finite in singular blocks."""
        cone = self.cone
        return cone.J * v / np.maximum(cone.determinant(v), NOISE**2)[cone.owner]

    def _tangential(self, v: Array) -> Array:
        """Return the component of v₁ orthogonal to g, in the blocks on the edge."""
        return self.face.rim * v - self.g * self.cone.spread(self.cone.dot(self.g, v))

    def begin(self, order: int, c: Array) -> None:
        self._c = c
        self._g, self._s, self._z0 = np.zeros((3, order + 1, self.cone.size))

    def predict(self, k: int, known: Array | None) -> tuple[Array, Array]:
        cone, face = self.cone, self.face
        z = self._c[k - 1] if k <= len(self._c) else np.zeros(cone.size)
        if known is not None:
            z = z - known
        self._z = z

        def convolved(series: Array) -> Array:
            return np.einsum("kn,kn->n", series[1:k], self._g[k - 1 : 0 : -1])

        # Order k of z₁ + z₀·g = 0 gives the change of g orthogonal to g, and order k of ‖g‖ = 1
        # gives its `stretch` along g. Order 0 of the stored series is never read.
        rest = z + convolved(self._z0)
        stretch = -0.5 * cone.spread(cone.dot(convolved(self._g), face.rim))
        self._g[k] = stretch * self.g - self.inverse_z0 * self._tangential(rest)
        self._x = self.s * self._g[k] + convolved(self._s)
        along = cone.spread(cone.dot(self.ray, rest)) + self.z0 * stretch
        return self._x, np.where(face.edge, along, z)[face.columns]

    def complete(self, k: int, w: Array, s: Array) -> Array:
        face = self.face
        self._turn = self.inverse_z0 * self._tangential(w)
        self._g[k] += self._turn
        self._z0[k] = (self._z - w)[face.heads]
        part = np.zeros(face.size)
        part[face.columns] = s
        self._last = s
        self._s[k] = part[face.heads]
        return part + self._g[k]

    def supported(self, k: int) -> Array:
        return self._x + self.s * self._turn + self.lift(self._last)

    def within(self, s: Array) -> Array:
        spread = np.zeros((*s.shape[:-1], self.face.size))
        spread[..., self.face.columns] = s
        return spread

    def lift(self, s: Array) -> Array:
        spread = self.within(s)
        return self.face.inside * spread + self.ray * spread[..., self.face.heads]

    def barrier(self, directions: Array) -> tuple[Array, Array, Array]:
        face, cone = self.face, self.cone
        inverse = face.inside * self._inverse(self.part)
        edge = (face.edge / np.maximum(self.s, NOISE))[face.columns]
        inner = 2 * cone.triple(inverse, self.lift(directions.T), inverse)[:, face.columns]
        gradient = 2 * inverse[face.columns] + edge
        return gradient, 2 * cone.head[face.columns], inner.T + edge[:, None] ** 2 * directions
