"""The answer at one time, and counts of the work that answers took."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .arrays import Array
from .cones import Partition
from .outcome import INFEASIBLE, OPTIMAL, UNBOUNDED, SolverAnswer, kind

# An answer with a larger residual is no approximation of a solution.
USABLE = 1e-3
# The gears that can give a sample: following faces, the central path, warm SCS and a cold solve.
GEARS = FACES, CENTRAL, SCS, COLD = "faces", "central", "scs", "cold"


@dataclass(frozen=True)
class Sample:
    """A sample is the certified answer at one time, as numbers of the scaled standard form.

    `value` is the user's objective, negated if that is a maximum.
    `point` holds the multipliers and the factors of X, on the faces of `partition`.
    `ranks` are those of X per block, for a point whose partition makes no claim about them.
    `theta` is None where keeping it would cost as much as a matrix.
    `ray` is the Farkas ray of a time without a solution, if the solver gave one.
    `foreign` is the answer of CVXPY's solver to a problem that has no standard form.
    `gear` is the one that gave it.
    If it `is_lifted` from a face, it was proved there, and is no start for any method here.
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
    ray: SolverAnswer | None = None
    gear: str = COLD
    is_lifted: bool = False

    @property
    def solved(self) -> bool:
        """Whether the sample holds a solution, accurate or not."""
        return kind(self.status) == OPTIMAL

    @property
    def block_ranks(self) -> Array:
        """The ranks of X in a solution: those that it states, or else those of its partition."""
        assert self.partition is not None
        return self.partition.ranks if self.ranks is None else self.ranks


def without_solution(t: float, status: str) -> Sample:
    """Return the sample for a time that has no solution, with CVXPY's value for a minimum."""
    values = {INFEASIBLE: np.inf, UNBOUNDED: -np.inf}
    return Sample(t, status, values.get(kind(status), np.nan), np.nan)


@dataclass
class WorkCounts:
    """The work counts of a run: steps taken and rejected, factorizations, and cold solves.

    `effort` is the estimate of all of it, which `conic.effort` explains.
    """

    steps: int = 0
    rejected: int = 0
    factorizations: int = 0
    ipm_solves: int = 0
    effort: float = field(default=0.0, repr=False)

    def add_factorizations(self, count: int, effort_of_each: float) -> None:
        self.factorizations += count
        self.effort += count * effort_of_each

    def counts(self) -> dict[str, int]:
        """Return the counts by name."""
        return {name: count for name, count in vars(self).items() if name != "effort"}
