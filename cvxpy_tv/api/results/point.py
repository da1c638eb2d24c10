"""The solution at one time."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.recover.solutions import cvxpy_status

from .derivative import LocalPath
from .gradient import directional, gradient, real_scalar
from .record import Record
from .regularity import Regularity, diagnose


class Point:
    """The answer at one time, as ``path(s)``, `Tracker.advance` and `last_point` return it.

    ``point[expr]`` gives the value of an expression. Without a solution, values and duals are NaN.

    Attributes
    ----------
    t : float
        The time. A point of ``solve(method="tv")`` has none, and holds 0.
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

    def __init__(self, record: Record, sample: Sample) -> None:
        self._record = record
        self._sample = sample
        self.t: float = float(sample.t)
        self.value: float = record.heading.sense * sample.value
        self.status: str = cvxpy_status(sample.status)
        self.residual: float = sample.residual

    def __repr__(self) -> str:
        found = f"value {self.value:.8g}, residual {self.residual:.1e}"
        return f"<Point t = {self.t:g}: {self.status}, {found}>"

    def __getitem__(self, expr: cp.Expression | str) -> Any:
        """Evaluate an expression at this point.

        Parameters
        ----------
        expr : cp.Expression or str
            A variable or its name, or any expression of the problem's variables and Parameters.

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
        return self._record.values([self._sample], expr)[0]

    def dual(self, constraint: cp.Constraint | int | str) -> Any:
        """Return the dual value of a constraint at this point.

        Parameters
        ----------
        constraint : cp.Constraint, int or str
            One of the problem's constraints, its index among them, or its label.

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
        values = self._record.duals([self._sample], constraint)
        return [part[0] for part in values] if isinstance(values, list) else values[0]

    def factor(self, X: cp.Expression | cp.Constraint | str) -> np.ndarray:
        """Factor a positive semidefinite matrix as X = Y·Yᴴ.

        Parameters
        ----------
        X : cp.Expression, cp.Constraint or str
            A square variable, its name or an expression, or a matrix inequality to factor its dual.
            A sparse block is factored without forming the matrix.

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
        return self._record.factor(self._sample, X)

    def derivative(
        self,
        expr: cp.Expression | cp.Minimize | cp.Maximize | str | None = None,
        along: Mapping[cp.Parameter, ArrayLike] | None = None,
    ) -> Any:
        """Differentiate an expression, or the optimal value, along time or a change of Parameters.

        At the ends of the span, and where a Parameter would lose its declared sign, the derivative
        is one-sided.

        Parameters
        ----------
        expr : cp.Expression or str, optional
            An expression, the name of a variable, or the objective, which is the default.
        along : dict, optional
            For some Parameters the rate at which each changes, in its shape. The default is t.

        Returns
        -------
        ndarray or scalar
            The derivative, in the shape of the expression.

        Raises
        ------
        ValueError
            At a kink, a jump or an infinite slope; with `along`, if the expression depends on a
            choice among optima; and if the point holds no solution or cannot be tracked.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, a, X = cp.Parameter(), cp.Parameter(value=1.0), cp.Variable((2, 2), PSD=True)
        >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == a * t])
        >>> point = tv.track(problem, t, (1, 2))(1.5)
        >>> print(point.derivative().round(6), point.derivative(X[0, 0], along={a: 2}).round(6))
        2.0 3.0
        """
        local = self._local_path("derivative")
        with local.threads():
            subject = local.expression(expr)
            if along is None and local.model.terms.t is not None:
                return local.derivative(subject)
            return directional(local, subject, along)

    def gradient(
        self, expr: cp.Expression | cp.Minimize | cp.Maximize | str | Mapping | None = None
    ) -> dict[cp.Parameter, Any]:
        """Differentiate a scalar expression, or the optimal value, in all Parameters at once.

        Parameters
        ----------
        expr : cp.Expression, str or dict, optional
            A real scalar expression, or the objective, which is the default. A dict from variables
            to weights stands for the sum of their inner products.

        Returns
        -------
        dict
            For each Parameter, t included, an array g of its shape and structure. The derivative
            along a change dp is the sum of ``np.vdot(g, dp).real``.

        Raises
        ------
        ValueError
            As in `derivative` with `along`, and if `expr` is no real scalar.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, a, X = cp.Parameter(), cp.Parameter(value=1.0), cp.Variable((2, 2), PSD=True)
        >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == a * t])
        >>> gradient = tv.track(problem, t, (1, 2))(1.5).gradient(cp.square(X[0, 0]))
        >>> print(gradient[t].round(6), gradient[a].round(6))
        3.0 4.5
        """
        local = self._local_path("gradient")
        with local.threads():
            return gradient(local, real_scalar(local, expr))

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
        local = self._local_path("regularity")
        with local.threads():
            return diagnose(local)

    def assign(self) -> None:
        """Set t, the variables, the duals and the problem's value and status as `solve` would.

        Values that were passed as `parameters` are set too. At an infeasible point the duals get
        the proof of infeasibility. The call warns if another Parameter has changed since.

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
        if note := self._record.assign(self._sample):
            warnings.warn(note, stacklevel=2)

    def _require_solution(self, wanted: str) -> None:
        if not self._sample.solved:
            raise ValueError(
                f"There is no {wanted} at t = {self.t:g}: the status is {self.status}."
            )

    def _local_path(self, wanted: str) -> LocalPath:
        """Return the path around this point, or raise an error that names what was `wanted`."""
        self._require_solution(wanted)
        return self._record.local_path(self._sample, wanted)
