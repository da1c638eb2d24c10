"""The record of a span that was run in stretches, each in units of its own."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.names import mark, variable_names
from cvxpy_tv.modeling.recover.compression import Compressor
from cvxpy_tv.tracking.span import Span

from .derivative import LocalPath
from .events import Event
from .record import Heading, Quantity, Record
from .run import RunRecord


@dataclass(frozen=True)
class JoinedRecord(Record):
    """A joined record hands each time to the first of its `parts` that holds it.

    It reports the given `times` that were reached, or without those all that its parts report.
    """

    parts: list[RunRecord]
    times: Array | None
    span: Span
    is_whole: bool

    @property
    def heading(self) -> Heading:
        headings = [part.heading for part in self.parts]
        return replace(headings[0], method=min(heading.method for heading in headings))

    @cached_property
    def samples(self) -> list[Sample]:
        own = [one for part in self.parts for one in part.samples if self._part(one.t) is part]
        return own if self.times is None else [one for one in own if one.t in self.times]

    @property
    def steps(self) -> Array:
        return np.vstack([part.steps for part in self.parts])

    @property
    def status_changes(self) -> list[float]:
        return [t for part in self.parts for t in part.status_changes]

    def _part(self, t: float) -> RunRecord:
        sign = self.parts[0].trajectory.direction
        return self.parts[bisect_left(self.parts[:-1], sign * t, key=lambda p: sign * p.span.end)]

    def _by_part(self, samples: list[Sample], answer: Callable[[RunRecord, list], Any]) -> list:
        """Return the answer for each run of samples of one part, or for none of the first."""
        runs = groupby(samples, key=lambda sample: id(self._part(sample.t)))
        lists = [list(run) for _, run in runs]
        return [answer(self._part(run[0].t), run) for run in lists] or [answer(self.parts[0], [])]

    def samples_at(self, times: list[float]) -> list[Sample]:
        found: dict[float, Sample] = {}
        for part in self.parts:
            own = [t for t in times if self._part(t) is part]
            found.update(zip(own, part.samples_at(own), strict=True))
        return [found[t] for t in times]

    def values(self, samples: list[Sample], expr: Any) -> Array:
        return np.concatenate(self._by_part(samples, lambda part, run: part.values(run, expr)))

    def duals(self, samples: list[Sample], constraint: Any) -> Array | list[Array]:
        found = self._by_part(samples, lambda part, run: part.duals(run, constraint))
        if isinstance(found[0], list):
            return [np.concatenate(pieces) for pieces in zip(*found, strict=True)]
        return np.concatenate(found)

    def factor(self, sample: Sample, subject: Any) -> Array:
        return self._part(sample.t).factor(sample, subject)

    def ranks(self, samples: list[Sample], thorough: bool) -> Array:
        return np.concatenate(self._by_part(samples, lambda part, run: part.ranks(run, thorough)))

    def events(self, thorough: bool) -> list[Event]:
        return [event for part in self.parts for event in part.events(thorough)]

    def spectra(self, samples: list[Sample]) -> tuple[Array, Array] | None:
        found = self._by_part(samples, RunRecord.spectra)
        if not all(found) or len({(X.shape[1], Z.shape[1]) for X, Z in found}) > 1:
            return None
        return np.vstack([X for X, _ in found]), np.vstack([Z for _, Z in found])

    def variables(self, samples: list[Sample]) -> Iterator[Quantity]:
        compressor = Compressor(self.parts[0].model, samples, self.heading.tol)
        for name, variable in variable_names(self.parts[0].problem).items():
            yield Quantity(name, mark(variable), compressor.parts(self.values(samples, variable)))

    def constraints(self, samples: list[Sample]) -> Iterator[Quantity]:
        compressor = Compressor(self.parts[0].model, samples, self.heading.tol)
        for constraint in compressor.model.problem.constraints:
            parts = compressor.parts(self.duals(samples, constraint))
            yield Quantity(constraint.label or "", mark(constraint), parts)

    def audited(self, sample: Sample) -> float:
        return self._part(sample.t).audited(sample)

    def local_path(self, sample: Sample, wanted: str) -> LocalPath:
        return self._part(sample.t).local_path(sample, wanted)

    def assign(self, sample: Sample) -> str:
        return self._part(sample.t).assign(sample)
