"""The method that keeps inside the cones, and so knows nothing of faces."""

from dataclasses import dataclass

from cvxpy_tv.conic.sample import CENTRAL
from cvxpy_tv.tracking.parametric import ParametricProblem

from .base import Method


@dataclass(frozen=True)
class Central(Method):
    """The method that follows the central path along t, and descends at each requested time.

    It needs neither strict complementarity nor a unique optimum, and passes any number of events.
    A time costs a few iterations of the interior-point method. It has no parameters, and raises
    nothing.

    Returns
    -------
    Central
        A value for the `method` argument of `track`, `track_many`, `Tracker` and `compare`.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, x = cp.Parameter(), cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(cp.abs(x - t) + x**2))
    >>> tv.track(problem, t, (0, 1), method=tv.Central()).stats.gears["central"]
    100
    """

    _warm_gears = (CENTRAL,)

    def _stepper(self, parametric: ParametricProblem) -> None:
        return None
