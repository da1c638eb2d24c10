"""A job: the request for one path, from its checks to its result."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxpy_tv.api.results.joined import JoinedRecord
from cvxpy_tv.api.results.path import Path
from cvxpy_tv.api.results.run import RunRecord
from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.machine import blas_threads
from cvxpy_tv.modeling.joints import joints
from cvxpy_tv.modeling.leaves import shown
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.validation import checked_values
from cvxpy_tv.report.log import COMPILING, WATCHING, RunLog
from cvxpy_tv.tracking.drivers.milestone import Milestone
from cvxpy_tv.tracking.drivers.span import SpanDriver
from cvxpy_tv.tracking.on_face import LastingFace
from cvxpy_tv.tracking.span import Span
from cvxpy_tv.tracking.trajectory import Trajectory

from .arguments import Options, checked_span, checked_times
from .prepared import PreparedProblem, for_span
from .triggers import TriggerSearch, Watch


@dataclass(frozen=True)
class Request:
    """A request is what a call asks of each of its paths, whatever the problem."""

    options: Options
    t_eval: ArrayLike | None = None
    watches: tuple[Watch, ...] = ()
    scale: str = "linear"
    max_step: float = float("inf")


@dataclass(frozen=True)
class Job:
    """A job is a request for one path, checked and compiled. `seconds` is what that took."""

    problem: cp.Problem
    prepared: PreparedProblem
    span: Span
    times: Array | None
    watches: tuple[Watch, ...]
    seconds: float
    may_split: bool = True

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

    @cached_property
    def joints(self) -> tuple[float, ...]:
        """The times at which the run must go on in other units."""
        model = self.prepared.model
        return joints(model, self.span) if self.may_split and isinstance(model, Model) else ()

    def driver(self) -> SpanDriver:
        """Return a driver that is ready to compute the trajectory."""
        return SpanDriver(self.prepared.path_solver, self.span, self.times, bool(self.watches))

    def on_face(self, face: LastingFace, seconds: float) -> Job:
        """Return the job that takes the place of this one, which ran for so long to find a face."""
        prepared = self.prepared.on_face(face)
        return replace(self, prepared=prepared, seconds=self.seconds + seconds, may_split=False)

    def introduce(self, log: RunLog) -> None:
        """Tell the log what is to be solved."""
        log.spend(COMPILING, max(self.seconds - sum(log.seconds.values()), 0.0))
        if log.is_heard:
            for topic, text in self.prepared.description():
                log.say(topic, text)

    def run(
        self,
        progress: Callable[[float], None] = lambda fraction: None,
        solving: Callable[[float], None] | None = None,
        log: RunLog | None = None,
    ) -> Path:
        """Compute the path, and tell `progress` the fraction of the span that is done.

        `solving` is told the error at each iteration of a cold solve.
        """
        began, heard = time.perf_counter(), log or RunLog()
        if self.joints:
            return self._run_in_stretches(progress, solving, heard)
        driver, prepared = self.driver(), self.prepared

        def listener(error: float) -> None:
            heard.solving(error)
            if solving:
                solving(error)

        self.introduce(heard)
        try:
            with prepared.threads(), prepared.listened_to(listener), prepared.watching_faces():
                return self.path(driver.trajectory, driver.milestones(), heard, progress)
        except LastingFace as face:
            return self.on_face(face, time.perf_counter() - began).run(progress, solving, heard)

    def _run_in_stretches(
        self,
        progress: Callable[[float], None],
        solving: Callable[[float], None] | None,
        log: RunLog,
    ) -> Path:
        """Run from joint to joint, and join the paths."""
        paths: list[Path] = []
        span, watches = self.span, self.watches
        try:
            for start, end in pairwise((span.start, *self.joints, span.end)):
                job = replace(self._stretch(start, end), watches=watches)
                told = partial(
                    progress_of_part,
                    progress,
                    span.share(span.start, start),
                    span.share(start, end),
                )
                paths.append(job.run(told, solving, log))
                if paths[-1]._record.span.end != end:  # a trigger has ended it
                    break
                events = paths[-1]._record.events(thorough=False) if watches else []
                watches = tuple(watch.after(events) for watch in watches)
        except BaseException as error:
            if reached := [
                p for p in (*paths, getattr(error, "path", None)) if isinstance(p, Path)
            ]:
                attach_path(error, self._joined(reached, is_whole=False))
            raise
        return self._joined(paths, is_whole=True)

    def _stretch(self, start: float, end: float) -> Job:
        """Return the job for a part of the span. It reports both ends, to miss no change."""
        span, times = replace(self.span, start=start, end=end), self.times
        if times is not None:
            times = np.hstack((start, times[(times - start) * (times - end) < 0], end))
        return Job(
            self.problem, self.prepared.rescaled(span), span, times, (), 0.0, may_split=False
        )

    def _joined(self, paths: list[Path], is_whole: bool) -> Path:
        parts = [path._record for path in paths if isinstance(path._record, RunRecord)]
        span = replace(self.span, end=parts[-1].span.end)
        record = JoinedRecord(parts, self.times, span, is_whole)
        work = Counter(seconds=self.seconds)  # type: ignore[call-overload]
        for path in paths:
            work.update(
                {name: value for name, value in vars(path.stats).items() if name != "gears"}
            )
        return Path(record, record.samples, work)

    def path(
        self,
        trajectory: Trajectory,
        milestones: Iterable[Milestone],
        log: RunLog,
        progress: Callable[[float], None] = lambda fraction: None,
    ) -> Path:
        """Return the path of a trajectory, which may still be growing by the milestones.

        An exception on the way carries the part that was reached.
        """
        began, span = time.perf_counter(), self.span
        search = TriggerSearch(
            RunRecord(self.problem, self.prepared, trajectory, span), self.watches
        )
        try:
            for milestone in milestones:
                log.note(milestone)
                paused = time.perf_counter()
                search.catch_up()
                log.spend(WATCHING, time.perf_counter() - paused)
                if search.stop is not None:
                    break
                progress(span.share(span.start, milestone.t))
            record = search.finished(reports_events=self.times is None)
        except LastingFace:
            raise
        except BaseException as error:
            record = search.finished(reports_events=False)
            reached = record.samples[-1].t if record.samples else span.start
            record = replace(record, span=replace(span, end=reached), is_whole=False)
            attach_path(error, self._wrapped(record, time.perf_counter() - began, log))
            raise
        return self._wrapped(record, time.perf_counter() - began, log)

    def _wrapped(self, record: RunRecord, seconds: float, log: RunLog) -> Path:
        work = record.trajectory.work.counts()
        path = Path(record, record.samples, {**work, "seconds": self.seconds + seconds})
        log.finish(path.stats.gears, work)
        return path


def progress_of_part(
    progress: Callable[[float], None], done: float, share: float, fraction: float
) -> None:
    progress(done + share * fraction)


def attach_path(error: BaseException, path: Path) -> None:
    """Let an exception carry the part of the path that was reached before it."""
    if not isinstance(getattr(error, "path", None), Path):
        error.add_note("The points that were reached are in this exception's `.path`.")
    error.path = path  # type: ignore[attr-defined]
