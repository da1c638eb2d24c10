"""`track`: the whole path of one problem."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
from numpy.typing import ArrayLike

from cvxpy_tv.api.results.path import Path
from cvxpy_tv.api.results.point import RunRecord
from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.machine import blas_threads
from cvxpy_tv.report.progress import Progress
from cvxpy_tv.tracking.drivers.span import SpanDriver
from cvxpy_tv.tracking.methods.base import Method
from cvxpy_tv.tracking.trajectory import Trajectory

from .arguments import Options, checked_options, checked_span, checked_times
from .prepared import PreparedProblem, for_span


@dataclass(frozen=True)
class Job:
    """A checked and compiled request. `seconds` is what that took."""

    problem: cp.Problem
    prepared: PreparedProblem
    span: tuple[float, float]
    times: Array | None
    seconds: float

    @staticmethod
    def of(
        problem: cp.Problem,
        t: cp.Parameter,
        t_span: ArrayLike,
        t_eval: ArrayLike | None,
        options: Options,
    ) -> "Job":
        began = time.perf_counter()
        span = checked_span(problem, t, t_span)
        times = checked_times(t_eval, span)
        with blas_threads(0):
            prepared = for_span(problem, t, span, options)
        return Job(problem, prepared, span, times, time.perf_counter() - began)

    def path(self, trajectory: Trajectory, seconds: float, whole: bool = True) -> Path:
        """A path that is not `whole` spans only the times that were reached."""
        span = self.span
        if not whole:
            span = span[0], trajectory.samples[-1].t if trajectory.samples else span[0]
        return Path(
            RunRecord(self.problem, self.prepared, trajectory, span), self.seconds + seconds
        )

    def run(self, progress: Callable[[float], None]) -> Path:
        began, run = (
            time.perf_counter(),
            SpanDriver(self.prepared.path_solver, self.span, self.times),
        )
        try:
            with self.prepared.threads():
                run.go(progress)
        except BaseException as error:
            attach(error, self.path(run.trajectory, time.perf_counter() - began, whole=False))
            raise
        return self.path(run.trajectory, time.perf_counter() - began)


def attach(error: BaseException, path: Path) -> None:
    error.path = path  # type: ignore[attr-defined]
    error.add_note(f"The {len(path.t)} points that were reached are in this exception's `.path`.")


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
) -> Path:
    """Follow the solution of `problem` as the scalar Parameter `t` runs over `t_span`.

    Parameters
    ----------
    t_span, t_eval
        As in `scipy.integrate.solve_ivp`; time may run backwards. Without `t_eval` the path holds
        both ends, the events, and enough times to plot.
    method
        `Series()`, which is the default, `Newton()` or `Resolve()`.
    tol
        The largest relative residual of a point that is called optimal.
    solver
        The CVXPY solver for cold solves; None takes the built-in interior-point method.
    progress
        Whether to show a bar. None shows one on a terminal or in a notebook after two seconds.

    The problem, its variables and `t` are left as they were. An exception in mid-run, Ctrl-C
    included, carries the path so far as `.path`.
    """
    job = Job.of(problem, t, t_span, t_eval, checked_options(method, tol, solver))
    with Progress(progress) as bar:
        path = job.run(bar)
    if note := job.prepared.notice(path._samples):
        warnings.warn(note, stacklevel=2)
    return path
