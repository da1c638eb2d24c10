"""The solution at one time."""

import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_tv.api.prepared import PreparedProblem
from cvxpy_tv.conic.arrays import Array, adjoint
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.expressions import brief
from cvxpy_tv.tracking.trajectory import Trajectory

from .derivative import LocalPath
from .regularity import Regularity, diagnose

# An eigenvalue below this fraction of the largest is left out of a factor, unless the rank that was
# tracked includes it; one below minus its root makes a matrix indefinite.
FACTOR_CUTOFF = 1e-7


@dataclass(frozen=True)
class RunRecord:
    """Where points come from. The data may be evaluated within `span`."""

    problem: cp.Problem
    prepared: PreparedProblem
    trajectory: Trajectory
    span: tuple[float, float]


class Point:
    """The answer at time `t`. Without a solution, variables and duals are NaN.

    `status` is "optimal" only if `residual`, the largest of the relative primal infeasibility, dual
    infeasibility and gap against the true data, is at most the tolerance.
    """

    def __init__(self, record: RunRecord, sample: Sample) -> None:
        self._record, self._sample, self._model = record, sample, record.prepared.model
        self.t: float = float(sample.t)
        self.value: float = self._model.sense * sample.value
        self.status: str = sample.status
        self.residual: float = sample.residual

    def __repr__(self) -> str:
        found = f"value {self.value:.8g}, residual {self.residual:.1e}"
        return f"<Point t = {self.t:g}: {self.status}, {found}>"

    def __getitem__(self, expr: cp.Expression) -> Any:
        """The value of a variable, or of any expression of the variables and t."""
        with self._record.prepared.threads():
            return self._model.values([self._sample], expr)[0]

    def dual(self, constraint: cp.Constraint) -> Any:
        """The constraint's dual, in the shape and with the sign of its `dual_value`."""
        with self._record.prepared.threads():
            values = self._model.duals([self._sample], constraint)
        return [part[0] for part in values] if isinstance(values, list) else values[0]

    def factor(self, X: cp.Expression) -> Array:
        """Y with X = Y·Yᴴ and as many columns as X has rank, in order of decreasing length."""
        self._require_solution("factor")
        if not isinstance(X, cp.Expression) or X.ndim != 2 or X.shape[0] != X.shape[1]:
            raise ValueError(f"Only a square matrix has a factor, not {brief(X)}.")
        matrix = self[X]
        values, vectors = np.linalg.eigh((matrix + adjoint(matrix)) / 2)
        size = max(abs(values).max(), FACTOR_CUTOFF)
        if values[0] < -np.sqrt(FACTOR_CUTOFF) * max(size, 1.0):
            raise ValueError(
                f"{brief(X)} has the eigenvalue {values[0]:.3g}, and so no factor. Pass a matrix "
                "that the problem keeps positive semidefinite."
            )
        rank = max(self._model.rank_of(X, self._sample), np.sum(values > FACTOR_CUTOFF * size))
        return (vectors * np.sqrt(values.clip(0)))[:, ::-1][:, :rank]

    def derivative(self, expr: cp.Expression | cp.Minimize | cp.Maximize | None = None) -> Any:
        """d/dt of an affine expression, or of the optimal value for the objective or None.

        It is one-sided at the ends of the span. Raises ValueError where there is none.
        """
        with self._record.prepared.threads():
            return self._neighbourhood("derivative").derivative(expr)

    def regularity(self) -> Regularity:
        """Which assumptions of the theory hold here, and by what margin."""
        with self._record.prepared.threads():
            return diagnose(self._neighbourhood("regularity"))

    def assign(self) -> None:
        """Set t, the variables, the duals and the problem's value and status as `solve` would."""
        model = self._model
        with self._record.prepared.threads():
            model.assign(self._record.problem, self._sample, {})
        if model.terms.outdated():
            warnings.warn(
                "Other Parameters have changed since this point was computed; it solves the "
                "problem for their earlier values. Track again for the new ones.",
                stacklevel=2,
            )
        assert model.terms.t is not None
        model.terms.t.save_value(np.float64(self.t))

    def _require_solution(self, wanted: str) -> None:
        if not self._sample.solved:
            raise ValueError(
                f"There is no {wanted} at t = {self.t:g}: the status is {self.status}."
            )

    def _neighbourhood(self, wanted: str) -> LocalPath:
        self._require_solution(wanted)
        record = self._record
        if record.prepared.parametric is None:
            raise ValueError(
                f"{record.prepared.obstacle}, so there is no series for the {wanted}. Use a model "
                "in linear, second-order and semidefinite cones."
            )
        return LocalPath(record.prepared, record.trajectory, self._sample, record.span)
