"""`track_many`: independent paths, in turn or on an executor.

Jobs are compiled here, and workers get numbers: CVXPY's ids restart in every process, so a problem
that is compiled elsewhere can silently mix up its variables. The trajectory that comes back is
numbers too, and is read through the caller's own model.
"""

from __future__ import annotations

import pickle
import time
import warnings
from collections.abc import Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import nullcontext, suppress
from dataclasses import dataclass

import cvxpy as cp
from numpy.typing import ArrayLike

from cvxpy_tv.api.results.path import Path
from cvxpy_tv.conic.machine import blas_threads
from cvxpy_tv.modeling.expressions import all_parameters
from cvxpy_tv.modeling.functions import Function
from cvxpy_tv.report.progress import Progress
from cvxpy_tv.tracking.drivers.span import SpanDriver
from cvxpy_tv.tracking.methods.base import Method
from cvxpy_tv.tracking.on_face import LastingFace
from cvxpy_tv.tracking.trajectory import Trajectory

from .arguments import Options, checked_options
from .track import Job, attach_path

# The warning spells out this many notes, and counts the rest.
LISTED_NOTES = 3


@dataclass(frozen=True)
class WorkerResult:
    """A worker returns the trajectory as far as it got, and the exception that stopped it."""

    trajectory: Trajectory
    seconds: float
    failure: Exception | None


def run_driver(payload: SpanDriver | bytes, order: int, watches_faces: bool = True) -> WorkerResult:
    """Run a driver, which may be pickled. `order` is that of the largest matrix it factors."""
    began = time.perf_counter()
    driver: SpanDriver = pickle.loads(payload) if isinstance(payload, bytes) else payload
    failure, parametric = None, driver.path_solver.parametric
    watching = parametric.stopping_at_face() if parametric and watches_faces else nullcontext()
    try:
        with blas_threads(order), watching:
            driver.go(lambda fraction: None)
    except Exception as error:
        failure = error
    return WorkerResult(driver.trajectory, time.perf_counter() - began, failure)


def pickled(job: Job, driver: SpanDriver) -> bytes | None:
    """Return the driver as bytes, or None if it must stay in this process.

    A bare callback may read a global t, of which another process has its own.
    """
    callbacks = [p for p in all_parameters(job.problem) if isinstance(p, cp.CallbackParam)]
    if not all(isinstance(p, Function) for p in callbacks):
        return None
    with suppress(Exception):
        import cloudpickle  # takes lambdas and functions of the main script, if it is installed

        return cloudpickle.dumps(driver)
    with suppress(Exception):
        return pickle.dumps(driver)
    return None


class PendingJob:
    """A pending job is compiled and, if it can be, submitted. Any failure becomes its result."""

    def __init__(
        self, request: tuple, t_eval: ArrayLike | None, options: Options, executor: Executor | None
    ) -> None:
        self.failure: Exception | None = None
        self.future: Future | None = None
        try:
            if not isinstance(request, tuple | list) or len(request) != 3:
                raise ValueError("Each job must be a tuple (problem, t, t_span).")
            problem, t, t_span = request
            self.job = Job.of(problem, t, t_span, t_eval, options)
            self.driver = self.job.driver()
            if executor is not None:
                self._submit(executor)
        except Exception as error:
            self.failure = error

    def _submit(self, executor: Executor) -> None:
        """Submit the job, unless it must run in the calling thread.

        For a problem that is not tracked, CVXPY needs values written into the user's Parameters,
        which the caller may be setting for the next job.
        """
        if self.job.prepared.parametric is None:
            return
        shares_memory = isinstance(executor, ThreadPoolExecutor)
        payload = self.driver if shares_memory else pickled(self.job, self.driver)
        if payload is not None:
            self.future = executor.submit(run_driver, payload, self.job.prepared.order)

    def result(self) -> Path | Exception:
        """Wait for the worker, or run the job here if it was not submitted."""
        if self.failure is not None:
            return self.failure
        try:
            if self.future:
                done = self.future.result()
            else:
                done = run_driver(self.driver, self.job.prepared.order)
            if isinstance(done.failure, LastingFace):  # only this process can reduce the model
                self.job = self.job.on_face(done.failure, done.seconds)
                done = run_driver(self.job.driver(), self.job.prepared.order, watches_faces=False)
        except Exception as error:  # the worker died
            return error
        path = self.job.path(done.trajectory, done.seconds, whole=done.failure is None)
        if done.failure is None:
            return path
        attach_path(done.failure, path)
        return done.failure


def track_many(
    jobs: Iterable[tuple[cp.Problem, cp.Parameter, ArrayLike]],
    executor: Executor | None = None,
    *,
    t_eval: ArrayLike | None = None,
    method: Method | None = None,
    tol: float = 1e-8,
    solver: str | None = None,
    progress: bool | None = None,
) -> list[Path | Exception]:
    """Track many independent problems, one after the other or on an executor.

    Parameters
    ----------
    jobs : iterable of (problem, t, t_span)
        The first three arguments of `track`, for each path.
    executor : concurrent.futures.Executor, optional
        A running pool of threads or processes, or Dask's ``client.get_executor()``. By default
        the jobs run in turn.
    t_eval, method, tol, solver, progress
        As in `track`, for all jobs.

    Returns
    -------
    list of Path or Exception
        The paths in the order of the jobs. A job that fails has its exception in its place, and
        the call warns once. Ctrl-C carries the results so far as `.paths`.

    Raises
    ------
    ValueError
        If `jobs` is a single job, or `executor`, `method` or `tol` is not valid.
    cp.error.SolverError
        If `solver` is not installed or does not run.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, x = cp.Parameter(), cp.Variable()
    >>> jobs = [(cp.Problem(cp.Minimize(x), [x >= k * t]), t, (1, 2)) for k in (1, 3)]
    >>> [path.value.round(6) for path in tv.track_many(jobs, t_eval=[1, 2])]
    [array([1., 2.]), array([3., 6.])]
    """
    options = checked_options(method, tol, solver)
    if isinstance(jobs, tuple) and jobs and isinstance(jobs[0], cp.Problem):
        raise ValueError("`jobs` must be a list of (problem, t, t_span). For one, call tv.track.")
    if isinstance(executor, type) or not (executor is None or hasattr(executor, "submit")):
        raise ValueError(f"`executor` must be a running Executor or None, not {executor!r}.")
    pending: list[PendingJob] = []
    results: list[Path | Exception] = []
    try:
        for request in jobs:
            pending.append(PendingJob(request, t_eval, options, executor))
        with Progress(progress) as bar:
            for job in pending:
                results.append(job.result())
                bar(len(results) / len(pending))
    except BaseException as error:
        for job in pending:
            if job.future:
                job.future.cancel()
        error.paths = results  # type: ignore[attr-defined]
        raise
    warn_once(results)
    return results


def warn_once(results: list[Path | Exception]) -> None:
    """Give one warning for all the jobs that failed or have points that are not optimal."""
    notes = []
    for index, result in enumerate(results):
        if isinstance(result, Exception):
            notes.append(f"Job {index} failed, and its result is the exception: {result!r}.")
        elif note := result._record.prepared.notice(result._samples):
            notes.append(f"Job {index}: {note}")
    if len(notes) > LISTED_NOTES:
        unlisted = len(notes) - LISTED_NOTES
        notes[LISTED_NOTES:] = [f"{unlisted} more jobs failed or have such a note."]
    if notes:
        warnings.warn(" ".join(notes), stacklevel=3)
