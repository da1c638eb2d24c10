"""`threshold`: the point at which a problem stops being feasible."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
from numpy.typing import ArrayLike

from cvxpy_tv.conic.outcome import SOLVER_ERROR, kind
from cvxpy_tv.tracking.drivers.threshold import at_the_edge
from cvxpy_tv.tracking.trajectory import Trajectory

from .arguments import checked_options
from .job import Job, Request
from .results.point import Point
from .results.run import RunRecord


def threshold(
    problem: cp.Problem,
    t: cp.Parameter,
    t_span: ArrayLike,
    *,
    tol: float = 1e-8,
    solver: str | None = None,
    scale: str = "linear",
    parameters: Mapping[cp.Parameter, Any] | None = None,
) -> Point:
    """Find the value of `t` at which `problem` stops being feasible, and solve it there.

    The problem, its variables and `t` are left as they were.

    Parameters
    ----------
    problem, t, tol, solver, scale, parameters
        As for `track`.
    t_span : (float, float)
        Two times, in either order. The problem must be feasible at one and infeasible at the other.
        If it is unbounded at one and has a solution at the other, that edge is found instead.

    Returns
    -------
    Point
        The certified solution on the feasible side. Its `t` is within 1e-6·|t| of the edge, or
        within 1e-9 of the span if that is more. The call warns if that could not be proved.

    Raises
    ------
    ValueError
        If the problem has the same status at both ends, or as for `track`.
    cp.error.SolverError
        If no solver finds the status at an end, or as for `track`.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    >>> problem = cp.Problem(cp.Minimize(0), [cp.trace(X) == 1, X[0, 1] == t])
    >>> point = tv.threshold(problem, t, (0, 2))
    >>> point.status, round(point.t, 5)
    ('optimal', 0.5)
    """
    request = Request(checked_options(None, tol, solver), scale=scale)
    job = Job.of(problem, t, t_span, request, parameters)
    path_solver, span = job.prepared.path_solver, job.span
    with job.prepared.threads():
        ends = [
            path_solver.probe(s) or path_solver.solve(s, False)[0] for s in (span.start, span.end)
        ]
        for end in ends:
            if end.status == SOLVER_ERROR:
                raise cp.error.SolverError(
                    f"No solver found the status at t = {end.t:g}. Move that end of `t_span`."
                )
        if kind(ends[0].status) == kind(ends[1].status):
            raise ValueError(
                f"The problem is {kind(ends[0].status)} at both ends of `t_span`. Give one end at "
                "which it is feasible and one at which it is not; `tv.track` shows all between."
            )
        sample, is_sharp = at_the_edge(path_solver, span, ends)
    if not is_sharp:
        warnings.warn(
            f"The edge may be more than a millionth beyond t = {sample.t:.9g}, since no solver "
            "proves a status nearer to it.",
            stacklevel=2,
        )
    trajectory = Trajectory(span.sign, path_solver.work, [sample])
    return Point(RunRecord(problem, job.prepared, trajectory, span), sample)
