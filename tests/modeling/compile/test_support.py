"""The support of an expression is where its value is nonzero for generic variables."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxpy_tv.modeling.compile.extractor import Extractor
from cvxpy_tv.modeling.compile.terms import new_terms
from cvxpy_tv.modeling.compile.variables import Columns
from cvxpy_tv.modeling.expressions import dense_value

n, rng = 12, np.random.default_rng(0)
A, B = (np.where(rng.random((n, n)) < 0.08, 1 + rng.random((n, n)), 0) for _ in range(2))
t = cp.Parameter(value=0.7)
X, x = (cp.Variable(shape, value=1 + rng.random(shape)) for shape in ((n, n), n))
corner = np.eye(n)[:, :2]
EXPRESSIONS = [
    t * A + B - cp.diag(x, 0),
    cp.multiply(sp.csr_array(A), X).T / (1 + t) + 0,
    cp.multiply(A + B, cp.multiply(X, B)),
    A.T @ cp.diag(x) @ B,
    cp.real(1j * cp.conj(1j * cp.diag(x[2:], -2))),
    corner @ X[:2],
    X[:, :2] @ corner.T,
    cp.kron(A[:6, :8], X[:2, :3]),
    cp.kron(X[:2, :3], A),
    cp.bmat([[cp.diag(x), X[:, :1]], [np.zeros((1, n)), x[:1]]]),
    cp.reshape(t * A, (8, 18), order="F")[1:, ::2],
]


@pytest.mark.parametrize("expr", EXPRESSIONS, ids=range(len(EXPRESSIONS)))
def test_support(expr):
    extractor = Extractor(new_terms(cp.Problem(cp.Minimize(0)), t), Columns(), expand=None)
    assert extractor.support(expr).tolist() == np.flatnonzero(dense_value(expr.value)).tolist()
    assert extractor.support(expr + 1) is None
