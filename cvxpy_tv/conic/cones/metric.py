"""The metric of the interior-point method on a symmetric cone."""

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.linalg.base import Assembly

from .base import Cone, ConeRows, Metric


class JordanMetric(Metric):
    """The HKM metric of a symmetric cone: v ↦ triple(x, v, w), with w the inverse of z."""

    def __init__(self, cone: Cone, x: Array, z: Array) -> None:
        self._cone, self._x, self.w = cone, x, cone.inverse(z)

    def apply(self, v: Array) -> Array:
        return self._cone.triple(self._x, v, self.w)

    def second_order(self, dx: Array, dz: Array) -> Array:
        return self._cone.triple(dx, dz, self.w)

    def add_schur(self, M: Assembly, rows: ConeRows) -> None:
        rows.add_schur(M, self._x, self.w)
