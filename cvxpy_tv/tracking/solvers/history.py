"""The last few solutions, and the next one as polynomials through them predict it."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones import Partition

# Through more solutions than this, a polynomial mostly extrapolates their errors.
REMEMBERED = 5


@dataclass(frozen=True)
class Iterate:
    """A point on a partition, which forms its matrices only when they are needed."""

    partition: Partition
    point: Array

    @cached_property
    def vector(self) -> Array:
        """The multipliers, followed by the flat x."""
        return np.concatenate((self.point[: self.partition.m], self.partition.x(self.point)))


class History:
    """The start of a warm solve: the solutions at the latest times, in dense blocks.

    `latest` is the last one in the tracked form, even if that has sparse blocks.
    Solvers keep in `kept` what they can use again, such as an ordering.
    """

    def __init__(self) -> None:
        self._entries: deque[tuple[float, Iterate]] = deque(maxlen=REMEMBERED)
        self.latest: Iterate | None = None
        self.kept: dict[type, Any] = {}

    @property
    def can_predict(self) -> bool:
        return bool(self._entries)

    def add(self, t: float, partition: Partition, point: Array) -> None:
        """Take in the solution at t, in place of any earlier one for that time."""
        others = [entry for entry in self._entries if entry[0] != t]
        self._entries = deque([*others, (t, Iterate(partition, point))], REMEMBERED)

    def clear(self) -> None:
        self._entries.clear()
        self.latest = None

    def predictions(self, t: float) -> Iterator[tuple[Array, Array]]:
        """Yield x and y at t by polynomials of rising degree, through the nearest solutions."""
        nearest = sorted(self._entries, key=lambda entry: abs(entry[0] - t))
        m = nearest[0][1].partition.m
        # Neville's scheme: entry j is the polynomial through the solutions from j on.
        table: list[Array] = []
        for time, known in nearest:
            table.append(known.vector)
            for j in reversed(range(len(table) - 1)):
                first = nearest[j][0]
                table[j] = table[j] + (t - first) / (time - first) * (table[j + 1] - table[j])
            yield table[0][m:], table[0][:m]

    def prediction(self, t: float) -> tuple[Array, Array]:
        """Return the prediction that differs least from the one of the degree below."""
        best = last = next(found := self.predictions(t))
        least = np.inf
        for guess in found:
            change = sum(
                float(np.linalg.norm(new - old)) for new, old in zip(guess, last, strict=True)
            )
            if change >= least:
                break
            best, last, least = guess, guess, change
        return best
