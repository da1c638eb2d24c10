"""`track`: the whole path of one problem."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
from numpy.typing import ArrayLike

from cvxpy_tv.api.results.path import Path
from cvxpy_tv.report.log import RunLog
from cvxpy_tv.report.progress import Progress
from cvxpy_tv.tracking.methods.base import Method

from .arguments import checked_options
from .job import Job, Request, attach_path
from .triggers import checked_watches


def track(
    problem: cp.Problem,
    t: cp.Parameter,
    t_span: ArrayLike,
    *,
    t_eval: ArrayLike | None = None,
    method: Method | None = None,
    tol: float = 1e-8,
    solver: str | None = None,
    progress: bool | None = None,
    events: Any = None,
    scale: str = "linear",
    max_step: float = float("inf"),
    parameters: Mapping[cp.Parameter, Any] | None = None,
    verbose: bool = False,
) -> Path:
    """Follow the solution of `problem` as the scalar Parameter `t` runs over `t_span`.

    The problem, its variables and `t` are left as they were. An exception in mid-run, Ctrl-C
    included, carries the path so far as `.path`.

    Parameters
    ----------
    problem : cp.Problem
        A continuous problem that follows the DCP rules. It need not be DPP. Its other Parameters
        keep the values that they have now.
    t : cp.Parameter
        The real scalar Parameter that plays the part of time.
    t_span : (float, float)
        The first and the last time. Time may run backwards.
    t_eval : array_like, optional
        The times to report, within the span and in its order. By default the path holds both
        ends, the events, and enough times to plot.
    method : Series, Central, Splitting, Newton or Resolve, optional
        How to get from one time to the next. By default each stretch takes the cheapest gear,
        which is mostly that of `Series()`.
    tol : float
        The largest relative residual of a point that is called optimal, from 1e-14 to below 1.
    solver : str, optional
        The CVXPY solver that gets the solves from scratch, such as the first. The built-in
        interior-point method is the default, and follows where the named solver falls short.
    progress : bool, optional
        Whether to show a bar. By default one appears after two seconds, on a terminal or in a
        notebook.
    events : expression, callable, Trigger, or a list of them, optional
        Quantities whose zeros are located on the path: real scalar expressions, or functions from a
        `Point` to a number. Each zero gives an `Event` of the kind "trigger".
    scale : "linear" or "log"
        With "log", for a positive span, steps, default times, the resolution of events and plots
        are geometric.
    max_step : float
        The longest step in time. Set it below the width of a spike in a callback, or below the
        distance between two zeros of an event, that might be stepped over.
    parameters : dict of cp.Parameter to value, optional
        Values for other Parameters, which are not touched.
    verbose : bool
        Whether to print the size and form of the problem, the gears, the restarts and where the
        time went. The same lines go to the logger "cvxpy_tv" at the level INFO.

    Returns
    -------
    Path
        The solution at every time of the span. The call warns once if a point is not optimal.

    Raises
    ------
    ValueError
        If an argument is not valid, nothing depends on `t`, or the data are not finite.
    cp.error.DCPError
        If the problem is not convex by the DCP rules.
    cp.error.ParameterError
        If another Parameter has no value.
    cp.error.SolverError
        If the problem is mixed-integer or too large for memory, or `solver` cannot be used.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
    >>> path = tv.track(problem, t, (1, 2), t_eval=[1, 1.5, 2])
    >>> path.value.round(6)
    array([2., 3., 4.])
    """
    options = checked_options(method, tol, solver)
    request = Request(options, t_eval, checked_watches(events), scale, max_step)
    job = Job.of(problem, t, t_span, request, parameters)
    return tracked(job, progress, RunLog(verbose))


def tracked(job: Job, progress: bool | None, log: RunLog) -> Path:
    """Run a job for the caller of an entry point, and warn once if anything is amiss."""
    path = None
    try:
        with Progress(progress) as bar:
            path = job.run(log, bar, bar.solving)
        if note := job.prepared.notice(path._samples):
            warnings.warn(note, stacklevel=3)
    except BaseException as error:  # Ctrl-C, or a warning that the user has made an error
        if path is not None:
            attach_path(error, path)
        raise
    return path
