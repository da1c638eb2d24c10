"""What the charts of curved cones share: the coordinates within the face, and its barrier."""

from abc import abstractmethod
from functools import cached_property
from typing import cast

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones.base import NOISE, OVERSHOOT, Chart

from .barrier import Barrier
from .cone import Curved
from .face import CurvedFace
from .rows import CurvedRows

# A move that has not met the boundary after this many times its length never does.
FARTHEST = 1e9


class CurvedChart(Chart):
    """The chart of a curved face, apart from the way in which its rays P and Q turn.

    Each coordinate moves x along one of the `directions` in its `owner`. First come the active
    entries, then the rays P, and then any further columns that the subclass asks for.
    """

    face: CurvedFace

    def __init__(self, face: CurvedFace, part: Array, z: Array, P: Array, Q: Array) -> None:
        cone, on_rays = face.cone, face.on_rays
        self.face, self.cone, self.z, self.P, self.Q = face, cone, z, P, Q
        X = cone.blocks(part).copy()
        self.s, self.r = np.vecdot(X[on_rays], P), np.vecdot(cone.blocks(z)[on_rays], Q)
        X[on_rays] = self.s[:, None] * P
        self.part = cone.flat(X)
        self._entries = np.flatnonzero(face.active)
        self._ray_columns = slice(len(self._entries), face.dimension)
        self.owner = np.concatenate((self._entries // cone.width, on_rays))
        self._no_z = np.zeros(cone.size)

    def _columns(self, rows: CurvedRows) -> list:
        """Return the columns of N for the active entries, and for the rays."""
        return [rows.A[:, self._entries], rows.along(self.face.on_rays, self.P)]

    @abstractmethod
    def _predict_rays(self, k: int, Z: Array) -> tuple[Array, Array]:
        """Return x̂ and g for the blocks on rays, where Z is what is known of order k of z."""

    @abstractmethod
    def _complete_rays(self, k: int, W: Array, s: Array) -> Array:
        """Record order k of the blocks on rays, and return that of their x."""

    def begin(self, order: int, c: Array) -> None:
        self._c = c

    def predict(self, k: int, known: Array | None) -> tuple[Array, Array]:
        cone, on_rays = self.cone, self.face.on_rays
        z = self._c[k - 1] if k <= len(self._c) else self._no_z
        if known is not None:
            z = z - known
        x, g = np.zeros(cone.size), z[self._entries]
        if len(on_rays):
            cone.blocks(x)[on_rays], of_rays = self._predict_rays(k, cone.blocks(z)[on_rays])
            g = np.concatenate((g, of_rays))
        return x, g

    def complete(self, k: int, w: Array, s: Array) -> Array:
        cone, on_rays, first = self.cone, self.face.on_rays, len(self._entries)
        self._last = x = np.zeros(cone.size)
        x[self._entries] = s[:first]
        if len(on_rays):
            cone.blocks(x)[on_rays] = self._complete_rays(k, cone.blocks(w)[on_rays], s[first:])
        return x

    def supported(self, k: int) -> Array:
        return self._last

    def within(self, s: Array) -> Array:
        return self.lift(s)

    def lift(self, s: Array) -> Array:
        x = np.zeros((*s.shape[:-1], self.cone.size))
        x[..., self._entries] = s[..., : len(self._entries)]
        self.cone.blocks(x)[..., self.face.on_rays, :] = s[..., self._ray_columns, None] * self.P
        return x

    def _coordinates(self, v: Array) -> Array:
        """Apply the transpose of `lift`."""
        s = np.zeros((*v.shape[:-1], len(self.owner)))
        s[..., : len(self._entries)] = v[..., self._entries]
        on_rays = self.cone.blocks(v)[..., self.face.on_rays, :]
        s[..., self._ray_columns] = np.vecdot(on_rays, self.P)
        return s

    @cached_property
    def _of_x(self) -> "FaceBarrier":
        return FaceBarrier(self.face, self.part, self.P, dual=False)

    @cached_property
    def _of_z(self) -> "FaceBarrier":
        return FaceBarrier(self.face, self.z, self.Q, dual=True)

    def primal_spectrum(self, s: Array) -> Array:
        return self._of_x.spectrum(self.lift(s))

    def dual_spectrum(self, dz: Array) -> Array:
        return self._of_z.spectrum(dz)

    def pseudo_inverse(self) -> Array:
        return self._of_z.gradient

    def dual_hessian(self, dz: Array) -> Array:
        return self._of_z.hessian(dz)

    def barrier(self, directions: Array) -> tuple[Array, Array, Array]:
        bent = self._coordinates(self._of_x.hessian(self.lift(directions.T)))
        gradient, trace = self._coordinates(np.array([self._of_x.gradient, self.cone.identity()]))
        return gradient, trace, bent.T


class FaceBarrier:
    """The barrier of the face that x lies in; or, if it is `dual`, of that of z.

    It is −log of the length on a ray, and of each entry on an edge. `gradient` is minus its slope.
    """

    def __init__(self, face: CurvedFace, v: Array, rays: Array, dual: bool) -> None:
        cone, edge = face.cone, face.edge
        self.cone, self.dual, V = cone, dual, cone.blocks(v)
        self._on_rays, self._inside = face.on_rays, face.apex if dual else face.inside
        self._by_length = rays / np.vecdot(V[face.on_rays], rays).clip(NOISE)[:, None]
        self._by_entry = np.zeros(V.shape)
        if len(edge):
            own = (face.active[edge] != dual) * cone.signs
            self._by_entry[edge] = own / (own * V[edge]).clip(NOISE)
        gradient = self._by_entry.copy()
        gradient[face.on_rays] = self._by_length
        self._interior = cast(Curved, cone.take(self._inside))
        self._barrier: Barrier | None = None
        if len(self._inside):
            self._X = self._interior.pushed_inside(self._in_cone(V[self._inside]), OVERSHOOT)
            self._barrier = self._interior.barrier(self._interior.mirrored(self._X, back=True))
            gradient[self._inside] = self._in_dual(self._barrier.gradient)
        self.gradient = cone.flat(gradient)

    def _in_cone(self, V: Array) -> Array:
        return self._interior.mirrored(V) if self.dual else V

    def _in_dual(self, V: Array) -> Array:
        return V if self.dual else self._interior.mirrored(V, back=True)

    def hessian(self, dv: Array) -> Array:
        dV, on_rays, inside = self.cone.blocks(dv), self._on_rays, self._inside
        bent = self._by_entry**2 * dV
        along = np.vecdot(dV[..., on_rays, :], self._by_length)
        bent[..., on_rays, :] = along[..., None] * self._by_length
        if self._barrier:
            own = self._barrier.hessian(self._in_dual(dV[..., inside, :]))
            bent[..., inside, :] = self._in_dual(own)
        return self.cone.flat(bent)

    def spectrum(self, dv: Array) -> Array:
        """Return numbers e such that the move meets the boundary of the face at each −1/e."""
        dV = self.cone.blocks(dv)
        found = [(self._by_entry * dV).ravel(), np.vecdot(dV[self._on_rays], self._by_length)]
        if self._barrier:
            dX = self._in_cone(dV[self._inside])
            for sign in (1.0, -1.0):
                steps = self._interior.reach(self._X, sign * dX, FARTHEST)
                near = steps < FARTHEST * NOISE  # beyond what one search resolves
                steps[near] = self._interior.reach(self._X, sign * dX, FARTHEST * NOISE)[near]
                found.append(-sign / steps.clip(NOISE))
        return np.concatenate(found)
