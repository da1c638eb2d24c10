"""Extracted coefficients against CVXPY's own evaluation of the same expression."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxpy_tv.modeling.compile import affine
from cvxpy_tv.modeling.compile.extractor import Extractor, selecting
from cvxpy_tv.modeling.compile.terms import new_terms
from cvxpy_tv.modeling.compile.variables import Columns
from cvxpy_tv.modeling.expressions import dense_value

rng = np.random.default_rng(0)
t = cp.Parameter()
A, B, v = rng.standard_normal((3, 3)), rng.standard_normal((3, 3)), rng.standard_normal(3)
K, wide = A + 1j * B, rng.standard_normal((5, 5))
held = cp.Parameter((3, 3), value=B)
moving, sparse = A + t * B, sp.csr_array(np.triu(A))
call = cp.CallbackParam(lambda: np.sin(t.value * A), (3, 3))
big = cp.CallbackParam(lambda: np.cos(t.value * wide), (5, 5))
X, x, S = cp.Variable((3, 3)), cp.Variable(3), cp.Variable((3, 3), symmetric=True)
H, Z = cp.Variable((4, 4), hermitian=True), cp.Variable((3, 3), complex=True)
D, T, i = cp.Variable((3, 3), diag=True), cp.Variable((2, 3, 3)), cp.Variable(3, imag=True)

EXPRESSIONS = """
X[1:, ::-1] + X.T[:2] - 3
X[[0, 2], [1, 1]] + x[np.array([True, False, True])]
cp.reshape(X, (9,), order="F") - cp.vec(S, order="C")
cp.bmat([[X, A], [S, t * X.T]])
cp.concatenate([T, T[:1]], axis=0)
cp.stack([x, v * t, 2 * x], axis=1)
cp.diag(x, 1)[:3, :3] + cp.diag(cp.diag(X)) + D
cp.vec(cp.upper_tri(X), order="F") + cp.diag(S, -2)
cp.sum(T, axis=(0, 2)) + cp.sum(X, axis=0) + cp.sum(X, axis=-1, keepdims=True).T
cp.cumsum(X, axis=1) + cp.diff(cp.vstack([X, x]), axis=0)
cp.trace(X + S) + cp.trace(moving @ X) + cp.trace(A @ X @ moving)
v @ X @ v + x @ v + moving @ x + x @ moving
sparse @ X + cp.multiply(sparse, S)
T @ A + moving @ T + cp.transpose(T, (0, 2, 1))
cp.multiply(v, X) + cp.multiply(v[:, None], x) + cp.broadcast_to(x, (3, 3))
t**2 * X + t * (t * S) + cp.exp(t) * D + cp.abs(t) * A + t**3 * held
X / (1 + t) + A / (2 + t**2) + S / (3 + moving)
moving.T @ S @ moving + call.T @ S @ call + held @ X @ held
cp.kron(moving, X) + cp.kron(t * S, call) + cp.kron(np.eye(3), t * X)
cp.convolve(t * v, x) + cp.convolve(v, x)
(big @ big)[:3, :3] @ X + cp.multiply(call, call) @ x
cp.power(moving, 2) @ x + cp.maximum(moving, 0) @ x + cp.norm(moving, "fro") * x
K @ Z @ K.conj().T + Z.H + cp.conj(t * K @ S) + cp.diag(i)
cp.real(K @ Z) + cp.imag((K + t * A) @ Z) + 1j * cp.imag(cp.conj(Z))
cp.partial_trace(H, (2, 2), 0) + cp.partial_transpose(H, (2, 2), 1)[1:3, :2]
cp.psd_wrap(S) @ v / (1j + t) + cp.outer(x, v) @ v
cp.einsum("ij,j->i", A, x) + cp.mean(X, axis=0)
"""


def assert_extracts(expr):
    terms, columns = new_terms(cp.Problem(cp.Minimize(0), [expr == 0]), t), Columns()
    extractor, every = Extractor(terms, columns, expand=None), np.arange(expr.size)
    real, imaginary = (extractor.rows(expr, selecting(every, value)) for value in (1.0, -1j))
    for variable in expr.variables():
        columns.of(variable)
    point = np.concatenate(([1.0], rng.standard_normal(columns.count - 1)))[None]
    for variable in expr.variables():
        variable.save_value(columns.value(variable, point)[0])
    theta, t.value = terms(np.array([-0.7])), -0.7
    found = real.apply(theta, point, expr.size) + 1j * imaginary.apply(theta, point, expr.size)
    np.testing.assert_allclose(found[0], dense_value(expr.value).ravel(), atol=1e-11)


@pytest.mark.parametrize("source", EXPRESSIONS.strip().splitlines())
def test_expression(source):
    assert_extracts(eval(source))


def test_large_products_are_contracted(monkeypatch):
    monkeypatch.setattr(affine, "LISTED_PRODUCTS", 0)
    assert_extracts(cp.diag(K @ (moving.T @ Z @ call) @ K.conj().T))


def test_a_matrix_parameter_takes_as_many_coefficients_as_it_has_entries():
    n = 120
    C, Y = cp.CallbackParam(lambda: np.ones((n, n)), (n, n)), cp.Variable((n, n))
    extractor = Extractor(new_terms(cp.Problem(cp.Minimize(0)), t), Columns(), expand=None)
    for expr in (cp.trace(C @ Y), cp.sum(cp.multiply(C, Y)), cp.trace(C @ Y + 0 * Y)):
        assert len(extractor.rows(expr, selecting(np.zeros(1, int)))) == n * n
