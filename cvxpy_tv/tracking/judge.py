"""How a solver's point becomes a certified sample, and a state from which to follow the path."""

from dataclasses import replace

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones import Partition
from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import COLD, Sample

from .corrector.newton import Corrector
from .corrector.state import State
from .parametric import ParametricProblem

# With an error e, eigenvalues that vanish in both x and z are left at about this multiple of √e.
UNDECIDED_EIGENVALUE = 10.0


class Judge:
    """The certification of the points of any solver, as they are or after Newton's method."""

    def __init__(self, parametric: ParametricProblem) -> None:
        self.parametric = parametric

    def certified(self, t: float, problem: Snapshot, partition: Partition, point: Array) -> Sample:
        parametric = self.parametric.in_form(problem.form)
        theta, times = problem.data.theta, np.array([t])
        (sample,) = parametric.certified_against(theta, times, partition, point[None])
        self.parametric.work.effort += problem.form.call_effort
        return replace(sample, gear=COLD)

    def with_ranks(self, problem: Snapshot, sample: Sample, doubt: float = 1.0) -> Sample:
        """State the ranks of a solver's point: what clearly belongs to the user's side.

        `doubt` multiplies the size up to which an eigenvalue is not clear.
        """
        cones, partition, point = problem.cones, sample.partition, sample.point
        assert partition is not None and point is not None
        z = problem.c - problem.adjoint(point[: partition.m])
        x = partition.x(point)
        mu = abs(x @ z) / max(cones.degree, 1)
        undecided = doubt * UNDECIDED_EIGENVALUE * np.sqrt(mu)
        shift = -undecided if self.parametric.form.dual_reading else undecided
        z += shift * cones.identity()
        if problem.form.layout.sparse:
            return replace(sample, ranks=partition.resplit(point, z, sticky=False)[0].ranks)
        return replace(sample, ranks=cones.nearest_ranks(x, z).astype(np.int32))

    def polished(
        self, t: float, corrector: Corrector, partition: Partition, point: Array
    ) -> tuple[Sample, State] | None:
        """Return the optimal sample and the state that a corrector makes of the point, if any."""
        if state := corrector.polish(t, partition, point):
            sample = self.certified(t, corrector.problem, state.partition, state.point)
            if sample.status == OPTIMAL:
                return sample, state
        return None

    def optimal(
        self, t: float, problem: Snapshot, partition: Partition, point: Array
    ) -> Sample | None:
        """Return the point as an optimal sample, or None if it is not one."""
        sample = self.certified(t, problem, partition, point)
        return self.with_ranks(problem, sample) if sample.status == OPTIMAL else None

    def resumed(self, sample: Sample, budget: Budget) -> tuple[Sample, State] | None:
        """Polish a sample, so that the path can be followed from it."""
        assert sample.partition is not None and sample.point is not None and sample.form
        if not sample.form.lasts:
            return None
        corrector = Corrector(self.parametric.in_form(sample.form).at(sample.t), budget)
        if found := self.polished(sample.t, corrector, sample.partition, sample.point):
            return replace(found[0], gear=sample.gear), found[1]
        return None
