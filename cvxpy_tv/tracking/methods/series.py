"""The default method: one factorization gives a whole power series of the solution."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.tracking.corrector.state import State
from cvxpy_tv.tracking.data.curve import DataSeries
from cvxpy_tv.tracking.parametric import ParametricProblem

from . import pade
from .base import Method, Segment, Stepper

# Orders beyond this lengthen the step by less than they cost.
ORDER = 20
# The error that the last terms of a series may indicate, as a fraction of the tolerance.
TRUNCATION = 0.01
# The largest residual with which a step is accepted, as a fraction of the tolerance.
ACCEPTED = 0.2
# A looser tolerance than this buys almost no length, so steps keep to it.
LOOSEST_ACCURACY = 1e-8
# Fractions of the foreseen step, of which the longest accurate one is taken.
RETREATS = np.array([1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 1e-2, 1e-3])
# Those fractions are checked in batches of about this many entries of Z.
CHECKED_ENTRIES = 5000
# A series looks this many recent steps ahead, and stops early if fewer orders get there.
HORIZON = 8.0
# After a short step, the length of a recent step falls by at most this factor.
STRIDE_DECAY = 0.6
# At this fraction of a step from a spurious pole, its residue is rounding and the curvature is too.
ASIDE = 3e-4
# In factorizations: the effort of an order, and that of the rest of a step with its crossing.
ORDER_EFFORT, STEP_EFFORT = 0.12, 1.5


@dataclass(frozen=True)
class Series(Method):
    """The method that follows the factorization by rational power series.

    A step costs one factorization. A requested time costs an evaluation and a certificate.
    It has no parameters, and raises nothing.

    Returns
    -------
    Series
        A value for the `method` argument of `track`, `track_many`, `Tracker` and `compare`.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, x = cp.Parameter(), cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(x), [x >= t**2])
    >>> tv.track(problem, t, (1, 2), method=tv.Series()).stats.ipm_solves
    1
    """

    def _stepper(self, parametric: ParametricProblem) -> Stepper:
        return SeriesStepper(parametric)


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesSegment(Segment):
    """A segment whose point at origin + τ·width is numerator(τ) / denominator(τ).

    `reach` is the length over which that is accurate, whatever a crossing cuts off the segment.
    `data` is the series of θ, which is kept until the search for a crossing is over.
    """

    has_dense_output = True

    numerator: Array
    denominator: Array
    width: float
    reach: float
    data: DataSeries | None

    def points(self, parametric: ParametricProblem, times: Array) -> Array:
        powers = self._powers(times)
        return powers / self._denominators(powers)[:, None] @ self.numerator

    def forecast(self, parametric: ParametricProblem, times: Array) -> tuple[Array, Array]:
        assert self.data is not None
        return self.data(times), self.points(parametric, times)

    def guess(self, parametric: ParametricProblem, t: float) -> Array:
        return self.points(parametric, self._clear_of_poles(t)).mean(axis=0)

    def without_forecast(self) -> Self:
        return replace(self, data=None)

    def velocity(self, t: float) -> tuple[Array, Array]:
        """Return the point at t, and its derivative."""
        point, velocity = np.mean([self._velocity(s) for s in self._clear_of_poles(t)], axis=0)
        return point, velocity

    def _powers(self, times: Array) -> Array:
        return pade.powers((times - self.origin) / self.width, len(self.numerator))

    def _denominators(self, powers: Array) -> Array:
        return powers[..., : len(self.denominator)] @ self.denominator

    def _clear_of_poles(self, t: float) -> Array:
        """Return t; or two times beside it, if a pole and a zero cancel there.

        That happens where the path runs smoothly through a time whose optimum is not unique.
        """
        times = t + ASIDE * (self.end - self.origin) * np.array([0.0, -1.0, 1.0])
        sizes = np.abs(self._denominators(self._powers(times)))
        return times[1:] if sizes[0] < sizes[1:].max() / 4 else times[:1]

    def _velocity(self, t: float) -> tuple[Array, Array]:
        powers = self._powers(np.array([t]))[0]
        slopes = np.concatenate(([0.0], powers[:-1] * np.arange(1, len(powers)))) / self.width
        value, slope = self._denominators(powers), self._denominators(slopes)
        point = powers @ self.numerator / value
        return point, (slopes - powers * slope / value) @ self.numerator / value


class SeriesStepper(Stepper):
    """The stepper of `Series`. It scales each series to a few times the recent step length."""

    def __init__(self, parametric: ParametricProblem) -> None:
        super().__init__(parametric)
        self.accuracy = min(parametric.tol, LOOSEST_ACCURACY)
        self.forget()

    def forget(self) -> None:
        self._last_step: float | None = None
        self._stride = np.inf

    def note_cut(self, segment: Segment) -> None:
        if self._last_step is not None:
            self._last_step = abs(segment.end - segment.origin)

    def extend(self, state: State, end: float) -> Segment | None:
        self._update_stride()
        horizon, segment = self._horizon(state.t, end), None
        if horizon != state.t and (data := self.parametric.curve.expand(state.t, horizon, ORDER)):
            with np.errstate(all="ignore"):
                segment = self._step(state, data)
        if segment is None:
            self.forget()
        else:
            self._last_step = segment.length
        return segment

    def _update_stride(self) -> None:
        if self._last_step:
            earlier = 0.0 if np.isinf(self._stride) else STRIDE_DECAY * self._stride
            self._stride = max(self._last_step, earlier)

    def _horizon(self, t: float, end: float) -> float:
        if abs(end - t) <= HORIZON * self._stride:
            return end
        return t + np.sign(end - t) * HORIZON * self._stride

    def _step(self, state: State, data: DataSeries) -> SeriesSegment | None:
        weights = state.partition.weights(state.point)
        error = TRUNCATION * self.accuracy
        series = self._series(state, data, weights, error)
        if not np.isfinite(series).all():
            self.record(state.t, data.end, np.inf)
            return None
        denominator, foreseen = np.ones(1), 1.0
        if len(series) > ORDER:
            denominator, foreseen = pade.longest_step(series, weights, error, 1.0)
        whole = SeriesSegment(
            form=state.form,
            partition=state.partition,
            origin=state.t,
            start=state.t,
            end=data.end,
            jumped=state.jumped,
            ends_on_schedule=data.ends_at_knot,
            ends_at_kink=data.ends_at_kink,
            numerator=pade.numerator(series, denominator),
            denominator=denominator,
            width=data.width,
            reach=data.width,
            data=data,
        )
        fraction, residual = self._accurate_fraction(whole, foreseen)
        whole = replace(whole, residual=residual)
        if fraction == 1:
            return whole
        end = float(state.t + fraction * data.width)
        if end == state.t:
            return None
        return replace(whole.cut_at(end), was_shortened=True, reach=data.width * fraction)

    def _series(self, state: State, data: DataSeries, weights: Array, error: float) -> Array:
        """Compute the point's coefficients, up to `ORDER` or until they are negligible."""
        assert state.linearization is not None
        data_orders = len(data.coefficients)
        # Data such as t³ leave orders empty that are followed by full ones.
        enough = max(2, min(data_orders - 1, 4))
        series, negligible = [state.point], 0
        expanded = self.parametric.form.data(data.coefficients)
        for coefficient in state.linearization.orders(expanded, ORDER):
            series.append(coefficient)
            negligible = negligible + 1 if largest(coefficient * weights) < error else 0
            if negligible >= enough and len(series) >= data_orders:
                break
        self.parametric.work.effort += (
            STEP_EFFORT + len(series) * ORDER_EFFORT
        ) * self.parametric.form.effort
        return np.array(series)

    def _accurate_fraction(self, whole: SeriesSegment, foreseen: float) -> tuple[float, float]:
        """Return the longest accurate fraction up to the foreseen one, or 0, and its residual."""
        affordable = CHECKED_ENTRIES // self.parametric.form.cones.size
        at_once = max(1, min(len(RETREATS) // 2, affordable))
        for first in range(0, len(RETREATS), at_once):
            tried = foreseen * RETREATS[first : first + at_once]
            times = np.where(tried == 1, whole.end, whole.origin + tried * whole.width)
            residuals = whole.residuals(*whole.forecast(self.parametric, times))
            # A fraction counts only if the shorter ones in its batch are accurate too.
            worst = np.maximum.accumulate(residuals[::-1])[::-1]
            for fraction, end, residual in zip(tried, times, worst, strict=True):
                if residual <= ACCEPTED * self.accuracy:
                    return fraction, residual
                self.record(whole.origin, end, residual)
        return 0.0, np.inf
