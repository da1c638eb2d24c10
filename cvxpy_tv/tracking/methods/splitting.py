"""The method that keeps squares and norms whole, and factors no Schur matrix."""

from dataclasses import dataclass

from cvxpy_tv.conic.sample import SPLITTING
from cvxpy_tv.tracking.parametric import ParametricProblem

from .base import Method


@dataclass(frozen=True)
class Splitting(Method):
    """The method that solves each requested time by operator splitting, from a prediction.

    It suits models that touch every entry of a large matrix, such as a nearest correlation matrix,
    the graphical lasso or matrix completion. A time costs a few eigendecompositions. A variable
    under an ℓ1 or a nuclear norm gets exact zeros or an exact rank. Where the splitting stalls,
    another solver answers. It has no parameters, and raises nothing.

    Returns
    -------
    Splitting
        A value for the `method` argument of `track`, `track_many`, `Tracker` and `compare`.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, x = cp.Parameter(nonneg=True), cp.Variable(3)
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [1, 2, 3]) / 2 + t * cp.norm1(x)))
    >>> print(tv.track(problem, t, (0.5, 2.5), method=tv.Splitting())[x][-1].round(6))
    [0.  0.  0.5]
    """

    _warm_gears, _cold_gear = (SPLITTING,), SPLITTING

    def _stepper(self, parametric: ParametricProblem) -> None:
        return None
