"""`compare`: our methods beside the loop over `problem.solve()`."""

from __future__ import annotations

import numbers
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxpy_tv.api.arguments import Options, checked_options, checked_span, checked_times
from cvxpy_tv.api.job import Job, Request
from cvxpy_tv.api.results.path import Path
from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.outcome import kind
from cvxpy_tv.conic.silence import Silence
from cvxpy_tv.modeling.delegate.capabilities import checked_solver
from cvxpy_tv.modeling.expressions import brief
from cvxpy_tv.report.log import RunLog
from cvxpy_tv.tracking.drivers.span import DEFAULT_TIMES
from cvxpy_tv.tracking.methods.base import Method
from cvxpy_tv.tracking.span import Span

from .peers import Measurement, NotRun, Peer, Timing
from .table import Comparison, Row

# CVXPY installs the first two; the others are compared if they are installed and run.
USUAL_SOLVERS = (cp.CLARABEL, cp.SCS)
OPTIONAL_SOLVERS = (cp.SDPA, cp.CVXOPT, cp.MOSEK)


class OutOfTime(BaseException):
    """The end of a run whose time is up. As with Ctrl-C, nothing on the way traps it.

    `fraction` is the part of the span that was done, and `path` the path so far.
    """

    path: Path

    def __init__(self, fraction: float) -> None:
        super().__init__(fraction)
        self.fraction = fraction


def compare(
    problem: cp.Problem,
    t: cp.Parameter,
    t_span: ArrayLike,
    *,
    t_eval: ArrayLike | None = None,
    methods: Iterable[Method | None] | None = None,
    solvers: Iterable[str] | None = None,
    tol: float = 1e-8,
    budget: float = 15.0,
) -> Comparison:
    """Time our methods and loops over CVXPY's solvers on one grid, at one tolerance.

    Parameters
    ----------
    problem, t, t_span
        As in `track`.
    t_eval : array_like, optional
        The grid of times. The default is 101 even ones.
    methods : iterable of Series, Central, Splitting, Newton, Resolve or None, optional
        The default is `track`'s own choice, for which None stands too. The first always covers the
        whole grid, and is the reference.
    solvers : iterable of str, optional
        Names of CVXPY solvers. The default is Clarabel, SCS with warm starts, and those of SDPA,
        CVXOPT and MOSEK that are installed and run.
    tol : float
        The tolerance that every method and solver is given.
    budget : float
        The seconds for each row after the first. What needs more is timed on a part of the grid.

    Returns
    -------
    Comparison
        One row for each method and solver, which print as a table. A solver that fails or cannot
        be run has a row that says so.

    Raises
    ------
    ValueError, cp.error.DCPError, cp.error.ParameterError, cp.error.SolverError
        As in `track`; ValueError also if `budget` is not a positive number.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
    >>> comparison = tv.compare(problem, t, (1, 2), t_eval=[1, 2], solvers=[cp.CLARABEL])
    >>> [row.name for row in comparison.rows]
    ['tv.Series', 'CLARABEL']
    """
    chosen = [methods] if isinstance(methods, Method) else list(methods or [None])
    settings = [checked_options(method, tol, None) for method in chosen]
    span = checked_span(problem, t, t_span)
    times = checked_grid(t_eval, span)
    if not isinstance(budget, numbers.Real) or not budget > 0:
        raise ValueError(f"`budget` must be a positive number of seconds, not {budget!r}.")
    names = solver_names(solvers)

    def time_ours(options: Options, seconds: float) -> Timing:
        fresh = cp.Problem(problem.objective, problem.constraints)
        return time_job(Job.of(fresh, t, span, Request(options, times)), seconds)

    def time_theirs(name: str) -> Timing:
        with Silence():
            return Peer(problem, t, checked_solver(name), tol, budget).run(times)

    reference = time_ours(settings[0], np.inf)
    rows = [summary_row(method_label(settings[0], reference), reference, reference)]
    for options in settings[1:]:
        measure = partial(time_ours, options, budget)
        rows.append(measured_row(method_label(options), measure, reference))
    for name in names:
        rows.append(measured_row(solver_label(name), partial(time_theirs, name), reference))
    return Comparison(tuple(rows), len(times), tol)


def checked_grid(t_eval: ArrayLike | None, span: Span) -> Array:
    """Return the requested times, or by default even ones."""
    times = checked_times(t_eval, span)
    if times is not None:
        return times
    return span.grid(DEFAULT_TIMES)


def solver_names(solvers: Iterable[str] | None) -> list[str]:
    """Return the solvers that were asked for, or by default those that are known to run."""
    if solvers is not None:
        return [solvers] if isinstance(solvers, str) else list(solvers)
    names = list(USUAL_SOLVERS)
    for name in OPTIONAL_SOLVERS:
        with suppress(cp.error.SolverError):
            names.append(checked_solver(name))
    return names


def method_label(options: Options, timing: Timing | None = None) -> str:
    """Name a method, with its arguments unless they are the defaults.

    The default choice is named after the series, if it is known to have used no warm gear.
    """
    method = options.method
    if options.chooses and (timing is None or timing.has_warm_points):
        return "tv.track"
    return f"tv.{type(method).__name__}" if method == type(method)() else f"tv.{method!r}"


def solver_label(name: str) -> str:
    return f"{name} (warm)" if str(name).upper() == cp.SCS else str(name)


def time_job(job: Job, budget: float) -> Timing:
    """Run one of our methods. If the budget ends first, scale its time up to the whole span."""
    began = time.perf_counter()

    def stop_when_late(fraction: float) -> None:
        if time.perf_counter() - began > budget and 0 < fraction < 1:
            raise OutOfTime(fraction)

    done = 1.0
    try:
        path = job.run(RunLog(), stop_when_late)
    except OutOfTime as stop:
        path, done = stop.path, stop.fraction
    timing = Timing(job.seconds + (path.stats.seconds - job.seconds) / done)
    timing.has_warm_points = not path._record.heading.method
    for index, sample in enumerate(path._samples):
        value = path.value[index] if sample.solved else np.nan
        timing.found[index] = Measurement(sample.status, value, path._record.audited(sample))
    return timing


def measured_row(name: str, measure: Callable[[], Timing], reference: Timing) -> Row:
    """Take a timing and return its row. A failure becomes the row's note."""
    try:
        timing = measure()
    except NotRun as reason:
        return Row(name, note=str(reason))
    except Exception as error:  # solvers raise types of their own
        return Row(name, note=f"failed: {type(error).__name__}: {brief(error, 120)}")
    return summary_row(name, timing, reference)


def summary_row(name: str, timing: Timing, reference: Timing) -> Row:
    """Sum up a timing, and how it differs from the reference at the times that it solved."""
    if not timing.found:
        return Row(name, note="stopped: the budget ended before the first time of the grid")
    pairs = [(found, reference.found[index]) for index, found in timing.found.items()]
    failed = sum(found.status in cp.settings.ERROR for found, _ in pairs)
    if failed == len(pairs):
        return Row(name, note=f"failed: the solver gave no answer at any of {failed} times")
    differing = sum(kind(found.status) != kind(own.status) for found, own in pairs) - failed
    notes = []
    if failed > 0:
        notes.append(f"failed at {failed} times at this tolerance")
    if differing > 0:
        notes.append(f"another status at {differing} times")
    differences = [abs(found.value - own.value) / (1 + abs(own.value)) for found, own in pairs]
    return Row(
        name,
        seconds=timing.seconds,
        speedup=timing.seconds / reference.seconds,
        residual=worst([found.residual for found, _ in pairs]),
        disagreement=worst(differences),
        points=len(pairs),
        extrapolated=len(pairs) < len(reference.found),
        note="; ".join(notes),
    )


def worst(values: list[float]) -> float:
    """Return the largest value that is not NaN, or NaN if all are."""
    return float(np.fmax.reduce(values))
