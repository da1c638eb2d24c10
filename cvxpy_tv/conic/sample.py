"""The answer at one time, and counts of the work that answers took."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Array
from .cones import Partition
from .outcome import INFEASIBLE, OPTIMAL, UNBOUNDED, SolverAnswer, kind

# An answer with a larger residual is no approximation of a solution.
USABLE = 1e-3


@dataclass(frozen=True)
class Sample:
    """A sample is the certified answer at one time, as numbers of the scaled standard form.

    `value` is the user's objective, negated if that is a maximum.
    `point` holds the multipliers and the factors of X, on the faces of `partition`.
    `ranks` are those of X per block, for a point whose partition makes no claim about them.
    `theta` is None where keeping it would cost as much as a matrix.
    `ray` is the Farkas ray of a time without a solution, if the solver gave one.
    `foreign` is the answer of CVXPY's solver to a problem that has no standard form.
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

    @property
    def solved(self) -> bool:
        """Whether the sample holds a solution, accurate or not."""
        return kind(self.status) == OPTIMAL


def without_solution(t: float, status: str) -> Sample:
    """Return the sample for a time that has no solution, with CVXPY's value for a minimum."""
    values = {INFEASIBLE: np.inf, UNBOUNDED: -np.inf}
    return Sample(t, status, values.get(kind(status), np.nan), np.nan)


@dataclass
class WorkCounts:
    """The work counts of a run: steps taken and rejected, factorizations, and cold solves."""

    steps: int = 0
    rejected: int = 0
    factorizations: int = 0
    ipm_solves: int = 0
