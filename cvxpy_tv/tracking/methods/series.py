"""The default method: one factorization gives a whole power series of the solution."""

from dataclasses import dataclass

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.conic.certificate import Residuals
from cvxpy_tv.tracking.corrector.newton import State
from cvxpy_tv.tracking.data.curve import DataSeries
from cvxpy_tv.tracking.parametric import ParametricProblem

from . import pade
from .base import Method, Segment, Stepper

ORDER = 20
# Fractions of the tolerance: the error that the last terms may indicate, and the largest residual
# with which a step is accepted. A looser tolerance than the default buys almost no length.
TRUNCATION, ACCEPTED, LOOSEST_ACCURACY = 0.01, 0.2, 1e-8
# Fractions of the foreseen step, of which the longest accurate one is taken. They are checked in
# batches of about this many entries of Z.
RETREATS = np.array([1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 1e-2, 1e-3])
CHECKED_ENTRIES = 5000
# A series looks this many recent steps ahead, and stops early if fewer orders get there.
HORIZON = 8.0
# At this fraction of a step from a spurious pole, its residue is rounding and the curvature is too.
ASIDE = 3e-4


@dataclass(frozen=True)
class Series(Method):
    """Follow the factorization by rational power series; the default method.

    A step costs one factorization. Requested times cost an evaluation and a certificate.
    """

    def _stepper(self, parametric: ParametricProblem) -> Stepper:
        return SeriesStepper(parametric)


class SeriesSegment(Segment):
    """The point at origin + τ·width is numerator(τ) / denominator(τ)."""

    dense = True

    def __init__(self, state: State, data: DataSeries, series: Array, denominator: Array) -> None:
        super().__init__(state, data.end)
        self.data: DataSeries | None = data
        self.width, self.denominator = data.width, denominator
        self.reach = data.width  # the accurate step, whatever a crossing cuts off it
        self.numerator = pade.numerator(series, denominator)

    def _powers(self, times: Array) -> Array:
        return pade.powers((times - self.origin) / self.width, len(self.numerator))

    def points(self, parametric: ParametricProblem, times: Array) -> Array:
        powers = self._powers(times)
        return (
            powers
            / (powers[:, : len(self.denominator)] @ self.denominator)[:, None]
            @ self.numerator
        )

    def guess(self, parametric: ParametricProblem, t: float) -> Array:
        return self.points(parametric, self._around(t)).mean(axis=0)

    def _around(self, t: float) -> Array:
        """t; or two times beside it, if a pole and a zero cancel there. That happens where the
        path runs smoothly through a time whose optimum is not unique."""
        times = t + ASIDE * (self.end - self.origin) * np.array([0.0, -1.0, 1.0])
        q = np.abs(self._powers(times)[:, : len(self.denominator)] @ self.denominator)
        return times[1:] if q[0] < q[1:].max() / 4 else times[:1]

    def velocity(self, t: float) -> tuple[Array, Array]:
        """The point at t, and its derivative."""
        point, velocity = np.mean([self._velocity(s) for s in self._around(t)], axis=0)
        return point, velocity

    def _velocity(self, t: float) -> tuple[Array, Array]:
        powers, q = self._powers(np.array([t]))[0], self.denominator
        slopes = np.concatenate(([0.0], powers[:-1] * np.arange(1, len(powers)))) / self.width
        value, slope = powers[: len(q)] @ q, slopes[: len(q)] @ q
        return powers @ self.numerator / value, (
            slopes - powers * slope / value
        ) @ self.numerator / value

    def forecast(self, parametric: ParametricProblem, times: Array) -> tuple[Array, Array]:
        assert self.data is not None
        return self.data(times), self.points(parametric, times)

    def accept(self) -> None:
        self.data = None


class SeriesStepper(Stepper):
    def __init__(self, parametric: ParametricProblem) -> None:
        super().__init__(parametric)
        self.accuracy = min(parametric.tol, LOOSEST_ACCURACY)
        self.forget()

    def forget(self) -> None:
        self.last: SeriesSegment | None = None
        self.stride = np.inf

    def _horizon(self, t: float, end: float) -> float:
        if self.last and (taken := abs(self.last.end - self.last.origin)):
            self.stride = taken if np.isinf(self.stride) else max(taken, 0.6 * self.stride)
        return (
            end
            if abs(end - t) <= HORIZON * self.stride
            else t + np.sign(end - t) * HORIZON * self.stride
        )

    def extend(self, state: State, end: float) -> Segment | None:
        horizon = self._horizon(state.t, end)
        data = self.parametric.curve.expand(state.t, horizon, ORDER) if horizon != state.t else None
        self.last = None
        if data is not None:
            with np.errstate(all="ignore"):
                self.last = self._step(state, data)
        if self.last is None:
            self.stride = np.inf
        return self.last

    def _step(self, state: State, data: DataSeries) -> SeriesSegment | None:
        weights, error = 1 / (1 + np.abs(state.point)), TRUNCATION * self.accuracy
        series = self._series(state, data, weights, error)
        if not np.isfinite(series).all():
            return None
        denominator, step = np.ones(1), 1.0
        if len(series) > ORDER:
            denominator, step = pade.longest_step(series, weights, error, 1.0)
        segment = SeriesSegment(state, data, series, denominator)
        at_once = max(
            1, min(len(RETREATS) // 2, CHECKED_ENTRIES // self.parametric.form.cones.size)
        )
        for first in range(0, len(RETREATS), at_once):
            tried = step * RETREATS[first : first + at_once]
            times = np.where(tried == 1, data.end, state.t + tried * data.width)
            holds = np.logical_and.accumulate(self._is_accurate(segment, times)[::-1])[::-1]
            if holds.any():
                chosen = holds.argmax()
                segment.end, segment.was_shortened = float(times[chosen]), tried[chosen] < 1
                segment.reach *= tried[chosen]
                if tried[chosen] == 1:
                    segment.ends_on_schedule, segment.ends_at_kink = data.knot, data.ends_at_kink
                return segment if segment.end != state.t else None
            self.parametric.work.rejected += 1
        return None

    def _series(self, state: State, data: DataSeries, weights: Array, error: float) -> Array:
        assert state.linearization is not None
        series, negligible = [state.point], 0
        for coefficient in state.linearization.orders(
            self.parametric.form.data(data.coefficients), ORDER
        ):
            series.append(coefficient)
            negligible = negligible + 1 if largest(coefficient * weights) < error else 0
            # Data such as t³ leave orders empty that are followed by full ones.
            if negligible >= max(2, min(len(data.coefficients) - 1, 4)) and len(series) >= len(
                data.coefficients
            ):
                break
        return np.array(series)

    def _is_accurate(self, segment: SeriesSegment, times: Array) -> Array:
        form = self.parametric.form
        theta, points = segment.forecast(self.parametric, times)
        errors = Residuals(form, theta, segment.partition, points)
        return errors.equations() <= ACCEPTED * self.accuracy
