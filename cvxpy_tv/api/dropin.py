"""`problem.solve(method="tv")`: each call follows the line from the last data to the new.

It takes every call that CVXPY's `solve` takes. What we cannot answer is handed over to CVXPY, which
also raises its own errors for a call that is wrong.
"""

from __future__ import annotations

import time
import warnings
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp

from cvxpy_tv.api.results.point import Point
from cvxpy_tv.api.results.run import RunRecord
from cvxpy_tv.conic.effort import WorkCounts
from cvxpy_tv.conic.outcome import INACCURATE
from cvxpy_tv.modeling.delegate.capabilities import is_installed
from cvxpy_tv.modeling.delegate.handover import hand_over, store_result
from cvxpy_tv.report.log import RunLog
from cvxpy_tv.tracking.span import Span
from cvxpy_tv.tracking.trajectory import Trajectory

from .arguments import checked_options, deadline_from_now
from .solve_cache import Refusal, SolveCache

DEFAULT_TOL = 1e-8
NO_DEADLINE = "That cannot be interrupted, so `deadline` has no effect."
CACHES: WeakKeyDictionary[cp.Problem, SolveCache] = WeakKeyDictionary()


def solve(
    problem: cp.Problem,
    solver: Any = None,
    warm_start: bool = True,
    verbose: bool = False,
    bibtex: bool = False,
    gp: bool = False,
    qcp: bool = False,
    requires_grad: bool = False,
    enforce_dpp: bool = False,
    ignore_dpp: bool = False,
    canon_backend: str | None = None,
    nlp: bool = False,
    *,
    tol: float = DEFAULT_TOL,
    deadline: float | None = None,
    **solver_options: Any,
) -> float | None:
    """Solve for the present values of all Parameters, starting from the last call's solution.

    This is what ``problem.solve(method="tv")`` calls. It takes the arguments of CVXPY's `solve`,
    and stores values, duals and status as that does. A call that it cannot answer itself is handed
    over to CVXPY. Only if ``problem.solver_stats.solver_name`` is "CVXPY_TV" does "optimal" mean
    that the residual was checked against `tol`.

    Parameters
    ----------
    problem : cp.Problem
        Any problem.
    solver : str, optional
        The CVXPY solver that gets the solves from scratch first. Unless its answer can be refined
        to `tol`, the built-in solver follows.
    warm_start : bool
        Whether to start from the last solution. A problem that has none starts from that of the
        last problem of the same structure.
    verbose : bool
        Whether to print the form, the status and the work, which also go to the logger "cvxpy_tv".
    bibtex, gp, qcp, requires_grad, enforce_dpp, ignore_dpp, canon_backend, nlp
        As in CVXPY. A call that needs one of its other modes is handed over.
    tol : float
        The largest relative residual of a solution that we call optimal.
    deadline : float, optional
        The seconds after which to stop, at the end of an iteration. The best point so far is then
        stored with the status "user_limit", and the next call goes on from that work.
    **solver_options
        Options of `solver`, or of CVXPY's default solver, which reach it whenever it runs. A loose
        tolerance among them does not loosen `tol`.

    Returns
    -------
    float
        The optimal value, which is infinite for a problem that is infeasible or unbounded.

    Raises
    ------
    ValueError
        If `tol` is not a number from 1e-14 to below 1, or `deadline` no number of seconds.
    cp.error.SolverError, cp.error.DCPError, cp.error.ParameterError, TypeError
        Where CVXPY's `solve` raises them, as it does for an option that the solver does not know.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv
    >>> c, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == c])
    >>> for c.value in (1.0, 1.1):
    ...     print(round(problem.solve(method="tv"), 6), problem.solver_stats.solver_name)
    2.0 CVXPY_TV
    2.2 CVXPY_TV
    """
    end = deadline_from_now(deadline)
    keywords = {
        "warm_start": warm_start,
        "verbose": verbose,
        "bibtex": bibtex,
        "gp": gp,
        "qcp": qcp,
        "requires_grad": requires_grad,
        "enforce_dpp": enforce_dpp,
        "ignore_dpp": ignore_dpp,
        "canon_backend": canon_backend,
        "nlp": nlp,
    }
    if nlp and tol != DEFAULT_TOL:  # solvers of nonlinear programs have an option of that name
        solver_options["tol"] = tol
    if problem in CACHES:
        CACHES[problem].last = None
    if is_meant_for_cvxpy(problem, solver, keywords):
        if end is not None:
            warnings.warn(f"CVXPY answers this call. {NO_DEADLINE}", stacklevel=3)
        return hand_over(problem, solver, keywords | solver_options)
    cache = cache_for(problem, solver, tol)
    if (
        refusal := solve_and_store(problem, cache, solver_options, warm_start, verbose, end)
    ) is None:
        if idle := [] if solver else sorted(set(solver_options) - {"solver_verbose"}):
            cache.warn_once(
                "options",
                f"With no solver named, {', '.join(idle)} can have no effect. Use `deadline=` to "
                "limit the time of a call, and `tol=` for its accuracy.",
            )
        return problem.value
    try:
        value = hand_over(problem, solver, keywords | solver_options)
    except Exception as error:
        error.add_note(f'solve(method="tv") had handed the problem to CVXPY. {refusal.reason}')
        raise
    cache.warn_once(
        "answer",
        f'solve(method="tv") handed the problem to CVXPY, whose status is not checked against '
        f"`tol`. {refusal.reason}" + ("" if end is None else f" {NO_DEADLINE}"),
    )
    return value


def is_meant_for_cvxpy(problem: cp.Problem, solver: Any, keywords: dict[str, Any]) -> bool:
    """Tell whether a call asks for something that only CVXPY has, or has nothing to optimise."""
    if keywords["gp"] or keywords["nlp"] or keywords["requires_grad"]:
        return True
    if keywords["qcp"] and not problem.is_dcp():
        return True
    if keywords["bibtex"] and keywords["verbose"]:
        return True
    if keywords["enforce_dpp"] and (keywords["ignore_dpp"] or not problem.is_dpp()):
        return True
    return not problem.variables() or not (solver is None or is_installed(solver))


def cache_for(problem: cp.Problem, solver: str | None, tol: float) -> SolveCache:
    """Return the problem's cache, or a new one if the solver or the tolerance is another."""
    cache = CACHES.get(problem)
    name = None if solver is None else solver.upper()
    if cache is None or (cache.options.solver, cache.options.tol) != (name, tol):
        cache = CACHES[problem] = SolveCache(checked_options(None, tol, name))
    return cache


def solve_and_store(
    problem: cp.Problem,
    cache: SolveCache,
    solver_options: dict[str, Any],
    warm_start: bool,
    verbose: bool,
    deadline: float | None,
) -> Refusal | None:
    """Answer the call ourselves and store the result in the problem, or say why not."""
    began = time.perf_counter()
    if refusal := cache.set_up(problem, solver_options):
        return refusal
    setup_time = time.perf_counter() - began
    if isinstance(answer := cache.solve(warm_start, deadline), Refusal):
        return answer
    prepared, sample, work = answer
    stats = {
        cp.settings.SETUP_TIME: setup_time,
        cp.settings.SOLVE_TIME: time.perf_counter() - began - setup_time,
        cp.settings.NUM_ITERS: work.factorizations,
        cp.settings.EXTRA_STATS: {**work.counts(), "residual": sample.residual},
    }
    with prepared.threads():
        store_result(prepared.model, problem, sample, stats)
    if note := prepared.notice([]):
        cache.warn_once(
            "answer",
            note if deadline is None or prepared.parametric else f"{note} {NO_DEADLINE}",
            5,
        )
    if (log := RunLog(verbose)).is_heard:
        for topic, text in prepared.description():
            log.say(topic, text)
        log.say(
            "solve", f"{sample.status}, residual {sample.residual:.1e}, by {sample.gear}: {work}"
        )
        solving = stats[cp.settings.SOLVE_TIME]
        log.say("time", f"{setup_time:.3g} s compiling, {solving:.3g} s solving")
    if sample.status.endswith(INACCURATE):
        warnings.warn(
            f"Solution may be inaccurate: its residual is {sample.residual:.1e}.", stacklevel=4
        )
    return None


def last_point(problem: cp.Problem) -> Point:
    """Return the answer of the last ``problem.solve(method="tv")``, which has the derivatives.

    Parameters
    ----------
    problem : cp.Problem
        A problem that has been solved with that method.

    Returns
    -------
    Point
        The solution for the values that the Parameters had in that call. Later calls leave it as
        it is.

    Raises
    ------
    ValueError
        If there was no such call, or the last one was handed over to CVXPY.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> c, X = cp.Parameter(value=1.0), cp.Variable((2, 2), PSD=True)
    >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == c])
    >>> value = problem.solve(method="tv")
    >>> print(tv.last_point(problem).gradient()[c].round(6))
    2.0
    """
    if not isinstance(problem, cp.Problem):
        raise ValueError(f"`problem` must be a cp.Problem, not a {type(problem).__name__}.")
    if (last := CACHES[problem].last if problem in CACHES else None) is None:
        raise ValueError(
            'The problem has no point: solve(method="tv") has not been called on it, or the last '
            "call failed or was handed over to CVXPY. Solve it first, without `requires_grad`."
        )
    record = RunRecord(problem, last[0], Trajectory(1.0, WorkCounts()), Span(0.0, 0.0))
    return Point(record, replace(last[1], t=0.0))


def register() -> None:
    """Make "tv" a method of `cp.Problem.solve`."""
    cp.Problem.register_solve("tv", solve)
