"""`track_many`: independent paths, in turn or on an executor.

Jobs are compiled here, and workers get numbers: CVXPY's ids restart in every process, so a problem
that is compiled elsewhere can silently mix up its variables. The trajectory that comes back is
numbers too, and is read through the caller's own model.
"""

import pickle
import time
import warnings
from collections.abc import Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress

import cvxpy as cp
from numpy.typing import ArrayLike

from cvxpy_tv.api.results.path import Path
from cvxpy_tv.conic.machine import blas_threads
from cvxpy_tv.modeling.functions import Function
from cvxpy_tv.report.progress import Progress
from cvxpy_tv.tracking.drivers.span import SpanDriver
from cvxpy_tv.tracking.methods.base import Method
from cvxpy_tv.tracking.trajectory import Trajectory

from .arguments import Options, checked_options
from .track import Job, attach


def work(run: SpanDriver | bytes, order: int) -> tuple[Trajectory, float, Exception | None]:
    """What a worker does. A failure comes back beside the part of the path that was reached."""
    began, failure = time.perf_counter(), None
    ready: SpanDriver = pickle.loads(run) if isinstance(run, bytes) else run
    try:
        with blas_threads(order):
            ready.go(lambda fraction: None)
    except Exception as error:
        failure = error
    return ready.trajectory, time.perf_counter() - began, failure


def packed(job: Job, run: SpanDriver) -> bytes | None:
    """The run as bytes, or None if it must stay in this process.

    A bare callback may read a global t, of which another process has its own. A problem that is not
    tracked needs CVXPY's compiler.
    """
    callbacks = [p for p in job.problem.parameters() if isinstance(p, cp.CallbackParam)]
    if job.prepared.parametric is None or not all(isinstance(p, Function) for p in callbacks):
        return None
    with suppress(Exception):
        import cloudpickle  # takes lambdas and functions of the main script, if it is installed

        return cloudpickle.dumps(run)
    with suppress(Exception):
        return pickle.dumps(run)
    return None


class PendingJob:
    """One job on its way; any failure becomes its result."""

    def __init__(
        self, request: tuple, t_eval: ArrayLike | None, options: Options, executor: Executor | None
    ):
        self.failure: Exception | None = None
        self.future: Future | None = None
        try:
            if not isinstance(request, tuple | list) or len(request) != 3:
                raise ValueError("Each job must be a tuple (problem, t, t_span).")
            self.job = job = Job.of(request[0], request[1], request[2], t_eval, options)
            self.run = SpanDriver(job.prepared.path_solver, job.span, job.times)
            self.order = job.prepared.order
            if executor is not None:
                payload = (
                    self.run if isinstance(executor, ThreadPoolExecutor) else packed(job, self.run)
                )
                self.future = (
                    None if payload is None else executor.submit(work, payload, self.order)
                )
        except Exception as error:
            self.failure = error

    def result(self) -> Path | Exception:
        if self.failure is not None:
            return self.failure
        try:
            trajectory, seconds, failure = (
                self.future.result() if self.future else work(self.run, self.order)
            )
        except Exception as error:  # the worker died
            return error
        path = self.job.path(trajectory, seconds, whole=failure is None)
        if failure is None:
            return path
        attach(failure, path)
        return failure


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
    """The paths of many `(problem, t, t_span)`, in the jobs' order. The options are `track`'s.

    A job that fails has its exception in its place, and the call warns once. Ctrl-C carries the
    results so far as `.paths`.
    """
    options = checked_options(method, tol, solver)
    if isinstance(jobs, tuple) and jobs and isinstance(jobs[0], cp.Problem):
        raise ValueError("`jobs` must be a list of (problem, t, t_span). For one, call tv.track.")
    if isinstance(executor, type) or not (executor is None or hasattr(executor, "submit")):
        raise ValueError(f"`executor` must be a running Executor or None, not {executor!r}.")
    pending: list[PendingJob] = []
    results: list[Path | Exception] = []
    try:
        pending += (PendingJob(request, t_eval, options, executor) for request in jobs)
        with Progress(progress) as bar:
            for one in pending:
                results.append(one.result())
                bar(len(results) / len(pending))
    except BaseException as error:
        for one in pending:
            if one.future:
                one.future.cancel()
        error.paths = results  # type: ignore[attr-defined]
        raise
    warn(results)
    return results


def warn(results: list[Path | Exception]) -> None:
    notes = []
    for index, result in enumerate(results):
        if isinstance(result, Exception):
            notes.append(f"Job {index} failed, and its result is the exception: {result!r}.")
        elif note := result._record.prepared.notice(result._samples):
            notes.append(f"Job {index}: {note}")
    if notes:
        more = f" {len(notes) - 3} more jobs failed or have such a note." * (len(notes) > 3)
        warnings.warn(" ".join(notes[:3]) + more, stacklevel=3)
