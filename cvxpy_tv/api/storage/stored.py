"""The record of a path that was loaded, which knows its times and no others."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_tv.api.results.derivative import LocalPath
from cvxpy_tv.api.results.events import Event
from cvxpy_tv.api.results.record import Heading, Quantity, Record
from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.expressions import brief
from cvxpy_tv.modeling.names import constraint_index, mark, named
from cvxpy_tv.modeling.recover.compressed import Compressed
from cvxpy_tv.modeling.recover.factors import factor
from cvxpy_tv.modeling.validation import require_memory
from cvxpy_tv.tracking.methods.base import Attempt
from cvxpy_tv.tracking.span import Span

# A time that was computed may miss a stored one by this fraction of the span.
TIME_ROUNDING = 1e-12


@dataclass(frozen=True)
class StoredRecord(Record):
    """A record that holds numbers only. The `foreign` of a sample is its index in time."""

    span: Span
    is_whole: bool
    stored_heading: Heading
    stored_samples: list[Sample]
    stored_steps: Array
    stored_attempts: list[Attempt]
    stored_ranks: Array
    stored_events: list[Event]
    stored_variables: list[Quantity]
    stored_duals: list[Quantity]

    @property
    def heading(self) -> Heading:
        return self.stored_heading

    @property
    def samples(self) -> list[Sample]:
        return self.stored_samples

    @property
    def steps(self) -> Array:
        return self.stored_steps

    @property
    def attempts(self) -> list[Attempt]:
        return self.stored_attempts

    @property
    def subjects(self) -> tuple[list[Any], list[Any]]:
        def largest_first(quantities: dict[Any, Quantity], least: int) -> list[Any]:
            sizes = {key: math.prod(q.parts[0].shape) for key, q in quantities.items() if q.parts}
            return sorted((key for key in sizes if sizes[key] >= least), key=lambda k: -sizes[k])

        cones = {k: dual for k, dual in enumerate(self.stored_duals) if dual.mark.startswith("PSD")}
        variables = self._by_name
        return largest_first(variables, 0), largest_first(variables, 2) + largest_first(cones, 2)

    @property
    def status_changes(self) -> list[float]:
        return [event.t for event in self.stored_events if event.kind == "status"]

    def samples_at(self, times: list[float]) -> list[Sample]:
        stored = np.array([*(sample.t for sample in self.samples), np.inf])
        found = []
        for t in times:
            index = np.abs(stored - t).argmin()
            if abs(stored[index] - t) > TIME_ROUNDING * self.span.length_at(t):
                raise ValueError(
                    f"A loaded path holds only the times that were saved, and the nearest to "
                    f"{t} is {stored[index]}. Save path(times) for others, or track again."
                )
            found.append(self.samples[index])
        return found

    @cached_property
    def _by_name(self) -> dict[str, Quantity]:
        return {quantity.name: quantity for quantity in self.stored_variables}

    def _variable(self, key: Any) -> Compressed:
        if isinstance(key, cp.Variable):
            key = next((q.name for q in self.stored_variables if q.mark == mark(key)), key.name())
        if not isinstance(key, str):
            raise ValueError(
                f"A loaded path holds variables by name, and cannot evaluate {brief(key)}. Index "
                'it as path["name"], and compute with the array.'
            )
        return named(self._by_name, key).parts[0]

    def _dual(self, key: Any) -> list[Compressed]:
        if isinstance(key, cp.Constraint):
            marks = [quantity.mark for quantity in self.stored_duals]
            key = marks.index(mark(key)) if mark(key) in marks else key.label or key
        if not isinstance(key, str | int | np.integer):
            raise ValueError(
                f"A loaded path does not know {brief(key)}. Pass the index of the constraint in "
                "problem.constraints, or its label."
            )
        labels: list[str | None] = [quantity.name for quantity in self.stored_duals]
        if parts := self.stored_duals[constraint_index(labels, key)].parts:
            return parts
        raise ValueError(f"The solver gave no dual for constraint {key!r}, so none was saved.")

    def values(self, samples: list[Sample], expr: Any) -> Array:
        return expanded(self._variable(expr), samples)

    def duals(self, samples: list[Sample], constraint: Any) -> Array | list[Array]:
        parts = [expanded(part, samples) for part in self._dual(constraint)]
        return parts if len(parts) > 1 else parts[0]

    def factor(self, sample: Sample, subject: Any) -> Array:
        is_dual = isinstance(subject, cp.Constraint | int | np.integer)
        matrix = self._dual(subject)[0] if is_dual else self._variable(subject)
        if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"Only a square matrix has a factor, not {brief(subject)}.")
        return factor(matrix.eigenpairs(sample.foreign), matrix.shape[0], matrix.dtype, 0, subject)

    def ranks(self, samples: list[Sample], thorough: bool) -> Array:
        return self.stored_ranks[[sample.foreign for sample in samples]]

    def events(self, thorough: bool) -> list[Event]:
        return self.stored_events

    def spectra(self, samples: list[Sample]) -> None:
        return None

    def variables(self, samples: list[Sample]) -> Iterator[Quantity]:
        return (chosen(quantity, samples) for quantity in self.stored_variables)

    def constraints(self, samples: list[Sample]) -> Iterator[Quantity]:
        return (chosen(quantity, samples) for quantity in self.stored_duals)

    def audited(self, sample: Sample) -> float:
        return sample.residual

    def local_path(self, sample: Sample, wanted: str) -> LocalPath:
        raise ValueError(f"A loaded path has no problem, and so no {wanted}. Track again for it.")

    def assign(self, sample: Sample) -> str:
        raise ValueError(
            'A loaded path has no problem to assign to. Set X.value = point["name"] yourself.'
        )


def expanded(part: Compressed, samples: list[Sample]) -> Array:
    """Return the dense values at the samples, and NaN where there is no solution."""
    shape = len(samples), *part.shape
    needed = np.prod(shape, dtype=float) * np.dtype(part.dtype).itemsize
    require_memory(needed, f"A dense array of shape {shape}", 'Use point.factor("name").')
    values: Array = np.full(shape, np.nan, part.dtype)
    for k, sample in enumerate(samples):
        if sample.solved:
            values[k] = part.at(sample.foreign)
    return values


def chosen(quantity: Quantity, samples: list[Sample]) -> Quantity:
    """Return a quantity at some of its times."""
    indices = np.array([sample.foreign for sample in samples], int)
    return replace(quantity, parts=[part.taken(indices) for part in quantity.parts])
