"""The faces of a curved cone.

A block has the rank 0 at the apex and 2 inside. Otherwise it has the rank 1, and lies either on the
curved boundary or on an *edge*, where each entry is zero in x or in z as in the orthant.
"""

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones.base import Chart, ConeRows, Face, Split, is_off_face
from cvxpy_tv.conic.linalg.base import Assembly

from .geometry import CurvedGeometry
from .rows import CurvedRows


class CurvedFace(Face):
    """A face with the blocks `on_rays` on the curved boundary. Its part is x itself.

    In the other blocks, x is free in the entries that are `active` and zero in the rest.
    """

    cone: CurvedGeometry

    def __init__(self, cone: CurvedGeometry, active: Array, on_rays: Array) -> None:
        self.cone, self.active, self.on_rays = cone, active, on_rays
        self.ranks = active.any(axis=1).astype(int) + active.all(axis=1)
        self.apex, self.edge, self.inside = (np.flatnonzero(self.ranks == k) for k in range(3))
        self.apex = np.setdiff1d(self.apex, on_rays, assume_unique=True)
        self.ranks[on_rays] = 1
        self.size, self.dimension = cone.size, int(active.sum()) + len(on_rays)
        self.boundary = cone.take(on_rays)

    @property
    def freedom(self) -> int:
        return self.dimension + (self.cone.width - 2) * len(self.on_rays)

    def x(self, part: Array) -> Array:
        return part

    def unit(self, part: Array) -> Array:
        return self.cone.flat(self.cone.centre * self.ranks[:, None] / 2)

    def defect(self, part: Array, z: Array) -> tuple[Array, Array]:
        cone, boundary = self.cone, self.boundary
        X, Z = cone.blocks(part), cone.blocks(z)
        defect = np.sqrt(np.vecdot(Z * self.active, Z))
        if len(self.on_rays):
            X, Z = X[:, self.on_rays], Z[:, self.on_rays]
            s, r = boundary.sizes(X), boundary.sizes(Z)
            # Beyond a crossing, one of the two goes on along the negative of its ray.
            off_x = np.abs(boundary.depth(X * np.sign(s)[..., None]))
            off_z = np.abs(boundary.dual_depth(Z * np.sign(r)[..., None]))
            of_x = boundary.products(X, Z) + off_x * np.abs(r)
            defect[:, self.on_rays] = of_x / (1 + np.abs(s)) + off_z
        return defect, np.vecdot(part, z)

    def shortfall(self, part: Array, gauge: Array) -> Array:
        return -self.cone.depth(self.cone.blocks(part / gauge))

    def vanishing(self, part: Array, z: Array | None, threshold: float) -> Array:
        cone = self.cone
        V = cone.blocks(part if z is None else z)
        depth = cone.depth(V) if z is None else cone.dual_depth(V)
        positive = (cone.sizes(V) > threshold).astype(int) + (depth > threshold)
        return ((self.ranks if z is None else 2 - self.ranks) - positive).clip(0)

    def margins(self, part: Array, z: Array, exact: Array | None) -> tuple[Array, Array]:
        cone = self.cone
        X, Z = cone.blocks(part), cone.blocks(z)
        of_x, of_z = cone.sizes(X), cone.sizes(Z)
        if len(inside := self.inside):
            of_x[..., inside] = cone.take(inside).depth(X[..., inside, :])
            of_z[..., inside] = np.inf
        if len(apex := self.apex):
            of_x[..., apex] = np.inf
            of_z[..., apex] = cone.take(apex).dual_depth(Z[..., apex, :])
        if len(edge := self.edge):
            of_x[..., edge] = least_entry(X[..., edge, :], cone.signs, self.active[edge])
            of_z[..., edge] = least_entry(Z[..., edge, :], cone.signs, ~self.active[edge])
        return of_x, of_z

    def resplit(self, part: Array, z: Array, sticky: bool) -> Split:
        return self.cone.separated(part, z, self.ranks if sticky else None)

    def chart(self, part: Array, z: Array, rows: ConeRows, M: Assembly) -> Chart | None:
        assert isinstance(rows, CurvedRows)
        if is_off_face(*self.margins(part, z, None)):
            return None
        return self.cone.chart(self, part, z, rows, M)


def least_entry(V: Array, signs: Array, counted: Array) -> Array:
    """Return the least of the counted entries, each signed so that it is negative off the edge."""
    signed = np.where(signs == 0, -np.abs(V), signs * V)
    return np.where(counted, signed, np.inf).min(axis=-1)
