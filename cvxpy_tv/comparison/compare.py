"""`compare`: our methods beside the loop over `problem.solve()`."""

import numbers
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxpy_tv.api.arguments import Options, checked_options, checked_span, checked_times
from cvxpy_tv.api.results.path import Path
from cvxpy_tv.api.track import Job
from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.outcome import kind
from cvxpy_tv.modeling.delegate.named_solver import checked_solver
from cvxpy_tv.modeling.expressions import brief
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.recover.residual import audited
from cvxpy_tv.tracking.drivers.span import DEFAULT_TIMES
from cvxpy_tv.tracking.methods.base import Method
from cvxpy_tv.tracking.methods.series import Series

from .peers import NotRun, Peer, Timing
from .table import Comparison, Row

USUAL_SOLVERS, OPTIONAL_SOLVERS = (cp.CLARABEL, cp.SCS), (cp.SDPA, cp.CVXOPT, cp.MOSEK)


class OutOfTime(BaseException):
    """Ends a run at once, as Ctrl-C does."""

    path: Path


def compare(
    problem: cp.Problem,
    t: cp.Parameter,
    t_span: ArrayLike,
    *,
    t_eval: ArrayLike | None = None,
    methods: Iterable[Method] | None = None,
    solvers: Iterable[str] | None = None,
    tol: float = 1e-8,
    budget: float = 15.0,
) -> Comparison:
    """Time our methods and loops over CVXPY's solvers on one grid, at one tolerance.

    Parameters
    ----------
    t_eval
        The grid; by default 101 even times.
    methods
        By default `Series()`. The first always covers the whole grid, and is the reference.
    solvers
        Names of CVXPY solvers. By default Clarabel, SCS with warm starts, and those of SDPA, CVXOPT
        and MOSEK that are installed and run.
    budget
        Seconds for each further row. What needs more is timed on a part of the grid.
    """
    methods = [methods] if isinstance(methods, Method) else list(methods or [Series()])
    settings = [checked_options(method, tol, None) for method in methods]
    span = checked_span(problem, t, t_span)
    times = checked_times(t_eval, span)
    times = (
        np.linspace(*span, DEFAULT_TIMES if span[0] != span[1] else 1) if times is None else times
    )
    if not isinstance(budget, numbers.Real) or not budget > 0:
        raise ValueError(f"`budget` must be a positive number of seconds, not {budget!r}.")
    names = (
        usable_solvers()
        if solvers is None
        else [solvers]
        if isinstance(solvers, str)
        else list(solvers)
    )

    def ours(options: Options, seconds: float) -> Timing:
        fresh = cp.Problem(problem.objective, problem.constraints)
        return time_method(Job.of(fresh, t, span, times, options), seconds)

    reference = ours(settings[0], np.inf)
    rows = [row(label(methods[0]), lambda: reference, reference)]
    rows += [row(label(o.method), partial(ours, o, budget), reference) for o in settings[1:]]
    for name in names:

        def theirs(name: str = name) -> Timing:
            return Peer(problem, t, checked_solver(name), tol, budget).run(times)

        rows.append(row(f"{name}{' (warm)' * (str(name).upper() == cp.SCS)}", theirs, reference))
    return Comparison(tuple(rows), len(times), tol)


def usable_solvers() -> list[str]:
    names = list(USUAL_SOLVERS)
    for name in OPTIONAL_SOLVERS:
        with suppress(cp.error.SolverError):
            names.append(checked_solver(name))
    return names


def label(method: Method) -> str:
    return f"tv.{type(method).__name__}" if method == type(method)() else f"tv.{method!r}"


def time_method(job: Job, budget: float) -> Timing:
    began, done = time.perf_counter(), [1.0]

    def watch(fraction: float) -> None:
        if time.perf_counter() - began > budget and 0 < fraction < 1:
            done[0] = fraction
            raise OutOfTime

    try:
        path = job.run(watch)
    except OutOfTime as stop:
        path = stop.path
    timing, model = (
        Timing(job.seconds + (path.stats.seconds - job.seconds) / done[0]),
        job.prepared.model,
    )
    with job.prepared.threads():
        for index, sample in enumerate(path._samples):
            residual = (
                audited(model, sample)
                if sample.solved and isinstance(model, Model)
                else sample.residual
            )
            timing.found[index] = (
                sample.status,
                path.value[index] if sample.solved else np.nan,
                residual,
            )
    return timing


def row(name: str, measure: Callable[[], Timing], reference: Timing) -> Row:
    try:
        timing = measure()
    except NotRun as reason:
        return Row(name, note=str(reason))
    except Exception as error:  # solvers raise types of their own
        return Row(name, note=f"failed: {type(error).__name__}: {brief(error, 120)}")
    if not timing.found:
        return Row(name, note="stopped: the budget ended before the first time of the grid")
    statuses, values, residuals = zip(*timing.found.values(), strict=True)
    own_statuses, own_values, _ = zip(
        *(reference.found[index] for index in timing.found), strict=True
    )
    if (failed := sum(status in cp.settings.ERROR for status in statuses)) == len(statuses):
        return Row(name, note=f"failed: the solver gave no answer at any of {failed} times")
    differing = (
        sum(kind(a) != kind(b) for a, b in zip(statuses, own_statuses, strict=True)) - failed
    )
    notes = [f"failed at {failed} times at this tolerance"] * (failed > 0) + [
        f"another status at {differing} times"
    ] * (differing > 0)
    apart = np.abs(np.subtract(values, own_values)) / (1 + np.abs(own_values))
    return Row(
        name,
        timing.seconds,
        timing.seconds / reference.seconds,
        worst(np.array(residuals)),
        worst(apart),
        len(statuses),
        len(statuses) < len(reference.found),
        "; ".join(notes),
    )


def worst(values: Array) -> float:
    return float(np.fmax.reduce(values))
