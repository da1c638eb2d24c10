"""`sweep`: the path of a function that builds a problem for each time."""

from __future__ import annotations

import inspect
import time
from collections.abc import Callable
from typing import Any

import cvxpy as cp
from numpy.typing import ArrayLike

from cvxpy_tv.api.results.path import Path
from cvxpy_tv.conic.machine import blas_threads
from cvxpy_tv.modeling.sweep.builds import Builds
from cvxpy_tv.modeling.sweep.model import SweptModel
from cvxpy_tv.report.log import BUILDING, RunLog
from cvxpy_tv.report.tables import counted
from cvxpy_tv.tracking.data.interpolated import InterpolatedCurve
from cvxpy_tv.tracking.methods.base import Method

from .arguments import checked_options, checked_times, span_of
from .job import Job
from .prepared import PreparedProblem, typical_terms
from .track import tracked
from .triggers import checked_watches


def sweep(
    build: Callable[[float], cp.Problem],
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
    verbose: bool = False,
) -> Path:
    """Follow the solution of the problems that a function builds, from a few calls of it.

    The compiled data are interpolated between the builds, and points are certified against that
    interpolant. It is accepted if further builds, at most an eighth of the span apart, agree with
    it to a hundredth of `tol`. Where none does, as at a kink, each time is built and certified
    against its own data.

    Parameters
    ----------
    build : callable
        Takes a float and returns an unsolved `cp.Problem`, always of one structure: the same
        variables and constraints in the same order. Its data may be zero at some times.
    t_span, t_eval, method, tol, solver, progress, events, scale, verbose
        As in `track`.
    max_step : float
        As in `track`. The interpolant is tested at times at most this far apart too.

    Returns
    -------
    Path
        Each build has its own objects, so ask it for variables by name, as ``path["X"]``, and for
        duals by the index or the label of the constraint.

    Raises
    ------
    ValueError
        If an argument is not valid, the structure changes, or the data do not depend on the time.
    cp.error.DCPError, cp.error.ParameterError, cp.error.SolverError
        As in `track`, for any of the problems.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> def build(s):
    ...     X = cp.Variable((2, 2), PSD=True, name="X")
    ...     return cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == s**2])
    >>> path = tv.sweep(build, (1, 2), t_eval=[1, 1.5, 2])
    >>> path.value.round(6), path["X"].shape
    (array([2. , 4.5, 8. ]), (3, 2, 2))
    """
    began = time.perf_counter()
    if not callable(build):
        raise ValueError(
            f"`build` must be a function from a number to a cp.Problem, not a "
            f"{type(build).__name__}. For a problem with a Parameter, call tv.track."
        )
    options, watches = checked_options(method, tol, solver), checked_watches(events)
    t = cp.Parameter(name=argument_name(build))
    span = span_of(t, t_span, scale, max_step)
    times = checked_times(t_eval, span)
    builds, log = Builds(build, t), RunLog(verbose)
    with blas_threads(0):
        model = SweptModel(builds, span, options.tol, [] if times is None else times.tolist())
        typical, curve = typical_terms(model.terms, span), InterpolatedCurve(model.terms)
        prepared = PreparedProblem.tracked(model, typical, curve, options)
    log.spend(BUILDING, builds.seconds)
    summary = (
        f"{counted(builds.count, 'build')}, {counted(len(model.terms.entries), 'coefficient')}"
    )
    rough = "".join(f"; no polynomial from {a:g} to {b:g}" for a, b in model.terms.rough)
    log.say("builds", f"{summary} moving in {counted(len(model.terms.knots) + 1, 'piece')}{rough}")
    job = Job(builds.problem, prepared, span, times, watches, time.perf_counter() - began)
    return tracked(job, progress, log)


def argument_name(function: Callable) -> str:
    """Return the name of a function's first argument, or "t" if it has none to show."""
    try:
        first = next(iter(inspect.signature(function).parameters.values()))
    except (StopIteration, TypeError, ValueError):
        return "t"
    return "t" if first.kind == first.VAR_POSITIONAL else first.name
