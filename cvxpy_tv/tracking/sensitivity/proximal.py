"""The derivative at the fixed point of the splitting, which needs no factorization."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.conic.effort import Budget, WorkCounts
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.conic.splitting.fixed_point import FixedPoint, moved, relative_change
from cvxpy_tv.conic.splitting.runs import SplittingRuns, iteration_effort
from cvxpy_tv.tracking.cold import ColdSolver
from cvxpy_tv.tracking.judge import Judge
from cvxpy_tv.tracking.parametric import SPARE_ITERATIONS
from cvxpy_tv.tracking.solvers.portfolio import Portfolio
from cvxpy_tv.tracking.solvers.splitting import SplittingSolver

from .base import Sensitivity

# A fixed point is refined to the first error, and its equations must then hold to the second.
SETTLED, SOLVED = 1e-12, 1e-9
# A secant changes the data by this share to each side, and both sides must agree to the second.
SECANT, STRAIGHT = 1e-5, 1e-3


class ProximalSensitivity(Sensitivity):
    """The sensitivity by the derivative of the proximal maps."""

    def __init__(self, problem: Snapshot, sample: Sample, fixed: FixedPoint, drift: Array) -> None:
        super().__init__(problem, sample)
        self._fixed, self._drift = fixed, as_velocity(problem, drift) if drift.any() else None

    def _response(self, db: Array, dc: Array) -> Array | None:
        change = self._fixed.response(db, dc)
        return None if change is None else as_velocity(self.problem, change)

    @cached_property
    def is_strict(self) -> bool:
        return self._fixed.is_smooth()

    @property
    def drift(self) -> Array | None:
        return self._drift


class SecantSensitivity(Sensitivity):
    """The sensitivity by two further fixed points, for multipliers that are far from unique.

    The splitting leaves those on the boundary of their set, where its maps have kinks. The user's
    variables may be smooth all the same. If they are not unique, the further runs do not settle.
    """

    is_doubtful, is_strict, drift = True, True, None

    def __init__(
        self, problem: Snapshot, sample: Sample, settle: Callable[[Snapshot], Iterator[FixedPoint]]
    ) -> None:
        super().__init__(problem, sample)
        self._settle = settle

    def _response(self, db: Array, dc: Array) -> Array | None:
        problem, (x, y), ends = self.problem, self._solution, []
        step, here = SECANT / (relative_change(problem, db, dc) or 1.0), np.append(y, x)
        for h in (-step, step):
            if (fixed := next(self._settle(moved(problem, h * db, h * dc)), None)) is None:
                return None
            ends.append(fixed.solution - here)
        users = slice(len(y)) if problem.form.dual_reading else slice(len(y), None)
        bend, rise = largest((ends[1] + ends[0])[users]), largest((ends[1] - ends[0])[users])
        if bend > STRAIGHT * rise + SOLVED:
            return None
        return as_velocity(problem, (ends[1] - ends[0]) / (2 * step))


def as_velocity(problem: Snapshot, change: Array) -> Array:
    """Lay out a change of y and x as one of a point of full rank, which is affine in them."""
    cones, at = problem.cones, [problem.form.m]
    return cones.whole(*np.split(change, at))[1] - cones.whole(*np.split(0 * change, at))[1]


def fixed_points(
    runs: SplittingRuns, work: WorkCounts, near: Sample, problem: Snapshot
) -> Iterator[FixedPoint]:
    """Yield the fixed point of each way to split the problem, from a solution near it."""
    assert near.partition is not None and near.point is not None
    start = near.partition.x(near.point), near.point[: problem.form.m]
    budget = Budget(work).at_most(SPARE_ITERATIONS * iteration_effort(problem.form))
    for composite, v in runs.settled(problem, start, SETTLED, budget):
        if (fixed := FixedPoint(runs.rows, problem, composite, v)).error <= SOLVED * (
            1 + largest(v)
        ):
            yield fixed


def at_fixed_point(
    cold: ColdSolver, t: float, problem: Snapshot, near: Sample
) -> Iterator[Sensitivity]:
    form, work = problem.form, cold.parametric.work
    solvers = (cold.portfolio if cold.portfolio.form is form else Portfolio(form)).solvers
    with next(one for one in solvers if isinstance(one, SplittingSolver)).runs() as runs:
        for fixed in fixed_points(runs, work, near, problem):
            whole = problem.cones.whole(*np.split(fixed.solution, [form.m]))
            sample = Judge(cold.parametric).certified(t, problem, *whole)
            if sample.status != OPTIMAL:
                continue
            if (drift := fixed.drift()) is None:
                yield SecantSensitivity(problem, sample, partial(fixed_points, runs, work, sample))
                return
            yield ProximalSensitivity(problem, sample, fixed, drift)
