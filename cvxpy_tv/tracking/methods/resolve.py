"""The naive method, to compare with."""

from dataclasses import dataclass

from cvxpy_tv.tracking.parametric import ParametricProblem

from .base import Method


@dataclass(frozen=True)
class Resolve(Method):
    """The method that solves every requested time afresh.

    Parameters
    ----------
    solver : str, optional
        The name of a CVXPY solver. By default the built-in one is used.

    Returns
    -------
    Resolve
        A value for the `method` argument of `track`, `track_many`, `Tracker` and `compare`.

    Raises
    ------
    cvxpy.error.SolverError
        When it is used, if the solver is not installed.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, x = cp.Parameter(), cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(x), [x >= t])
    >>> tv.track(problem, t, (0, 1), t_eval=[0, 0.5, 1], method=tv.Resolve()).stats.ipm_solves
    3
    """

    solver: str | None = None

    def _stepper(self, parametric: ParametricProblem) -> None:
        return None
