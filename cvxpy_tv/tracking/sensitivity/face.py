"""The derivative by the factored Newton system of a face."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.conic.form import DataBatch, Snapshot
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.tracking.cold import ColdSolver
from cvxpy_tv.tracking.corrector.linearization import Linearization
from cvxpy_tv.tracking.corrector.newton import Corrector
from cvxpy_tv.tracking.corrector.state import State
from cvxpy_tv.tracking.judge import Judge

from .base import Sensitivity

# Complementarity is strict if no eigenvalue is below this in both x and z.
STRICT = 1e-6


class FaceSensitivity(Sensitivity):
    """The sensitivity of a state, from its factorization."""

    def __init__(self, sample: Sample, linearization: Linearization) -> None:
        super().__init__(linearization.problem, sample)
        self._system = linearization

    def _response(self, db: Array, dc: Array) -> Array | None:
        data = self.problem.data
        theta = np.vstack((data.theta, 0 * data.theta))
        series = DataBatch(theta, np.vstack((data.b, db)), np.vstack((data.c, dc)))
        return next(self._system.orders(series, 1))

    @cached_property
    def is_strict(self) -> bool:
        sides = None, self._system.z[None]
        return not any(self.partition.vanishing(self.point[None], z, STRICT).any() for z in sides)

    @cached_property
    def drift(self) -> Array | None:
        system = self._system
        if not system.saddle.singular:
            return None
        random = np.random.default_rng(0).standard_normal(system.m + system.columns[-1].stop)
        dy, ds, _ = system.saddle.rays(random)
        return system.along(dy / (largest(dy) or 1.0), ds / (largest(ds) or 1.0))


def on_face(cold: ColdSolver, t: float, problem: Snapshot, near: Sample) -> Iterator[Sensitivity]:
    assert near.partition is not None and near.point is not None
    corrector = Corrector(problem, cold.parametric.spare_budget())
    is_there = near.t == t and near.ranks is None and near.status == OPTIMAL
    if is_there and (state := corrector.enter(t, near.partition, near.point, problem.form.m)):
        found: tuple[Sample, State] | None = replace(near, point=state.point), state
    else:
        found = Judge(cold.parametric).polished(t, corrector, near.partition, near.point)
    if found:
        assert found[1].linearization is not None
        yield FaceSensitivity(found[0], found[1].linearization)
