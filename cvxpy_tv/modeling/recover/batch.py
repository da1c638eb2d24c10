"""Solutions of the scaled standard form, several at a time."""

from dataclasses import dataclass

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones import Partition


@dataclass(frozen=True)
class Batch:
    """A batch holds points on one partition, with their θ and flat x, along the first axis.

    If `with_slope`, it has two rows: the values at one time, and their derivatives.
    """

    theta: Array
    x: Array
    partition: Partition
    points: Array
    with_slope: bool = False

    @property
    def y(self) -> Array:
        """The multipliers λ."""
        return self.points[:, : self.partition.m]
