"""The standard form as a function of time, with what every method needs to work on it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.certificate import batches, certify
from cvxpy_tv.conic.cones import Partition
from cvxpy_tv.conic.effort import UNNOTICED, Budget, WorkCounts
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.outcome import OPTIMAL, OPTIMAL_INACCURATE, SOLVER_ERROR
from cvxpy_tv.conic.sample import FACES, Sample
from cvxpy_tv.conic.splitting.runs import iteration_effort

from .corrector.newton import ITERATIONS, Corrector
from .corrector.state import State
from .data.curve import Curve
from .data.moving_face import on_face

# Samples keep their θ up to this many terms; more are a matrix that can be evaluated again.
KEPT_TERMS = 2000
# Factorizations that are not needed for an answer may take the effort of this many iterations of
# the splitting. On a wide model that is not even one.
SPARE_ITERATIONS = 5000


@dataclass(frozen=True)
class ParametricProblem:
    """A standard form, together with the curve that the compiler's terms follow: its `data`.

    It corrects and certifies points at any time, to the tolerance `tol`, and counts that `work`.
    With `keeps_terms` every sample keeps its θ, because the curve may not give it again.
    """

    form: ScaledForm
    data: Curve
    tol: float
    work: WorkCounts = field(default_factory=WorkCounts)
    keeps_terms: bool = False

    @cached_property
    def curve(self) -> Curve:
        """The curve of the form's own terms θ, which include those of a moving face."""
        return on_face(self.data, self.form)

    def in_form(self, form: ScaledForm | None) -> "ParametricProblem":
        """Return the same problem in other units, or on another face."""
        return self if form is None or form is self.form else replace(self, form=form)

    def theta(self, t: float) -> Array:
        return self.curve(np.array([t]))[0]

    def at(self, t: float) -> Snapshot:
        return self.form.at(self.theta(t))

    def spare_budget(self) -> Budget:
        """Return the budget for a polish or a search that improves on an answer."""
        spare = SPARE_ITERATIONS * iteration_effort(self.form) + UNNOTICED
        return Budget(self.work).at_most(np.inf if self.form.is_sparse else spare)

    def correct(
        self,
        t: float,
        partition: Partition,
        point: Array,
        budget: Budget | None = None,
        patience: int = ITERATIONS,
    ) -> State | None:
        """Turn a guess into the optimal state at t, in at most `patience` Newton steps."""
        if not np.isfinite(point).all():
            return None
        corrector = Corrector(self.at(t), budget or Budget(self.work), patience)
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
        certificate = certify(self.form, theta, partition, points, self.tol)
        values, residuals = certificate.value.tolist(), certificate.residual.tolist()
        keeps_theta = self.keeps_terms or theta.shape[1] <= KEPT_TERMS
        return [
            Sample(
                t,
                self._status(residuals[k]),
                values[k],
                residuals[k],
                partition,
                points[k],
                theta=theta[k] if keeps_theta else None,
                gear=FACES,
                form=self.form,
            )
            for k, t in enumerate(times.tolist())
        ]

    def _status(self, residual: float) -> str:
        if residual <= self.tol:
            return OPTIMAL
        return OPTIMAL_INACCURATE if np.isfinite(residual) else SOLVER_ERROR
