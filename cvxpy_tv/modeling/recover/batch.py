"""Solutions of a scaled standard form, several at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.certificate import batches
from cvxpy_tv.conic.cones import Partition
from cvxpy_tv.conic.form import ScaledForm
from cvxpy_tv.conic.reduction import Solution
from cvxpy_tv.conic.sample import Sample


@dataclass(frozen=True)
class Batch:
    """Points on one partition of a form, with their θ, along the first axis.

    If it has `slopes`, it has two rows: the values at one time, and their derivatives. The
    `slopes` are then the two rows of the flat x.
    """

    form: ScaledForm
    theta: Array
    partition: Partition
    points: Array
    slopes: Array | None = None

    def __len__(self) -> int:
        return len(self.points)

    @property
    def with_slope(self) -> bool:
        return self.slopes is not None

    @cached_property
    def solution(self) -> Solution:
        """The points as a solution of the compiler's coefficients."""
        x = self.partition.x(self.points) if self.slopes is None else self.slopes
        y = self.points[:, : self.form.m]
        return self.form.original(Solution(self.theta, x, y, has_slope=self.with_slope))


def in_batches(samples: list[Sample], theta_of: Callable[[Sample], Array]) -> Iterator[Batch]:
    """Yield solved samples in batches, each of which has one partition."""
    for (form, partition), group in groupby(samples, key=lambda one: (one.form, one.partition)):
        run = list(group)
        assert form is not None and partition is not None
        for own in batches(form, len(run)):
            theta = np.array([theta_of(sample) for sample in run[own]])
            yield Batch(form, theta, partition, np.array([sample.point for sample in run[own]]))
