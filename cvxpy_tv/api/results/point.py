"""The solution at one time."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_tv.api.prepared import PreparedProblem
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.delegate.handover import picklable, store_result
from cvxpy_tv.modeling.expressions import brief
from cvxpy_tv.modeling.recover.solutions import cvxpy_status
from cvxpy_tv.tracking.trajectory import Trajectory

from .derivative import LocalPath
from .regularity import Regularity, diagnose


@dataclass(frozen=True)
class RunRecord:
    """The record of a run holds what its points need. They may evaluate the data within `span`."""

    problem: cp.Problem
    prepared: PreparedProblem
    trajectory: Trajectory
    span: tuple[float, float]

    def __getstate__(self) -> dict:
        return {**self.__dict__, "problem": picklable(self.problem)}


class Point:
    """A point is the answer at one time, as ``path(s)`` and `Tracker.advance` return it.

    ``point[expr]`` gives the value of an expression. Without a solution, values and duals are NaN.

    Attributes
    ----------
    t : float
        The time.
    value : float
        The optimal value.
    status : str
        CVXPY's status. It is "optimal" only if `residual` is at most `tol`.
    residual : float
        The largest of the relative primal infeasibility, dual infeasibility and gap, computed from
        the true data at this time.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
    >>> point = tv.track(problem, t, (1, 2))(1.5)
    >>> point.status, round(point.value, 6), point.residual <= 1e-8
    ('optimal', 3.0, True)
    """

    def __init__(self, record: RunRecord, sample: Sample) -> None:
        self._record = record
        self._sample = sample
        self._model = record.prepared.model
        self.t: float = float(sample.t)
        self.value: float = self._model.sense * sample.value
        self.status: str = cvxpy_status(sample.status)
        self.residual: float = sample.residual

    def __repr__(self) -> str:
        found = f"value {self.value:.8g}, residual {self.residual:.1e}"
        return f"<Point t = {self.t:g}: {self.status}, {found}>"

    def __getitem__(self, expr: cp.Expression) -> Any:
        """Evaluate an expression at this point.

        Parameters
        ----------
        expr : cp.Expression
            A variable, or any expression of the problem's variables and Parameters.

        Returns
        -------
        ndarray or scalar
            The value, in the shape of the expression.

        Raises
        ------
        ValueError
            If `expr` is no expression, or holds a variable of another problem.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
        >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
        >>> tv.track(problem, t, (1, 2))(1.5)[X].round(6).tolist()
        [[1.5, 1.5], [1.5, 1.5]]
        """
        with self._record.prepared.threads():
            return self._model.values([self._sample], expr)[0]

    def dual(self, constraint: cp.Constraint) -> Any:
        """Return the dual value of a constraint at this point.

        Parameters
        ----------
        constraint : cp.Constraint
            One of the problem's constraints.

        Returns
        -------
        ndarray, scalar or list of ndarray
            The dual, in the shape and with the sign of CVXPY's `dual_value`.

        Raises
        ------
        ValueError
            If `constraint` is not one of the problem's.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
        >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
        >>> print(tv.track(problem, t, (1, 2))(1.5).dual(problem.constraints[0]).round(6))
        -2.0
        """
        with self._record.prepared.threads():
            values = self._model.duals([self._sample], constraint)
        return [part[0] for part in values] if isinstance(values, list) else values[0]

    def factor(self, X: cp.Expression | cp.Constraint) -> np.ndarray:
        """Factor a positive semidefinite matrix as X = Y·Yᴴ.

        Parameters
        ----------
        X : cp.Expression or cp.Constraint
            A square variable or expression, or a matrix inequality to factor its dual. A sparse
            block is factored without forming the matrix.

        Returns
        -------
        ndarray
            Y, with as many columns as X has rank, in order of decreasing length.

        Raises
        ------
        ValueError
            If the point holds no solution, or X is not square or not semidefinite there.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
        >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
        >>> abs(tv.track(problem, t, (1, 4))(4).factor(X)).round(6).tolist()
        [[2.0], [2.0]]
        """
        self._require_solution("factor")
        matrix = X.expr if isinstance(X, cp.constraints.PSD) else X
        is_matrix = isinstance(matrix, cp.Expression) and matrix.ndim == 2
        if not is_matrix or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"Only a square matrix has a factor, not {brief(X)}.")
        with self._record.prepared.threads():
            return self._model.factor(self._sample, X)

    def derivative(self, expr: cp.Expression | cp.Minimize | cp.Maximize | None = None) -> Any:
        """Differentiate an expression, or the optimal value, with respect to time.

        At the ends of the span the derivative is one-sided.

        Parameters
        ----------
        expr : cp.Expression, optional
            An affine expression, or the problem's objective, which is the default.

        Returns
        -------
        ndarray or scalar
            The derivative, in the shape of the expression.

        Raises
        ------
        ValueError
            At a kink, a jump or an infinite slope; if `expr` is neither affine nor the objective;
            and if the point holds no solution or its problem cannot be tracked.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
        >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
        >>> point = tv.track(problem, t, (1, 2))(1.5)
        >>> print(point.derivative().round(6), point.derivative(t * X[0, 0]).round(6))
        2.0 3.0
        """
        with self._record.prepared.threads():
            return self._local_path("derivative").derivative(expr)

    def regularity(self) -> Regularity:
        """Test which assumptions of the theory hold at this point, and by what margin.

        Returns
        -------
        Regularity
            The conditions, which print as a table.

        Raises
        ------
        ValueError
            If the point holds no solution, or its problem has a cone that the theory does not
            cover: exponential, power or log-determinant.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
        >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
        >>> tv.track(problem, t, (1, 2))(1.5).regularity().holds()
        True
        """
        with self._record.prepared.threads():
            return diagnose(self._local_path("regularity"))

    def assign(self) -> None:
        """Set t, the variables, the duals and the problem's value and status as `solve` would.

        At an infeasible point the duals get the proof of infeasibility. The call warns if another
        Parameter has changed since the point was computed.

        Raises
        ------
        cp.error.SolverError
            If the status is "solver_error".

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
        >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
        >>> tv.track(problem, t, (1, 2))(1.5).assign()
        >>> print(t.value, problem.status, X.value[0, 0].round(6))
        1.5 optimal 1.5
        """
        model = self._model
        with self._record.prepared.threads():
            store_result(model, self._record.problem, self._sample, {})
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

    def _local_path(self, wanted: str) -> LocalPath:
        """Return the path around this point, or raise an error that names what was `wanted`."""
        self._require_solution(wanted)
        record = self._record
        if record.prepared.parametric is None:
            raise ValueError(
                f"{record.prepared.obstacle}, so there is no series for the {wanted}. Write that "
                "part with other atoms."
            )
        return LocalPath(record.prepared, record.trajectory, self._sample, record.span)
