"""The linear map by which the interior-point method ties a change of x to one of z."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.linalg.base import Assembly

if TYPE_CHECKING:
    from .base import Cone, ConeRows


class Metric(ABC):
    """A metric is a definite map H with H·z = x, at one pair of interior points of a cone.

    A step towards the gap μ solves dx + H·dz = μ·w − x, where −w is the barrier's gradient at z.
    """

    w: Array

    @abstractmethod
    def apply(self, v: Array) -> Array:
        """Return H·v."""

    @abstractmethod
    def second_order(self, dx: Array, dz: Array) -> Array:
        """Return the term that the equation of a step leaves out."""

    @abstractmethod
    def add_schur(self, M: Assembly, rows: ConeRows) -> None:
        """Add A·H·A* to M."""


class JordanMetric(Metric):
    """This is the HKM metric of a symmetric cone: v ↦ triple(x, v, w), with w the inverse of z."""

    def __init__(self, cone: Cone, x: Array, z: Array) -> None:
        self._cone, self._x, self.w = cone, x, cone.inverse(z)

    def apply(self, v: Array) -> Array:
        return self._cone.triple(self._x, v, self.w)

    def second_order(self, dx: Array, dz: Array) -> Array:
        return self._cone.triple(dx, dz, self.w)

    def add_schur(self, M: Assembly, rows: ConeRows) -> None:
        rows.add_schur(M, self._x, self.w)
