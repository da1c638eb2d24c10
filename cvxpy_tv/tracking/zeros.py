"""The zeros of a function of time, found from its values in the order of a run.

A value within a band about zero has no sign. Where two or more in a row have none, the function
rests at zero, and both its arrival and its departure count.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from scipy.optimize import brentq

from .span import Span

# A zero is located to this fraction of the span.
RESOLUTION = 1e-12


@dataclass(frozen=True)
class Zero:
    """A time with the function's sign on either side: 1, −1, or 0 where none is seen."""

    t: float
    before: int
    after: int


class Undefined(Exception):
    """A time at which the function has no value, between two at which it has one."""


class ZeroFinder:
    """The search for zeros among values that arrive one by one; it calls `function` in between."""

    def __init__(self, function: Callable[[float], float], span: Span, band: float) -> None:
        self.function, self.span, self.band = function, span, band
        self._signed: tuple[float, float] | None = None  # the last time and value with a sign
        self._unsigned: list[tuple[float, float]] = []  # those since

    @property
    def _sign(self) -> int:
        return 0 if self._signed is None else int(math.copysign(1, self._signed[1]))

    def see(self, t: float, value: float) -> Iterator[Zero]:
        """Take in the next value, which may be NaN, and yield the zeros that it settles."""
        if math.isnan(value):
            yield from self.finish()
        elif abs(value) <= self.band:
            self._unsigned.append((t, value))
            if self._signed and len(self._unsigned) == 2:
                yield from self._located(self._signed, self._unsigned[0], self._sign, 0)
        else:
            yield from self._on_way_to((t, value), int(math.copysign(1, value)))
            self._signed, self._unsigned = (t, value), []

    def finish(self) -> Iterator[Zero]:
        """Yield a zero at the very last time, since no further value will tell more about it."""
        if self._signed and len(self._unsigned) == 1:
            yield Zero(self._unsigned[0][0], self._sign, 0)
        self._signed, self._unsigned = None, []

    def _on_way_to(self, seen: tuple[float, float], sign: int) -> Iterator[Zero]:
        if len(self._unsigned) > 1:
            yield from self._located(self._unsigned[-1], seen, 0, sign)
        elif self._signed and self._sign != sign:
            yield from self._located(self._signed, seen, self._sign, sign)
        elif self._unsigned:
            yield Zero(self._unsigned[0][0], self._sign, sign)

    def _located(
        self, first: tuple[float, float], last: tuple[float, float], before: int, after: int
    ) -> Iterator[Zero]:
        """Yield the zero between two times, unless the function breaks off between them."""
        known, level = dict([first, last]), (before + after) * self.band

        def height(t: float) -> float:
            if math.isnan(value := known[t] if t in known else self.function(t)):
                raise Undefined
            return value - level

        close = RESOLUTION * self.span.length_at(first[0])
        try:
            t = brentq(height, first[0], last[0], xtol=close, maxiter=200, disp=False)
        except Undefined:
            return
        yield Zero(t, before, after)
