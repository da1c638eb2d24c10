"""The calls of the user's function, and their data in the rows and columns of one of them."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxpy_tv.conic.arrays import Array, maxima
from cvxpy_tv.modeling.compile.atoms import Untrackable
from cvxpy_tv.modeling.compile.builder import ProgramBuilder
from cvxpy_tv.modeling.compile.terms import differ, new_terms
from cvxpy_tv.modeling.indexing import located
from cvxpy_tv.modeling.validation import check_problem

from .build import Build

IN_A_LOOP = 'call problem.solve(method="tv") in a loop'
REMEDY = f"Sweep only spans that are clear of the change, or {IN_A_LOOP}."


class OtherForm(ValueError):
    """The error for a build that has the outline of the reference, but compiles to other cones."""

    def __init__(self, reference: Build, other: Build) -> None:
        super().__init__(
            f"The structure of the problem changes: at t = {reference.t:g} and t = {other.t:g} it "
            "compiles to different cones, as with another exponent, bound or number of atoms. "
            + REMEDY
        )
        self.has_patterns = reference.has_patterns or other.has_patterns


class MoreRows(OtherForm):
    """The error for a build that is complex where the reference is real."""

    def __init__(self, reference: Build, other: Build) -> None:
        super().__init__(reference, other)
        self.t = other.t


@dataclass(frozen=True)
class Data:
    """The data at the time t, as the `values` of those `entries` that differ from the reference."""

    t: float
    entries: Array
    values: Array


class Builds:
    """The builds of a function, each compared with the *reference*, which is that of `problem`.

    An *entry* is the number of a coefficient in the reference's matrix, in C order.
    """

    def __init__(self, function: Callable[[float], cp.Problem], t: cp.Parameter) -> None:
        self.function, self.t = function, t
        self.count, self.seconds, self.with_patterns = 0, 0.0, True
        self.moved: list[cp.Parameter] = []  # those that the function sets
        self._held: list[tuple[cp.Parameter, object]] = []
        self._data: dict[float, Data] = {}

    def refer_to(self, time: float) -> None:
        """Make the build at this time the reference."""
        self.problem, self.builder = self._compiled(time)
        self._held = self.builder.extractor.terms.held
        self.reference = Build.of(time, self.problem, self.builder)
        tensor, self.width = self.reference.tensor, self.builder.columns.count
        finite = tensor[np.isfinite(tensor.value)]
        self._entries, self._values = finite.row * self.width + finite.col, finite.value
        self.row_sizes = maxima(finite.row, np.abs(finite.value), len(self.reference.row_keys))
        self._data = {time: Data(time, self._entries[:0], self._values[:0])}
        self._peaked, self._peaks = self._entries[:0], self._values[:0]

    def _compiled(self, at: float) -> tuple[cp.Problem, ProgramBuilder]:
        began = time.perf_counter()
        try:
            problem = self.function(float(at))
            if not isinstance(problem, cp.Problem):
                raise ValueError(
                    f"`build` must return a cp.Problem, not a {type(problem).__name__}. Return the "
                    "problem without solving it."
                )
            check_problem(problem, None)
            terms = new_terms(problem, self.t)
            builder = ProgramBuilder(problem, terms, self.with_patterns, constants_move=True)
        except Untrackable as obstacle:
            raise cp.error.SolverError(
                f"The problem's {obstacle}, which cannot be tracked. Instead, {IN_A_LOOP}."
            ) from None
        except Exception as error:
            error.add_note(f"This concerns the problem that tv.sweep asked for at t = {at:.12g}.")
            raise
        self.count, self.seconds = self.count + 1, self.seconds + time.perf_counter() - began
        self.moved += [p for p, value in self._held if differ(p._value, value)]
        self._held = [pair for pair in self._held if not differ(pair[0]._value, pair[1])]
        return problem, builder

    def at(self, t: float) -> Data:
        """Return the data at a time, or raise if the problem has another structure there."""
        if t not in self._data:
            data = self._data[t] = self.fresh(t)
            every = np.append(self._peaked, data.entries)
            self._peaked, place = np.unique(every, return_inverse=True)
            self._peaks = maxima(place, np.append(self._peaks, abs(data.values)), len(self._peaked))
        return self._data[t]

    def between(self, first: float, last: float) -> list[Data]:
        """Return the data of all builds so far from one time to a later one, in order."""
        return [self._data[t] for t in sorted(self._data) if first <= t <= last]

    def fresh(self, t: float) -> Data:
        """Return the data of a new build."""
        build, reference = Build.of(t, *self._compiled(t)), self.reference
        if difference := reference.outline.difference(build.outline):
            raise ValueError(
                f"The structure of the problem changes: at t = {reference.t:g} it has "
                f"{difference[0]}, but at t = {t:g} {difference[1]}. {REMEDY}"
            )
        if build.form != reference.form:
            raise OtherForm(reference, build)
        rows = matched(build.row_keys, reference.row_keys)
        tensor = build.tensor[np.isfinite(build.tensor.value)]
        if (rows[tensor.row] < 0).any():
            raise MoreRows(reference, build)
        columns = matched(build.column_keys, reference.column_keys)
        own = rows[tensor.row] * self.width + columns[tensor.col]
        entries = np.union1d(own, self._entries)
        values = np.zeros(len(entries))
        values[entries.searchsorted(own)] = tensor.value
        differs = values != self.in_reference(entries)
        return Data(t, entries[differs], values[differs])

    def peaks(self, entries: Array) -> Array:
        """Return the largest magnitude that each of these entries has had in any build."""
        peaks = np.append(self._peaks, 0.0)[located(entries, self._peaked)]
        return np.maximum(peaks, np.abs(self.in_reference(entries)))

    def in_reference(self, entries: Array) -> Array:
        """Return the values that these entries have in the reference."""
        return np.append(self._values, 0.0)[located(entries, self._entries)]

    def table(self, data: list[Data], entries: Array | None = None) -> tuple[Array, Array]:
        """Return the entries that differ in any of the data, and their values, a row for each."""
        if entries is None:
            entries = np.unique(np.concatenate([one.entries for one in data]))
        values = np.tile(self.in_reference(entries), (len(data), 1))
        for row, one in zip(values, data, strict=True):
            row[entries.searchsorted(one.entries)] = one.values
        return entries, values


def matched(keys: Array, others: Array) -> Array:
    """Return the place of each key among others that are in any order, or −1."""
    order = others.argsort()
    return np.append(order, -1)[located(keys, others[order])]
