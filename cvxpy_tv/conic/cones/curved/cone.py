"""A cone that is not symmetric, as the solver and the tracker use it."""

from abc import abstractmethod

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones.base import NOISE, ConeRows, Face, Metric, Split

from .barrier import Barrier, SecantMetric
from .face import CurvedFace
from .geometry import CurvedGeometry
from .rows import CurvedRows


class Curved(CurvedGeometry):
    """A group of blocks of one curved cone, with its barrier, its columns of A and its faces."""

    @abstractmethod
    def barrier(self, Z: Array) -> Barrier:
        """Return the barrier of K* at an interior point."""

    def rows(self, row: Array, col: Array, m: int) -> ConeRows:
        return CurvedRows(row, col, m, self.count, self.width)

    def metric(self, x: Array, z: Array) -> Metric:
        return SecantMetric(self, self.barrier, self.blocks(x), self.blocks(z))

    def separated(self, x: Array, z: Array, ranks: Array | None = None) -> Split:
        X, Z = self.blocks(x), self.blocks(z)
        V, ranks = X - Z, np.full(self.count, 2) if ranks is None else ranks
        inside = self.depth(V) > np.where(ranks == 2, -NOISE, NOISE) / 2
        is_zero = ~inside & (self.dual_depth(-V) > np.where(ranks == 0, -NOISE, NOISE) / 2)
        active = (self.edges(V) & ~is_zero[:, None]) | inside[:, None]
        on_rays = np.flatnonzero(~is_zero & ~active.any(axis=1))
        part, guide = V * active, -V * ~active
        if len(on_rays):
            P, Q = self.take(on_rays).rays(X[on_rays], Z[on_rays])
            part[on_rays] = np.vecdot(V[on_rays], P).clip(0)[:, None] * P
            guide[on_rays] = np.vecdot(-V[on_rays], Q).clip(NOISE)[:, None] * Q
        return Split(CurvedFace(self, active, on_rays), self.flat(part), self.flat(guide))

    def _face_of_full_rank(self) -> Face:
        return CurvedFace(self, np.ones((self.count, self.width), bool), np.zeros(0, int))
