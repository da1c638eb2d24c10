"""The rational form of a series, against functions whose poles are known."""

import numpy as np
import pytest
from scipy.special import binom, factorial

from cvxpy_tv.tracking.methods import pade

ORDERS = np.arange(21)


def evaluated(series, q, steps):
    powers = pade.powers(steps, len(series))
    return powers @ pade.numerator(series, q) / (powers[:, : len(q)] @ q)[:, None]


@pytest.mark.parametrize("length", [1, 3, 100])
def test_a_pole_behind_the_origin_no_longer_limits_the_step(length):
    """1 / (1 + 10τ) has a series that diverges from τ = 0.1 on."""
    residues = np.random.default_rng(length).uniform(0.5, 1, length)
    series = np.outer((-10.0) ** ORDERS, residues)
    q, step = pade.longest_step(series, np.ones(length), 1e-10, 1.0)
    steps = np.linspace(0, step, 9)
    assert step > 0.1
    np.testing.assert_allclose(
        evaluated(series, q, steps), np.outer(1 / (1 + 10 * steps), residues), atol=1e-9
    )


def test_the_step_stops_short_of_a_branch_point_ahead():
    series = (binom(0.5, ORDERS) * (-2.0) ** ORDERS)[:, None]
    q, step = pade.longest_step(series, np.ones(1), 1e-10, 1.0)
    steps = np.linspace(0, 0.9 * step, 9)  # the step is an estimate, from which `Series` retreats
    assert 0.25 < step < 0.5
    np.testing.assert_allclose(evaluated(series, q, steps)[:, 0], np.sqrt(1 - 2 * steps), atol=1e-8)


def test_a_series_that_reaches_the_limit_stays_a_polynomial():
    series = 1 / factorial(ORDERS)[:, None]
    q, step = pade.longest_step(series, np.ones(1), 1e-10, 1.0)
    assert (q.tolist(), step) == ([1.0], 1.0)


def test_the_numerator_is_the_truncated_product():
    series, q = np.random.default_rng(0).standard_normal((6, 2)), np.array([1.0, -2, 3])
    expected = [np.convolve(column, q)[:6] for column in series.T]
    np.testing.assert_allclose(pade.numerator(series, q).T, expected)
