"""What a run reports: points, and counts of the work that they took."""

from dataclasses import dataclass
from typing import Any

from ..conic.arrays import Array
from ..conic.cones import Partition
from ..conic.outcome import OPTIMAL, kind


@dataclass(frozen=True)
class Sample:
    """The answer at one time. `value` is the user's objective, negated if that is a maximum.

    `ranks` are those of X per block. `theta` is None where keeping it would cost as much as a
    matrix. A problem that never reached the standard form keeps its solver's answer in `foreign`.
    """

    t: float
    status: str
    value: float
    residual: float
    partition: Partition | None = None
    point: Array | None = None
    ranks: Array | None = None
    theta: Array | None = None
    foreign: Any = None

    @property
    def solved(self) -> bool:
        return kind(self.status) == OPTIMAL


@dataclass
class Work:
    steps: int = 0
    rejected: int = 0
    factorizations: int = 0
    ipm_solves: int = 0
