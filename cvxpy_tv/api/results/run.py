"""The record of a run, which reads its answers from the model and solves on demand."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_tv.api.prepared import PreparedProblem
from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.effort import UNNOTICED, Budget
from cvxpy_tv.conic.sample import CENTRAL, SPLITTING, Sample
from cvxpy_tv.modeling.delegate.handover import picklable, store_result
from cvxpy_tv.modeling.expressions import brief
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.names import constraint_index, mark, named, time_name, variable_names
from cvxpy_tv.modeling.recover.compression import Compressor
from cvxpy_tv.modeling.recover.residual import audited
from cvxpy_tv.modeling.recover.solutions import SolutionReader, spread
from cvxpy_tv.modeling.recover.spectra import eigenvalues
from cvxpy_tv.report.progress import Progress
from cvxpy_tv.tracking.drivers.lookup import samples_at
from cvxpy_tv.tracking.judge import Judge
from cvxpy_tv.tracking.methods.base import Attempt
from cvxpy_tv.tracking.rank_estimates import steadied
from cvxpy_tv.tracking.span import Span
from cvxpy_tv.tracking.trajectory import Trajectory

from .derivative import LocalPath
from .event_search import find_events, ranks_differ
from .events import Event
from .record import Heading, Quantity, Record

# A polish is cheap up to the effort of this many factorizations.
CHEAP_POLISH = 12.0
# However cheap a run was, locating its events may take this effort.
LEAST_SEARCH = 3 * UNNOTICED


@dataclass(frozen=True)
class RunRecord(Record):
    """A record that may evaluate the data within its span, with the user's `triggered` events."""

    problem: cp.Problem
    prepared: PreparedProblem
    trajectory: Trajectory
    span: Span
    is_whole: bool = True
    triggered: tuple[Event, ...] = ()

    def __getstate__(self) -> dict:
        return {**self.__dict__, "problem": picklable(self.problem)}

    @property
    def model(self) -> SolutionReader:
        return self.prepared.model

    @property
    def tol(self) -> float:
        return self.prepared.options.tol

    @cached_property
    def heading(self) -> Heading:
        options = self.prepared.options
        is_mixed = options.chooses and any(one.gear in (CENTRAL, SPLITTING) for one in self.samples)
        method = "" if is_mixed else type(options.method).__name__
        return Heading(time_name(self.model.terms.t), self.model.sense, self.tol, method)

    @property
    def samples(self) -> list[Sample]:
        return self.trajectory.samples

    @property
    def steps(self) -> Array:
        return np.reshape([(step.start, step.end) for step in self.trajectory.segments], (-1, 2))

    @property
    def attempts(self) -> list[Attempt]:
        return self.trajectory.attempts

    @property
    def subjects(self) -> tuple[list[Any], list[Any]]:
        variables = sorted(self._named_variables.values(), key=lambda one: -one.size)
        cones = [c for c in self.model.problem.constraints if isinstance(c, cp.constraints.PSD)]
        bounded = {variable.id for cone in cones for variable in cone.variables()}
        matrices = [v for v in variables if v.is_hermitian() or v.id in bounded]
        matrices += sorted(cones, key=lambda one: -one.size)
        return variables, [one for one in matrices if one.size > 1]

    @property
    def status_changes(self) -> list[float]:
        return [change.t for change in self.trajectory.changes]

    def samples_at(self, times: list[float]) -> list[Sample]:
        with self.prepared.threads():
            return samples_at(self.prepared.path_solver, self.trajectory, times)

    @cached_property
    def _named_variables(self) -> dict[str, cp.Variable]:
        return variable_names(self.problem)

    def _expression(self, expr: Any) -> Any:
        return named(self._named_variables, expr) if isinstance(expr, str) else expr

    def values(self, samples: list[Sample], expr: Any) -> Array:
        with self.prepared.threads():
            return self.model.values(samples, self._expression(expr))

    def _constraint(self, key: Any) -> Any:
        if not isinstance(key, str | int | np.integer):
            return key
        every = self.model.problem.constraints
        return every[constraint_index([one.label for one in every], key)]

    def duals(self, samples: list[Sample], constraint: Any) -> Array | list[Array]:
        with self.prepared.threads():
            return self.model.duals(samples, self._constraint(constraint))

    def factor(self, sample: Sample, subject: Any) -> Array:
        subject = (self._expression if isinstance(subject, str) else self._constraint)(subject)
        matrix = subject.expr if isinstance(subject, cp.constraints.PSD) else subject
        is_matrix = isinstance(matrix, cp.Expression) and matrix.ndim == 2
        if not is_matrix or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"Only a square matrix has a factor, not {brief(subject)}.")
        with self.prepared.threads():
            return self.model.factor(sample, subject)

    def ranks(self, samples: list[Sample], thorough: bool) -> Array:
        if samples is not self.samples:
            return self.model.ranks(self._steadied(samples, thorough))
        is_polished = thorough or "_ranked" in vars(self)
        return self.model.ranks(self._ranked if is_polished else self._roughly_ranked)

    @cached_property
    def _ranked(self) -> list[Sample]:
        return self._steadied(self.samples, thorough=True)

    @cached_property
    def _roughly_ranked(self) -> list[Sample]:
        return self._steadied(self.samples, thorough=False)

    def _steadied(self, samples: list[Sample], thorough: bool) -> list[Sample]:
        """Return samples whose ranks do not flicker; if `thorough`, polished where in doubt."""
        if self.prepared.parametric is None:
            return samples
        differ: Callable[[Sample, Sample], bool] = partial(ranks_differ, self.model)
        budget = Budget(self.trajectory.work).at_most(thorough * self._allowance / 2)
        with self.prepared.threads():
            return list(steadied(self.prepared.parametric, samples, budget, differ))

    @cached_property
    def _allowance(self) -> float:
        """The effort that locating the events may take: about that of the run."""
        return self.trajectory.work.effort + LEAST_SEARCH

    def events(self, thorough: bool) -> list[Event]:
        return self._events if thorough or "_events" in vars(self) else self._rough_events

    @cached_property
    def _events(self) -> list[Event]:
        return self._found_events(self._ranked, thorough=True)

    @cached_property
    def _rough_events(self) -> list[Event]:
        return self._found_events(self._roughly_ranked, thorough=False)

    def _found_events(self, samples: list[Sample], thorough: bool) -> list[Event]:
        allowance = thorough * self._allowance
        with self.prepared.threads(), Progress(None if thorough else False, "events") as bar:
            found = find_events(self.prepared, self.trajectory, self.span, samples, allowance, bar)
        return sorted([*found, *self.triggered], key=lambda e: self.trajectory.direction * e.t)

    def spectra(self, samples: list[Sample]) -> tuple[Array, Array] | None:
        solved = [sample for sample in samples if sample.solved]
        if not solved or not isinstance(self.model, Model):
            return None
        with self.prepared.threads():
            X, Z = eigenvalues(self.model, solved)
        return spread(samples, X), spread(samples, Z)

    def variables(self, samples: list[Sample]) -> Iterator[Quantity]:
        own = self._named_variables
        values = Compressor(self.model, samples, self.tol).variables(list(own.values()))
        with self.prepared.threads():
            for (name, variable), value in zip(own.items(), values, strict=True):
                yield Quantity(name, mark(variable), [value])

    def constraints(self, samples: list[Sample]) -> Iterator[Quantity]:
        own = self.model.problem.constraints
        duals = Compressor(self.model, samples, self.tol).duals(own)
        with self.prepared.threads():
            for constraint, parts in zip(own, duals, strict=True):
                yield Quantity(constraint.label or "", mark(constraint), parts)

    def polished(self, sample: Sample) -> Sample:
        """Return a solver's sample with variables as accurate as its value, if that is cheap."""
        if (parametric := self.prepared.parametric) is None or sample.ranks is None:
            return sample
        budget = parametric.spare_budget().at_most(CHEAP_POLISH * parametric.form.effort)
        with self.prepared.threads():
            found = Judge(parametric).resumed(sample, budget)
        return found[0] if found else sample

    def audited(self, sample: Sample) -> float:
        if not (sample.solved and isinstance(self.model, Model)):
            return sample.residual
        with self.prepared.threads():
            return audited(self.model, sample)

    def local_path(self, sample: Sample, wanted: str) -> LocalPath:
        if self.prepared.parametric is None:
            raise ValueError(
                f"{self.prepared.obstacle}, so there is no series for the {wanted}. Write that "
                "part with other atoms."
            )
        where = "these values" if self.model.terms.t is None else f"t = {sample.t:.10g}"
        length = self.span.length_at(sample.t)
        return LocalPath(self.prepared, self.trajectory, sample, self.span, length, where)

    def assign(self, sample: Sample) -> str:
        terms = self.model.terms
        with self.prepared.threads():
            store_result(self.model, self.problem, sample, {})
        terms.store(sample.t)
        if not terms.changed():
            return ""
        return (
            "Other Parameters have changed since this point was computed; it solves the problem "
            "for their earlier values. Track again for the new ones."
        )
