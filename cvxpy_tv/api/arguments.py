"""Checks of the arguments that the entry points share."""

import numbers
import time
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.modeling.delegate.capabilities import checked_solver
from cvxpy_tv.modeling.expressions import brief
from cvxpy_tv.modeling.functions import check_coverage
from cvxpy_tv.modeling.validation import (
    check_dependence,
    check_parameter,
    check_problem,
    checked_time,
)
from cvxpy_tv.tracking.methods.base import Method
from cvxpy_tv.tracking.methods.resolve import Resolve
from cvxpy_tv.tracking.methods.series import Series
from cvxpy_tv.tracking.span import Span

# Rounding errors leave residuals of about a tenth of this.
TIGHTEST_TOL = 1e-14
# A computed time may miss the end of the span by this share of its size, as those of np.logspace
# do, plus this share of the span's length, as those of a cumulative sum do.
TIME_ROUNDING = 1e-14
ACCUMULATED_ROUNDING = 1e-12


@dataclass(frozen=True)
class Options:
    """The checked `method`, `tol` and `solver` of a call.

    A call that names no method `chooses` between `Series` and the other gears.
    `solver_options` go to that solver with each cold solve.
    """

    method: Method
    tol: float
    solver: str | None
    chooses: bool = False
    solver_options: dict[str, Any] = field(default_factory=dict)


def checked_options(method: Method | None, tol: float, solver: str | None) -> Options:
    """Return the options with their defaults filled in, or raise for one that is not valid."""
    chooses = method is None
    method = Series() if method is None else method
    if not isinstance(method, Method):
        raise ValueError(
            "`method` must be tv.Series(), tv.Central(), tv.Splitting(), tv.Newton(), "
            f"tv.Resolve() or None, not {method!r}."
        )
    if isinstance(tol, bool) or not isinstance(tol, numbers.Real) or not TIGHTEST_TOL <= tol < 1:
        raise ValueError(
            f"`tol` must be a number from {TIGHTEST_TOL:g} to below 1, such as 1e-8, not {tol!r}."
        )
    if isinstance(method, Resolve) and method.solver is not None:
        solver = method.solver
    solver = None if solver is None else checked_solver(solver)
    return Options(method, float(tol), solver, chooses)


def deadline_from_now(seconds: Any) -> float | None:
    """Return the reading of `time.perf_counter` at which a call must end, if it must."""
    if seconds is None:
        return None
    if (
        isinstance(seconds, bool)
        or not isinstance(seconds, numbers.Real)
        or not float(seconds) >= 0
    ):
        raise ValueError(f"`deadline` must be a number of seconds from 0 on, not {seconds!r}.")
    return time.perf_counter() + float(seconds)


def checked_span(
    problem: cp.Problem, t: cp.Parameter, t_span: Any, scale: Any = "linear", max_step: Any = np.inf
) -> Span:
    """Return the span, or raise if the problem cannot be followed over it."""
    check_parameter(t)
    check_problem(problem, t)
    span = span_of(t, t_span, scale, max_step)
    check_coverage(problem, t, tuple(span))
    check_dependence(problem, t, span.start)
    return span


def check_scale(scale: Any, max_step: Any) -> None:
    """Raise unless these are a scale and a longest step."""
    if not isinstance(scale, str) or scale not in ("linear", "log"):
        raise ValueError(f'`scale` must be "linear" or "log", not {scale!r}.')
    if (
        isinstance(max_step, bool)
        or not isinstance(max_step, numbers.Real)
        or not float(max_step) > 0
    ):
        raise ValueError(f"`max_step` must be a positive number, not {max_step!r}.")


def span_of(t: cp.Parameter, t_span: Any, scale: Any, max_step: Any) -> Span:
    """Return the span that the arguments describe, or raise unless t can run over it."""
    try:
        first, last = t_span
    except (TypeError, ValueError):
        raise ValueError(f"`t_span` must be a pair (start, end), not {t_span!r}.") from None
    ends = (
        checked_time(t, first, "The start of `t_span`"),
        checked_time(t, last, "The end of `t_span`"),
    )
    if not np.isfinite(ends[1] - ends[0]):
        raise ValueError(f"The length of `t_span` {ends} is not finite. Shorten it.")
    check_scale(scale, max_step)
    if scale == "log" and min(ends) <= 0:
        raise ValueError(
            f'scale="log" needs a positive `t_span`, not {ends}. Start at a small positive time, '
            'or use scale="linear".'
        )
    if max_step < TIME_ROUNDING * max(map(abs, ends)):
        raise ValueError(f"`max_step` {max_step:g} is lost in the rounding of {ends}. Raise it.")
    return Span(*ends, scale == "log", float(max_step))


def snapped_to_span(times: Array, span: Span) -> Array:
    """Return the times as floats, with those that miss the span by rounding moved onto its end."""
    rounding = TIME_ROUNDING
    if times.dtype.kind == "f":  # it may be of single precision
        rounding = max(rounding, float(np.finfo(times.dtype).eps))
    low, high = sorted(span)
    times = times.astype(float)
    nearest = times.clip(low, high)
    lengths = np.where(nearest == low, span.length_at(low), span.length_at(high))
    slack = rounding * np.abs(nearest) + ACCUMULATED_ROUNDING * lengths
    return np.where(np.abs(times - nearest) <= slack, nearest, times)


def checked_times(t_eval: Any, span: Span) -> Array | None:
    """Return the requested times as floats, or raise unless they run through the span in order."""
    if t_eval is None:
        return None
    try:
        times = np.array(t_eval)
    except ValueError:  # ragged
        times = np.zeros(0)
    if times.dtype.kind not in "iuf" or times.ndim != 1 or not len(times):
        raise ValueError("`t_eval` must be a vector of at least one real time, or None.")
    times = snapped_to_span(times, span)
    inside = (times >= min(span)) & (times <= max(span))
    if not inside.all():
        raise ValueError(
            f"`t_eval` holds {times[~inside][0]}, which is outside `t_span` {tuple(span)}. Drop "
            "that time, or widen the span."
        )
    if (np.diff(times) * (span.end - span.start) <= 0).any():
        order = "increasing" if span.end > span.start else "decreasing"
        raise ValueError(f"`t_eval` must be sorted as `t_span` runs: strictly {order}.")
    return times


def real_times(s: Any) -> Array:
    """Return a time or a vector of times as an array, or raise for anything else."""
    try:
        times = np.array(float(s) if isinstance(s, Fraction) else s)
    except ValueError:  # ragged
        times = np.array(None)
    if times.dtype.kind not in "biuf" or times.ndim > 1:
        raise ValueError(f"Call a path with a real time or a vector of them, not {brief(repr(s))}.")
    return times
