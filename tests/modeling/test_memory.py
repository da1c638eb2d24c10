"""A problem that cannot fit in memory is refused before it is compiled."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import qdldl
import scipy.sparse as sp

import cvxpy_tv as tv
from cvxpy_tv.conic.cones.sparse import elimination
from cvxpy_tv.modeling import model, validation

n = 30_000
TOO_LARGE = {
    "variable": lambda: (cp.trace(X := cp.Variable((n, n), PSD=True)), [X >= 1]),
    "rows": lambda: (0, [cp.Variable((n, 1)) >= cp.Variable((1, n))]),
    "matrix inequality": lambda: (0, [cp.diag(cp.Variable(n)) >> 1]),
    "cones of an atom": lambda: (cp.normNuc(cp.Variable((n, 1))), []),
    "coefficients": lambda: (0, [cp.sum(x := cp.Variable(n)) >= x]),
    "running sum": lambda: (0, [cp.cumsum(cp.Variable(n)) >= 0]),
    "convolution": lambda: (0, [cp.convolve(np.ones(n), cp.Variable(n)) >= 0]),
}


@pytest.mark.parametrize("what", TOO_LARGE)
def test_too_large_is_refused_before_allocating(what, monkeypatch):
    monkeypatch.setattr(validation, "available_memory", lambda: 2**33)
    t = cp.Parameter()
    cost, constraints = TOO_LARGE[what]()
    tracemalloc.start()
    try:
        with pytest.raises(cp.error.SolverError, match="GiB"):
            tv.track(cp.Problem(cp.Minimize(cost + t), constraints), t, (0, 1))
        assert tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("order", "is_dense", "memory"),
    [(1000, True, 2**28), (1500, False, 2**28), (20_000, False, 2**31)],
)
def test_a_matrix_that_fills_is_refused_before_it_is_factored(order, is_dense, memory, monkeypatch):
    for module in (validation, elimination):
        monkeypatch.setattr(module, "available_memory", lambda: memory)
    if order > 10_000:
        monkeypatch.delattr(qdldl, "Solver")
    t, X = cp.Parameter(), cp.Variable((order, order), PSD=True)
    edges = np.random.default_rng(0).integers(order, size=(2, 5 * order))
    W = sp.csr_array((np.ones(5 * order), edges), X.shape)
    cost = cp.sum(X) if is_dense else cp.trace((W + W.T) @ X)
    with pytest.raises(cp.error.SolverError, match=r"needs about [\d,.]+ GiB"):
        tv.track(cp.Problem(cp.Minimize(cost), [cp.trace(X) == 1 + t]), t, (0, 1))


def test_an_allocation_that_fails_in_the_compile_is_a_refusal(monkeypatch):
    monkeypatch.setattr(model, "Presolve", lambda *_: np.empty(2**60, np.uint8))
    t, x = cp.Parameter(), cp.Variable()
    with pytest.raises(cp.error.SolverError, match=r"more than the [\d,.]+ GiB"):
        tv.track(cp.Problem(cp.Minimize(x), [x >= t]), t, (0, 1))
