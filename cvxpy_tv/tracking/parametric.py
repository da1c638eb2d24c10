"""The standard form as a function of time, with what every method needs to work on it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.certificate import batches, certify
from cvxpy_tv.conic.cones import Partition
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.outcome import OPTIMAL, OPTIMAL_INACCURATE, SOLVER_ERROR
from cvxpy_tv.conic.sample import FACES, Sample, WorkCounts
from cvxpy_tv.conic.solvers.dense_blocks import DenseBlocks

from .corrector.newton import ITERATIONS, Corrector
from .corrector.state import State
from .data.curve import Curve

# Samples keep their θ up to this many terms; more are a matrix that can be evaluated again.
KEPT_TERMS = 2000


@dataclass
class ParametricProblem:
    """A parametric problem is a standard form together with the curve θ(t) that its data follow.

    It corrects and certifies points at any time, to the tolerance `tol`, and counts that `work`.
    With `keeps_terms` every sample keeps its θ, because the curve may not give it again.
    """

    form: ScaledForm
    curve: Curve
    tol: float
    work: WorkCounts = field(default_factory=WorkCounts)
    keeps_terms: bool = False
    # The effort that one correction may take.
    allowance: float = np.inf
    # Whether a face that lasts is to raise `LastingFace`, in place of being solved time by time.
    stops_at_face: bool = False
    # This is told the error of each iteration of a cold solve, which may be long.
    listener: Callable[[float], None] | None = None
    # This computes the values of optimal samples in which the form's own rounding blurs them.
    direct_values: Callable[[list[Sample]], Array] | None = None

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "dense_blocks"}

    @cached_property
    def dense_blocks(self) -> DenseBlocks:
        """The form as the solvers get it."""
        return DenseBlocks(self.form)

    def report_start(self, error: float) -> None:
        if self.listener:
            self.listener(error)

    @contextmanager
    def listened_to(self, listener: Callable[[float], None] | None) -> Iterator[None]:
        self.listener = listener
        try:
            yield
        finally:
            self.listener = None

    @contextmanager
    def stopping_at_face(self) -> Iterator[None]:
        self.stops_at_face = True
        try:
            yield
        finally:
            self.stops_at_face = False

    def at(self, t: float) -> Snapshot:
        return self.form.at(self.curve(np.array([t]))[0])

    def correct(
        self, t: float, partition: Partition, point: Array, patience: int = ITERATIONS
    ) -> State | None:
        """Turn a guess into the optimal state at t, in at most `patience` Newton steps."""
        if not np.isfinite(point).all():
            return None
        corrector = Corrector(self.at(t), self.work, patience, allowance=self.allowance)
        return corrector.correct(t, partition, point)

    def certified(self, times: Array, partition: Partition, points: Array) -> list[Sample]:
        """Certify each point against the true data of its time."""
        samples = []
        for batch in batches(self.form, len(times), terms_only=True):
            theta = self.curve(times[batch])
            samples += self.certified_against(theta, times[batch], partition, points[batch])
        return samples

    def certified_against(
        self, theta: Array, times: Array, partition: Partition, points: Array
    ) -> list[Sample]:
        """Certify each point against data that have been evaluated already."""
        with np.errstate(all="ignore"):
            certificate = certify(self.form, theta, partition, points, self.tol)
        values, residuals = certificate.value.tolist(), certificate.residual.tolist()
        keeps_theta = self.keeps_terms or theta.shape[1] <= KEPT_TERMS
        samples = [
            Sample(
                t,
                self._status(residuals[k]),
                values[k],
                residuals[k],
                partition,
                points[k],
                theta=theta[k] if keeps_theta else None,
                gear=FACES,
            )
            for k, t in enumerate(times.tolist())
        ]
        blurred = np.flatnonzero(certificate.is_blurred & (certificate.residual <= self.tol))
        if self.direct_values and len(blurred):
            better = self.direct_values([samples[k] for k in blurred])
            for k, value in zip(blurred, better.tolist(), strict=True):
                samples[k] = replace(samples[k], value=value)
        return samples

    def _status(self, residual: float) -> str:
        if residual <= self.tol:
            return OPTIMAL
        return OPTIMAL_INACCURATE if np.isfinite(residual) else SOLVER_ERROR
