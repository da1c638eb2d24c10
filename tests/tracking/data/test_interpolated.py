"""The series of the data, against the functions that they come from."""

from types import SimpleNamespace

import numpy as np
import pytest

from cvxpy_tv.tracking.data.interpolated import InterpolatedCurve


class OneSource:
    """The terms 1, t, f(t) and t·f(t)."""

    count, origin = 4, 0.0
    sources = [SimpleNamespace(start=2, size=1)]
    products = [(np.array([3]), np.array([1]), np.array([2]))]

    def __init__(self, f, knots=()):
        self.f, self.knots, self.rough = f, np.array(knots, float), []

    def leaves(self, times):
        return np.column_stack((times**0, times, self.f(times), 0 * times))

    def __call__(self, times):
        return np.column_stack((times**0, times, self.f(times), times * self.f(times)))


def assert_true_on_its_step(series, terms):
    times = np.linspace(series.origin, series.end, 33)
    np.testing.assert_allclose(series(times), terms(times), atol=2e-9)


@pytest.mark.parametrize("end", [0.8, -0.2])
def test_a_smooth_source_and_its_product(end):
    series = InterpolatedCurve(terms := OneSource(np.exp)).expand(0.3, end, 20)
    assert series.end == end and not series.ends_at_kink
    assert_true_on_its_step(series, terms)


def test_a_fast_source_shortens_the_step():
    series = InterpolatedCurve(terms := OneSource(lambda s: np.sin(40 * s))).expand(0, 1, 20)
    assert 0.01 < series.end < 0.2
    assert_true_on_its_step(series, terms)


@pytest.mark.parametrize(("origin", "end"), [(0, 1), (1, 0)])
def test_a_kink_ends_the_step(origin, end):
    series = InterpolatedCurve(OneSource(lambda s: abs(s - 0.37))).expand(origin, end, 20)
    assert series.end == pytest.approx(0.37, abs=1e-9)
    assert series.ends_at_kink and not series.ends_at_knot


@pytest.mark.parametrize(("end", "knot"), [(1, 0.7), (0, 0.2)])
def test_the_next_knot_ends_the_step(end, knot):
    series = InterpolatedCurve(OneSource(np.exp, [0.2, 0.5, 0.7])).expand(0.5, end, 20)
    assert series.end == knot and series.ends_at_knot


def test_noise_has_no_series():
    assert InterpolatedCurve(OneSource(lambda s: np.sin(1e15 * s))).expand(0.1, 1, 20) is None
