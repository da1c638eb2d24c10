"""`track_many`: independent paths, in turn or on an executor.

Jobs are compiled here, and workers get numbers: CVXPY's ids restart in every process, so a problem
that is compiled elsewhere can silently mix up its variables. The trajectory that comes back is
numbers too, and is read through the caller's own model.
"""

from __future__ import annotations

import pickle
import time
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
from numpy.typing import ArrayLike

from cvxpy_tv.api.results.path import Path
from cvxpy_tv.conic.machine import blas_threads
from cvxpy_tv.modeling.expressions import all_parameters
from cvxpy_tv.modeling.functions import Function
from cvxpy_tv.report.log import RunLog
from cvxpy_tv.report.progress import Progress
from cvxpy_tv.tracking.drivers.milestone import Milestone
from cvxpy_tv.tracking.drivers.span import SpanDriver
from cvxpy_tv.tracking.methods.base import Method
from cvxpy_tv.tracking.trajectory import Trajectory

from .arguments import check_scale, checked_options
from .job import Job, Request
from .triggers import checked_watches
from .twins import twins

# The warning spells out this many notes, and counts the rest.
LISTED_NOTES = 3


@dataclass(frozen=True)
class WorkerResult:
    """A worker's trajectory as far as it got, with the exception that stopped it."""

    trajectory: Trajectory
    milestones: list[Milestone]
    seconds: float
    failure: Exception | None

    def replayed(self) -> Iterator[Milestone]:
        yield from self.milestones
        if self.failure:
            raise self.failure


def run_driver(payload: SpanDriver | bytes, order: int) -> WorkerResult:
    """Run a driver, which may be pickled. `order` is that of the largest matrix it factors."""
    began = time.perf_counter()
    driver: SpanDriver = pickle.loads(payload) if isinstance(payload, bytes) else payload
    failure = None
    milestones: list[Milestone] = []
    try:
        with blas_threads(order):
            milestones.extend(driver.milestones())
    except Exception as error:
        failure = error
    return WorkerResult(driver.trajectory, milestones, time.perf_counter() - began, failure)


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
    """A job that is compiled and, if it can be, submitted. Any failure becomes its result."""

    def __init__(self, entry: Any, request: Request, executor: Executor | None) -> None:
        self.job: Job | Exception
        self.future: Future | None = None
        try:
            if not isinstance(entry, tuple | list) or len(entry) not in (3, 4):
                raise ValueError(
                    "Each job must be a tuple (problem, t, t_span), or have as a fourth entry a "
                    "dict of values for other Parameters."
                )
            problem, t, t_span, *parameters = entry
            self.job = Job.of(problem, t, t_span, request, *parameters)
            if executor is not None:
                self._submit(self.job, executor)
        except Exception as error:
            self.job = error

    def _submit(self, job: Job, executor: Executor) -> None:
        """Submit the job, unless it must run in the calling thread.

        For a problem that is not tracked, CVXPY needs values written into the user's Parameters,
        which the caller may be setting for the next job.
        """
        if job.prepared.parametric is None:
            return
        shares_memory = isinstance(executor, ThreadPoolExecutor)
        payload = job.driver() if shares_memory else pickled(job, job.driver())
        if payload is not None:
            self.future = executor.submit(run_driver, payload, job.prepared.order)

    def result(self, log: RunLog) -> Path | Exception:
        """Wait for the worker, or run the job here if it was not submitted."""
        if isinstance(job := self.job, Exception):
            return job
        try:
            if self.future is None:
                return job.run(log)
            done: WorkerResult = self.future.result()
            job.introduce(log)
            job = replace(job, seconds=job.seconds + done.seconds)
            return job.path(done.trajectory, done.replayed(), log)
        except Exception as error:  # the job failed, or its worker died
            return error


def track_many(
    jobs: Iterable[tuple],
    executor: Executor | None = None,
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
) -> list[Path | Exception]:
    """Track many independent problems, one after the other or on an executor.

    Parameters
    ----------
    jobs : iterable of (problem, t, t_span) or (problem, t, t_span, parameters)
        These arguments of `track`, for each path. The call warns if two jobs are identical, as they
        are if a list was built by setting a Parameter: a job holds the Parameter, not its value.
    executor : concurrent.futures.Executor, optional
        A running pool of threads or processes, or Dask's ``client.get_executor()``. By default
        the jobs run in turn.
    t_eval, method, tol, solver, progress, events, scale, max_step, verbose
        As in `track`, for all jobs. Events are searched in the calling thread.

    Returns
    -------
    list of Path or Exception
        The paths in the order of the jobs. A job that fails has its exception in its place, and
        the call warns once. Ctrl-C carries the results so far as `.paths`.

    Raises
    ------
    ValueError
        If `jobs` is a single job, or `executor` or an option is not valid.
    cp.error.SolverError
        If `solver` is not installed or does not run.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, p, x = cp.Parameter(), cp.Parameter(), cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(x), [x >= p * t])
    >>> jobs = [(problem, t, (1, 2), {p: value}) for value in (1, 3)]
    >>> [path.value.round(6) for path in tv.track_many(jobs, t_eval=[1, 2])]
    [array([1., 2.]), array([3., 6.])]
    """
    options = checked_options(method, tol, solver)
    check_scale(scale, max_step)
    request = Request(options, t_eval, checked_watches(events), scale, max_step)
    if isinstance(jobs, tuple) and jobs and isinstance(jobs[0], cp.Problem):
        raise ValueError("`jobs` must be a list of (problem, t, t_span). For one, call tv.track.")
    if isinstance(executor, type) or not (executor is None or hasattr(executor, "submit")):
        raise ValueError(f"`executor` must be a running Executor or None, not {executor!r}.")
    pending: list[PendingJob] = []
    results: list[Path | Exception] = []
    try:
        for entry in jobs:
            pending.append(PendingJob(entry, request, executor))
        with Progress(progress) as bar:
            for index, job in enumerate(pending):
                results.append(job.result(RunLog(verbose, f"job {index}: ")))
                bar(len(results) / len(pending))
    except BaseException as error:
        for job in pending:
            if job.future:
                job.future.cancel()
        error.paths = results  # type: ignore[attr-defined]
        raise
    warn_once([each.job for each in pending], results)
    return results


def warn_once(jobs: list[Job | Exception], results: list[Path | Exception]) -> None:
    """Give one warning for the jobs that are identical, failed, or have points not optimal."""
    notes = []
    if pairs := twins({k: job for k, job in enumerate(jobs) if isinstance(job, Job)}):
        others = f", and {len(pairs) - 1} more repeat an earlier one" * (len(pairs) > 1)
        notes.append(
            f"Jobs {pairs[0][0]} and {pairs[0][1]} are identical{others}. A job holds a Parameter "
            "and not its value: give each its own as (problem, t, t_span, {p: value})."
        )
    for index, (job, result) in enumerate(zip(jobs, results, strict=True)):
        if isinstance(result, Exception):
            notes.append(f"Job {index} failed, and its result is the exception: {result!r}.")
        elif isinstance(job, Job) and (note := job.prepared.notice(result._samples)):
            notes.append(f"Job {index}: {note}")
    if len(notes) > LISTED_NOTES:
        unlisted = len(notes) - LISTED_NOTES
        notes[LISTED_NOTES:] = [f"{unlisted} more jobs failed or have such a note."]
    if notes:
        warnings.warn(" ".join(notes), stacklevel=3)
