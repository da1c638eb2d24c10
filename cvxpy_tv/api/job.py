"""A job: the request for one path, from its checks to its result."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import cvxpy as cp
from numpy.typing import ArrayLike

from cvxpy_tv.api.results.path import Path
from cvxpy_tv.api.results.run import RunRecord
from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.machine import blas_threads
from cvxpy_tv.modeling.leaves import shown
from cvxpy_tv.modeling.validation import checked_values
from cvxpy_tv.report.log import COMPILING, WATCHING, RunLog
from cvxpy_tv.tracking.drivers.milestone import Milestone
from cvxpy_tv.tracking.drivers.span import SpanDriver
from cvxpy_tv.tracking.solvers.base import ignore
from cvxpy_tv.tracking.span import Span
from cvxpy_tv.tracking.trajectory import Trajectory

from .arguments import Options, checked_span, checked_times
from .prepared import PreparedProblem, for_span
from .triggers import TriggerSearch, Watch

Listener: TypeAlias = Callable[[float], None]


@dataclass(frozen=True)
class Request:
    """What a call asks of each of its paths, whatever the problem."""

    options: Options
    t_eval: ArrayLike | None = None
    watches: tuple[Watch, ...] = ()
    scale: str = "linear"
    max_step: float = float("inf")


@dataclass(frozen=True)
class Job:
    """A request for one path, checked and compiled, with the `seconds` that this took."""

    problem: cp.Problem
    prepared: PreparedProblem
    span: Span
    times: Array | None
    watches: tuple[Watch, ...]
    seconds: float

    def __post_init__(self) -> None:
        for watch in self.watches:
            if isinstance(watch.trigger.either, cp.Expression):
                self.prepared.model.require_own(watch.trigger.either.variables())

    @staticmethod
    def of(
        problem: cp.Problem, t: cp.Parameter, t_span: Any, request: Request, parameters: Any = None
    ) -> Job:
        """Check the arguments and compile the problem, for these values of other Parameters."""
        began = time.perf_counter()
        given = checked_values(problem, t, parameters)
        with shown(given), blas_threads(0):
            span = checked_span(problem, t, t_span, request.scale, request.max_step)
            times = checked_times(request.t_eval, span)
            prepared = for_span(problem, t, span, request.options)
        prepared.model.terms.hold(given)
        return Job(problem, prepared, span, times, request.watches, time.perf_counter() - began)

    def driver(self) -> SpanDriver:
        """Return a driver that is ready to compute the trajectory."""
        return SpanDriver(self.prepared.path_solver, self.span, self.times, bool(self.watches))

    def introduce(self, log: RunLog) -> None:
        """Tell the log what is to be solved."""
        log.spend(COMPILING, max(self.seconds - sum(log.seconds.values()), 0.0))
        if log.is_heard:
            for topic, text in self.prepared.description():
                log.say(topic, text)

    def run(self, log: RunLog, progress: Listener = ignore, solving: Listener = ignore) -> Path:
        """Compute the path, and tell `progress` the fraction of the span that is done.

        `solving` is told the error at each iteration of a cold solve.
        """
        driver = self.driver()

        def listener(error: float) -> None:
            log.solving(error)
            solving(error)

        self.introduce(log)
        return self.path(driver.trajectory, driver.milestones(), log, progress, listener)

    def path(
        self,
        trajectory: Trajectory,
        milestones: Iterable[Milestone],
        log: RunLog,
        progress: Listener = ignore,
        solving: Listener = ignore,
    ) -> Path:
        """Return the path of a trajectory, which may still be growing by the milestones.

        An exception on the way carries the part that was reached.
        """
        began, span, prepared = time.perf_counter(), self.span, self.prepared
        search = TriggerSearch(RunRecord(self.problem, prepared, trajectory, span), self.watches)
        try:
            with prepared.threads(), prepared.listened_to(solving):
                for milestone in milestones:
                    log.note(milestone)
                    paused = time.perf_counter()
                    search.catch_up()
                    log.spend(WATCHING, time.perf_counter() - paused)
                    if search.stop is not None:
                        break
                    progress(span.share(span.start, milestone.t))
                record = search.finished(reports_events=self.times is None)
            return self._wrapped(record, time.perf_counter() - began, log)
        except BaseException as error:
            record = search.finished(reports_events=False)
            reached = record.samples[-1].t if record.samples else span.start
            record = replace(record, span=replace(span, end=reached), is_whole=False)
            attach_path(error, self._wrapped(record, time.perf_counter() - began, log))
            raise

    def _wrapped(self, record: RunRecord, seconds: float, log: RunLog) -> Path:
        work = record.trajectory.work.counts()
        path = Path(record, record.samples, {**work, "seconds": self.seconds + seconds})
        log.finish(path.stats.gears, work)
        return path


def attach_path(error: BaseException, path: Path) -> None:
    """Let an exception carry the part of the path that was reached before it."""
    if not isinstance(getattr(error, "path", None), Path):
        error.add_note("The points that were reached are in this exception's `.path`.")
    error.path = path  # type: ignore[attr-defined]
