"""Models as their users write them, against Clarabel and the KKT conditions."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

from ..checks import assert_close, assert_kkt, reference, track
from ..models import menagerie, zoo

# Clarabel is wrong on the first in the fourth digit, and the second has no dual solution.
SPECIAL = {"mixed_unit_covariance", "bisection"}
MODELS = {
    name: build for name, build in {**zoo.MODELS, **menagerie.MODELS}.items() if name not in SPECIAL
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.usefixtures("warm_starts_only")
def test_model(name):
    model = MODELS[name]()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", category=UserWarning)
        path = track(model)
    assert set(path.status) == {cp.OPTIMAL}
    assert path.stats.ipm_solves <= 10
    assert_close(path.value[::50], [reference(model, s) for s in path.t[::50]])
    point = path(np.interp(0.377, (0, 1), model.span))
    point.assign()
    assert_close(model.problem.value, point.value, 1e-7)
    assert_kkt(model.problem)


def test_mixed_units_give_the_values_of_even_ones():
    rng, t, X = np.random.default_rng(0), cp.Parameter(), cp.Variable((6, 6), PSD=True)
    C, D = menagerie.symmetric(rng, 6), menagerie.symmetric(rng, 6)
    even = zoo.Model(
        cp.Problem(cp.Minimize(cp.trace((C + t * D) @ X)), [cp.diag(X) == 1]), t, (0, 1)
    )
    path = track(menagerie.MODELS["mixed_unit_covariance"](0))
    assert set(path.status) == {cp.OPTIMAL} and path.stats.ipm_solves == 1
    assert_close(path.value[::25], [reference(even, s) for s in path.t[::25]], 1e-7)


def test_without_a_slater_point_values_agree_with_the_reduced_problem():
    rng, t, Y = np.random.default_rng(0), cp.Parameter(), cp.Variable((9, 9), PSD=True)
    W, D = abs(menagerie.symmetric(rng, 10)), abs(menagerie.symmetric(rng, 10))
    basis = np.linalg.svd(np.ones((10, 1)))[0][:, 1:]
    X = basis @ Y @ basis.T
    reduced = zoo.Model(
        cp.Problem(cp.Maximize(cp.trace((W + t * D) @ X)), [cp.diag(X) == 1]), t, (0, 1)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = track(menagerie.MODELS["bisection"](0), 6)
    errors = abs(path.value / [reference(reduced, s) for s in path.t] - 1)
    assert (errors <= np.where(path.status == cp.OPTIMAL, 1e-7, 1e-4)).all()
