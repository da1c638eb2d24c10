"""Random expressions against the values that CVXPY computes for them."""

import pytest

import cvxpy_tv as tv
from cvxpy_tv.modeling import evaluation, sparse_values
from cvxpy_tv.modeling.compile import affine, extractor

from ...models.random_expressions import pinned_problem

pytestmark = pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")


@pytest.mark.parametrize("seed", range(100))
def test_tracked(seed):
    problem, t, expected = pinned_problem(seed)
    path = tv.track(problem, t, (t.value - 0.1, t.value), t_eval=[t.value])
    assert path.value[0] == pytest.approx(expected, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("seed", range(200, 260))
def test_by_the_rules_for_large_arrays(seed, monkeypatch):
    for module in (affine, extractor):
        monkeypatch.setattr(module, "SMALL_ARRAY", -(10**9))
    for module in (evaluation, sparse_values):
        monkeypatch.setattr(module, "SMALL_ARRAY", 3)
    test_tracked(seed)


@pytest.mark.parametrize("seed", range(100, 200))
def test_solved(seed):
    problem, _, expected = pinned_problem(seed)
    assert problem.solve(method="tv") == pytest.approx(expected, rel=1e-6, abs=1e-6)
