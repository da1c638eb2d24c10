"""`track`: the whole path of one problem."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import cvxpy as cp
from numpy.typing import ArrayLike

from cvxpy_tv.api.results.path import Path
from cvxpy_tv.api.results.point import RunRecord
from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.machine import blas_threads
from cvxpy_tv.report.progress import Progress
from cvxpy_tv.tracking.drivers.span import SpanDriver
from cvxpy_tv.tracking.methods.base import Method
from cvxpy_tv.tracking.on_face import LastingFace
from cvxpy_tv.tracking.trajectory import Trajectory

from .arguments import Options, checked_options, checked_span, checked_times
from .prepared import PreparedProblem, for_span


@dataclass(frozen=True)
class Job:
    """A job is a request for one path, checked and compiled. `seconds` is what that took."""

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
    ) -> Job:
        """Check the arguments and compile the problem."""
        began = time.perf_counter()
        span = checked_span(problem, t, t_span)
        times = checked_times(t_eval, span)
        with blas_threads(0):
            prepared = for_span(problem, t, span, options)
        return Job(problem, prepared, span, times, time.perf_counter() - began)

    def driver(self) -> SpanDriver:
        """Return a driver that is ready to compute the trajectory."""
        return SpanDriver(self.prepared.path_solver, self.span, self.times)

    def path(self, trajectory: Trajectory, seconds: float, whole: bool = True) -> Path:
        """Wrap a trajectory as a path. One that is not `whole` spans only the times reached."""
        start, end = self.span
        if not whole:
            end = trajectory.samples[-1].t if trajectory.samples else start
        record = RunRecord(self.problem, self.prepared, trajectory, (start, end))
        return Path(record, self.seconds + seconds)

    def on_face(self, face: LastingFace, seconds: float) -> Job:
        """Return the job that takes the place of this one, which ran for so long to find a face."""
        return replace(self, prepared=self.prepared.on_face(face), seconds=self.seconds + seconds)

    def run(
        self, progress: Callable[[float], None], solving: Callable[[float], None] | None = None
    ) -> Path:
        """Compute the path, and tell `progress` the fraction of the span that is done.

        `solving` is told the error at each iteration of a cold solve.
        """
        began = time.perf_counter()
        driver, prepared = self.driver(), self.prepared
        try:
            with prepared.threads(), prepared.listened_to(solving), prepared.watching_faces():
                driver.go(progress)
        except LastingFace as face:
            return self.on_face(face, time.perf_counter() - began).run(progress, solving)
        except BaseException as error:
            so_far = self.path(driver.trajectory, time.perf_counter() - began, whole=False)
            attach_path(error, so_far)
            raise
        return self.path(driver.trajectory, time.perf_counter() - began)


def attach_path(error: BaseException, path: Path) -> None:
    """Let an exception carry the part of the path that was reached before it."""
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
    method : Series, Central, Newton or Resolve, optional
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
    job = Job.of(problem, t, t_span, t_eval, checked_options(method, tol, solver))
    with Progress(progress) as bar:
        path = job.run(bar, bar.solving)
    if note := job.prepared.notice(path._samples):
        warnings.warn(note, stacklevel=2)
    return path
