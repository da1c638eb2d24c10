"""Problems built to break each assumption. Where one failure entails another, both are listed."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv

from ...checks import assert_close, track
from ...models import classics, zoo

t, X = cp.Parameter(), cp.Variable((3, 3), PSD=True)
UNIT = cp.trace(X) == 1
CASES = [
    ([1, 2, 3], [UNIT], set()),
    ([1, 2, 3], [UNIT, 2 * cp.trace(X) == 2], {"surjectivity"}),
    ([1, 2, 3], [X[0, 0] == 1, X[0, 1] == 0, X[0, 0] + X[0, 1] == 1], {"surjectivity"}),
    ([1, 2, 3], [UNIT, X[2, 2] == 0], {"primal feasibility", "primal nondegeneracy"}),
    ([1, 2, 0], [X[0, 0] == 1], {"dual feasibility", "dual nondegeneracy"}),
    ([1, 1, 3], [UNIT], {"dual nondegeneracy"}),
    ([1, 2, 3], [X[0, 0] == 1, X[1, 1] == X[2, 2]], {"primal nondegeneracy"}),
]


def failures(report):
    return {condition.name for condition in report.conditions if not condition.holds}


@pytest.mark.parametrize(("diagonal", "constraints", "broken"), CASES)
def test_each_assumption(diagonal, constraints, broken):
    problem = cp.Problem(cp.Minimize(t * cp.trace(np.diag(diagonal) @ X)), constraints)
    report = tv.track(problem, t, (1, 2), t_eval=[1.5])(1.5).regularity()
    assert failures(report) == broken and report.holds() == (not broken)
    assert all((c.meaning in repr(report)) != c.holds for c in report.conditions)


def test_strict_complementarity_alone_fails_at_a_rank_change():
    path = track(classics.cayley())
    report = path(2).regularity()
    assert failures(report) == {"strict complementarity"}
    assert [report.holds(name) for name in ("A1", "A2", "A3")] == [True, True, False]
    assert failures(path(0).regularity()) == {"dual nondegeneracy"}


def test_rank_and_step_bound():
    s = 1.0
    report = track(classics.cayley())(s).regularity()
    lowest = np.linalg.eigvalsh(
        [[1, -s / 2, -s / 2], [-s / 2, 1, s**2 / 2 - 1], [-s / 2, s**2 / 2 - 1, 1]]
    )[1]
    speed = np.sqrt(1 + 2 * s**2)
    assert (report.rank, report.rank_bound) == (2, 2) and report.holds()
    assert_close(report.step_bound, 2 * lowest / (speed * (np.sqrt(6) + np.sqrt(2))))


@pytest.mark.parametrize(
    ("name", "s", "broken"),
    [
        ("downlink_beamforming", 2, set()),
        ("nearest_correlation", 0.5, set()),
        ("economic_dispatch_lp", 4, set()),
        ("rotation_synchronisation", 1, set()),
        ("phaselift", 0.5, {"primal feasibility", "primal nondegeneracy"}),
    ],
)
def test_other_cones(name, s, broken):
    assert failures(track(zoo.MODELS[name](), 2)(s).regularity()) == broken
