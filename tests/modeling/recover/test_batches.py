"""Batches of matrices keep their attributes, from the compile to a saved file."""

import io

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv

from ...checks import assert_close

G, H = np.random.default_rng(0).standard_normal((2, 2, 3, 3))
# Each attribute, with a value that has it.
BATCHES = {
    "diag": (True, G * np.eye(3)),
    "symmetric": (True, G + G.mT),
    "PSD": (True, G @ G.mT),
    "NSD": (True, -G @ G.mT),
    "hermitian": (True, G + G.mT + 1j * (H - H.mT)),
    "sparsity": (np.nonzero(H > 0), G * (H > 0)),
}


@pytest.mark.filterwarnings("ignore:.*(sparse CVXPY|dimension greater than 2)")
@pytest.mark.parametrize("name", BATCHES)
def test_a_batch_with_an_attribute(name):
    setting, value = BATCHES[name]
    t, X = cp.Parameter(value=1.5), cp.Variable(value.shape, name="X", **{name: setting})
    P = cp.Parameter(value.shape, **{name: setting})
    P.save_value(value)  # CVXPY's setter cannot check a diagonal or semidefinite batch
    problem = cp.Problem(cp.Minimize(0), [t * P == X])
    problem.solve(method="tv")
    assert problem.solver_stats.solver_name == "CVXPY_TV"
    assert_close(X.value, 1.5 * value)
    path = tv.track(problem, t, (1, 2), t_eval=[1, 2])
    path(2).assign()
    assert_close(X.value, 2 * value)
    path.save(file := io.BytesIO())
    for found in (path[X], tv.load(io.BytesIO(file.getvalue()))["X"]):
        assert_close(found, np.array([value, 2 * value]))
