"""A time-varying standard form, with what every method needs to work on it."""

from dataclasses import dataclass, field

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.certificate import batches, certify
from cvxpy_tv.conic.cones import Partition
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.outcome import OPTIMAL, OPTIMAL_INACCURATE, SOLVER_ERROR
from cvxpy_tv.conic.sample import Sample, WorkCounts
from cvxpy_tv.tracking.corrector.newton import ITERATIONS, Corrector, State
from cvxpy_tv.tracking.data.curve import Curve

# Samples keep their θ up to this many terms; more are a matrix that can be evaluated again.
KEPT_TERMS = 2000


@dataclass
class ParametricProblem:
    form: ScaledForm
    curve: Curve
    tol: float
    work: WorkCounts = field(default_factory=WorkCounts)
    keeps_terms: bool = False

    def at(self, t: float) -> Snapshot:
        return self.form.at(self.curve(np.array([t]))[0])

    def correct(
        self, t: float, partition: Partition, point: Array, patience: int = ITERATIONS
    ) -> State | None:
        return Corrector(self.at(t), self.work, patience).state(t, partition, point)

    def certified(self, times: Array, partition: Partition, points: Array) -> list[Sample]:
        """The points with their verdicts against the true data."""
        samples = []
        for batch in batches(self.form, len(times), terms_only=True):
            samples += self.judged(times[batch], self.curve(times[batch]), partition, points[batch])
        return samples

    def judged(
        self, times: Array, theta: Array, partition: Partition, points: Array
    ) -> list[Sample]:
        with np.errstate(all="ignore"):
            verdict = certify(self.form, theta, partition, points, self.tol)
        keep = self.keeps_terms or theta.shape[1] <= KEPT_TERMS
        rows = zip(
            times.tolist(),
            verdict.value.tolist(),
            verdict.residual.tolist(),
            points,
            theta,
            strict=True,
        )
        return [
            Sample(
                t,
                self.status(error),
                value,
                error,
                partition,
                point,
                partition.ranks,
                own if keep else None,
            )
            for t, value, error, point, own in rows
        ]

    def status(self, residual: float) -> str:
        if residual <= self.tol:
            return OPTIMAL
        return OPTIMAL_INACCURATE if np.isfinite(residual) else SOLVER_ERROR
