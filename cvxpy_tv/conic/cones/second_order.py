"""Second-order cones {(x₀, x₁): x₀ ≥ ‖x₁‖} of any sizes, side by side in one vector.

A block has the two eigenvalues x₀ ± ‖x₁‖, so its rank is 0 (the apex), 1 (the edge) or 2
(inside). On the edge x = s·(1, g), and complementarity reads ‖g‖ = 1 and z₁ + z₀·g = 0, which
stays regular where s or z₀ changes sign. J is diag(1, −1, …, −1).
"""

import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, dense, gram

from .base import NOISE, Chart, Cone, ConeRows, Face, OffFace, require_on_face
from .linear import MatrixRows


class SecondOrder(Cone):
    def __init__(self, sizes: list[int]) -> None:
        self.sizes = np.array(sizes)
        self.size, self.degree = int(self.sizes.sum()), len(sizes)
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.owner = np.repeat(np.arange(len(sizes)), sizes)
        self.head = np.zeros(self.size)
        self.head[self.starts] = 1.0
        self.tail = 1 - self.head
        self.J = self.head - self.tail

    def dot(self, u: Array, v: Array) -> Array:
        """The inner product of each block."""
        return np.add.reduceat(u * v, self.starts, axis=-1)

    def radius(self, x: Array) -> Array:
        return np.sqrt(self.dot(x * self.tail, x))

    def lowest(self, x: Array) -> Array:
        return x[..., self.starts] - self.radius(x)

    def determinant(self, x: Array) -> Array:
        head, radius = x[..., self.starts], self.radius(x)
        return (head - radius) * (head + radius)

    def identity(self) -> Array:
        return self.head.copy()

    def inverse(self, z: Array) -> Array:
        return self.J * z / self.determinant(z)[self.owner]

    def triple(self, x: Array, v: Array, w: Array) -> Array:
        wv, xv, xw = (
            self.dot(*pair)[..., self.owner] for pair in ((w, v), (x, v), (self.J * x, w))
        )
        return x * wv + w * xv - xw * self.J * v

    def spectrum(self, x: Array, dx: Array) -> Array:
        determinant = self.determinant(x)
        mean = self.dot(self.J * x, dx) / determinant
        spread = np.sqrt(np.maximum(mean**2 - self.determinant(dx) / determinant, 0))
        return np.concatenate((mean - spread, mean + spread))

    def shortfall(self, z: Array, slack: Array) -> Array:
        return -self.lowest(z)

    def rows(self, row: Array, col: Array, m: int) -> ConeRows:
        return SecondOrderRows(self, row, col, m)

    def split(self, v: Array) -> tuple[Face, Array]:
        head, radius = v[self.starts], self.radius(v)
        ranks = (head + radius > -NOISE / 2).astype(int) + (head - radius > -NOISE / 2)
        face = SecondOrderFace(self, ranks)
        edge = v / np.maximum(radius, NOISE**2)[self.owner]
        edge[self.starts] = (head + radius) / 2
        return face, face.edge * edge + face.inside * v

    def whole(self, x: Array) -> tuple[Face, Array]:
        return SecondOrderFace(self, np.full(self.count, 2)), x


class SecondOrderRows(MatrixRows):
    def __init__(self, cone: SecondOrder, row: Array, col: Array, m: int) -> None:
        super().__init__(row, col, (m, cone.size))
        self.cone = cone

    def by_block(self, v: Array) -> Array:
        """A column per block: A applied to that block of v."""
        cone = self.cone
        if isinstance(self.A, np.ndarray):
            return cone.dot(self.A, v)
        return dense(self.A @ sp.csr_array((v, cone.owner, np.arange(cone.size + 1))))

    def add_schur(self, M: Array, x: Array, w: Array) -> None:
        cone = self.cone
        cross = self.by_block(x) @ self.by_block(w).T
        M += cross + cross.T - gram(self.A, cone.dot(cone.J * x, w)[cone.owner] * cone.J)


class SecondOrderFace(Face):
    """The part holds zeros at the apex, (s, g) on the edge and x inside."""

    cone: SecondOrder

    def __init__(self, cone: SecondOrder, ranks: Array) -> None:
        self.cone, self.ranks, self.size = cone, ranks, cone.size
        self.edge, self.inside = ((ranks == r)[cone.owner].astype(float) for r in (1, 2))
        self.rim = self.edge * cone.tail  # where the part holds g
        self.heads = cone.starts[cone.owner]
        self.columns = np.flatnonzero(self.inside + self.edge * cone.head)
        self.dimension = len(self.columns)

    def x(self, part: Array) -> Array:
        return np.where(self.rim, part[..., self.heads] * part, part)

    def unit(self, part: Array) -> Array:
        return self.inside * self.cone.head + (self.edge * self.cone.head + self.rim * part) / 2

    def defect(self, part: Array, z: Array) -> tuple[Array, Array]:
        cone = self.cone
        error = self.rim * (z + z[:, self.heads] * part) + self.inside * z
        stretch = (cone.dot(self.rim * part, part) - 1) * (self.ranks == 1) * z[:, cone.starts]
        return np.sqrt(cone.dot(error, error)) + np.abs(stretch), np.vecdot(self.x(part), z)

    def shortfall(self, part: Array) -> Array:
        return -self.cone.lowest(self.x(part))

    def margins(self, part: Array, z: Array, exact: Array | None) -> tuple[Array, Array]:
        cone, ranks = self.cone, self.ranks
        primal = np.where(ranks == 1, 2 * part[..., cone.starts], cone.lowest(part))
        dual = np.where(ranks == 1, 2 * z[..., cone.starts], cone.lowest(z))
        return np.where(ranks == 0, np.inf, primal), np.where(ranks == 2, np.inf, dual)

    def chart(self, part: Array, z: Array, rows: ConeRows, M: Array) -> Chart:
        assert isinstance(rows, SecondOrderRows)
        return SecondOrderChart(self, part, z, rows, M)


class SecondOrderChart(Chart):
    """On the edge the curvature is s / z₀ on the directions orthogonal to (1, 0) and (0, g)."""

    def __init__(
        self, face: SecondOrderFace, part: Array, z: Array, rows: SecondOrderRows, M: Array
    ) -> None:
        cone = face.cone
        require_on_face(*face.margins(part, z, None))
        if np.any((face.ranks == 1) & (z[cone.starts] < NOISE / 8)):
            raise OffFace
        self.face, self.cone, self.owner = face, cone, cone.owner[face.columns]
        self.g = face.rim * part / np.maximum(cone.radius(part), NOISE)[cone.owner]
        self.part = np.where(face.rim, self.g, part)
        self.s, self.z0 = face.edge * part[face.heads], face.edge * z[face.heads]
        self.compliance = face.edge / np.maximum(self.z0, NOISE / 8)
        self.ray = face.edge * cone.head + self.g

        curvature = np.maximum(self.s, 0) * self.compliance
        M += gram(rows.A, curvature * face.rim) - gram(
            rows.by_block(self.g), curvature[cone.starts]
        )
        self.N = dense(rows.A[:, face.columns])
        on_edge = face.ranks == 1
        self.N[:, on_edge[self.owner]] = rows.by_block(self.ray)[:, on_edge]
        apex = 1 - face.edge - face.inside
        self.pseudo_inverse = self.compliance * cone.J * self.ray / 4 + apex * self._inverse(z)

    def _inverse(self, v: Array) -> Array:
        cone = self.cone
        return cone.J * v / np.maximum(cone.determinant(v), NOISE**2)[cone.owner]

    def _across(self, v: Array) -> Array:
        """The component of v along the rim."""
        return self.face.rim * v - self.g * self.cone.dot(self.g, v)[self.cone.owner]

    def begin(self, order: int, c: Array) -> None:
        self._c = c
        self._g, self._s, self._z0 = np.zeros((3, order + 1, self.cone.size))

    def predict(self, k: int, known: Array | None) -> tuple[Array, Array]:
        cone, face = self.cone, self.face
        z = self._c[k - 1] if k <= len(self._c) else self._g[0]  # order 0 is kept at zero
        self._z = z = z if known is None else z - known
        earlier = self._g[k - 1 : 0 : -1]
        rest = z + (self._z0[1:k] * earlier).sum(axis=0)
        stretch = -0.5 * cone.dot((self._g[1:k] * earlier).sum(axis=0), face.rim)[cone.owner]
        self._g[k] = stretch * self.g - self.compliance * self._across(rest)
        self._x = self.s * self._g[k] + (self._s[1:k] * earlier).sum(axis=0)
        along = cone.dot(self.ray, rest)[cone.owner] + self.z0 * stretch
        return self._x, np.where(face.edge, along, z)[face.columns]

    def complete(self, k: int, w: Array, s: Array) -> Array:
        face = self.face
        self._turn = self.compliance * self._across(w)
        self._g[k] += self._turn
        self._z0[k] = (self._z - w)[face.heads]
        part = np.zeros(face.size)
        part[face.columns] = self._last = s
        self._s[k] = part[face.heads]
        return part + self._g[k]

    def supported(self, k: int) -> Array:
        return self._x + self.s * self._turn + self.lift(self._last)

    def lift(self, s: Array) -> Array:
        spread = np.zeros((*s.shape[:-1], self.face.size))
        spread[..., self.face.columns] = s
        return self.face.inside * spread + self.ray * spread[..., self.face.heads]

    def barrier(self, directions: Array) -> tuple[Array, Array, Array]:
        face, cone = self.face, self.cone
        inverse = face.inside * self._inverse(self.part)
        edge = (face.edge / np.maximum(self.s, NOISE))[face.columns]
        inner = 2 * cone.triple(inverse, self.lift(directions.T), inverse)[:, face.columns]
        gradient = 2 * inverse[face.columns] + edge
        return gradient, 2 * cone.head[face.columns], inner.T + edge[:, None] ** 2 * directions
