"""Short ways to ask for one point of a path."""

import pytest

import cvxpy_tv as tv

from ..checks import clarabel


def point_at(problem, t, s=0.7, span=(0, 1)):
    return tv.track(problem, t, span, t_eval=[s])(s)


def assert_agrees(problem, t, s=0.7):
    """The tracked value at s is the one that CVXPY finds with Clarabel."""
    point = point_at(problem, t, s)
    t.value = s
    assert point.status == "optimal"
    assert point.value == pytest.approx(clarabel(problem), rel=1e-6, abs=1e-6)
