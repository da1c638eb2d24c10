"""A problem that cannot fit in memory is refused before it is compiled."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv
from cvxpy_tv.modeling import validation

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
