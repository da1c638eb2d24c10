"""Nothing forms the n² entries of a huge sparse block."""

import tracemalloc
from contextlib import contextmanager

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxpy_tv as tv
from cvxpy_tv.modeling import validation
from cvxpy_tv.modeling.compile import affine
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.recover.residual import audited

n = 5000


CHILDREN = np.arange(1, n)
PARENTS = (CHILDREN - 1) // 5
PHASES = np.exp(1j * np.arange(n) ** 2)


def on_a_tree(weights):
    agreeing = weights * PHASES[PARENTS] * PHASES[CHILDREN].conj()
    half = sp.csr_array((agreeing, (PARENTS, CHILDREN)), shape=(n, n))
    return half + half.conj().T


# The optimum of max Re trace((C0 + t·C1)·X) with a unit diagonal is PHASES·PHASESᴴ.
C0, C1 = on_a_tree(1.0), on_a_tree(np.linspace(1, 2, n - 1))


@contextmanager
def less_than_a_byte_per_entry():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < n * n
    finally:
        tracemalloc.stop()


def sparse_parameter(value):
    listed = value.tocoo()
    parameter = cp.Parameter(value.shape, sparsity=listed.coords)
    parameter.value_sparse = listed
    return parameter


DATA = {
    "polynomial": lambda t: C0 + t * C1,
    "source": lambda t: C0 + cp.exp(t - 0.5) / 2 * C1,
    "constants": lambda t: (2 * cp.Constant(C0) + cp.Constant(C1).H * (2 * t)) / 2,
    "parameters": lambda t: C0 + t * (sparse_parameter(C1.real) + 1j * sparse_parameter(C1.imag)),
    "function": lambda t: tv.function(t, lambda s: C0 + s * C1),
}
INNER_PRODUCTS = {
    "trace": lambda C, X: cp.trace(C @ X),
    "trace of a sum": lambda C, X: cp.trace(X @ C / 2 + 0.5 * (C @ X)),
    "multiply": lambda C, X: cp.sum(cp.multiply(cp.conj(C), X)),
    "rows": lambda C, X: cp.sum(cp.sum(cp.multiply(C, X.T), axis=1)),
    "vdot": lambda C, X: cp.vdot(C, X),
    "vec": lambda C, X: cp.vec(C, order="C") @ cp.vec(X, order="F"),
}


def cost_on_the_pattern(model):
    """Return the matrix C of the standard form at t = 0.5."""
    coefficients = model.reading.coefficients
    c = coefficients.pieces()[2]
    own = coefficients.blocks.patterns[0].triangle(hermitian=True)
    value = c.value * model.terms(np.array([0.5]))[0, c.term] * own.weight[c.col]
    value = value * np.where(own.imaginary[c.col], 1j, 1)
    upper = sp.csr_array((value, (own.i[c.col], own.j[c.col])), shape=(n, n))
    return upper + sp.triu(upper, 1).conj().T


@pytest.mark.parametrize(
    "data, product",
    [(data, "trace") for data in DATA] + [("constants", name) for name in INNER_PRODUCTS][1:],
)
def test_a_huge_variable_compiles_on_its_pattern(data, product):
    t, X = cp.Parameter(), cp.Variable((n, n), hermitian=True)
    with less_than_a_byte_per_entry():
        cost = cp.real(INNER_PRODUCTS[product](DATA[data](t), X))
        model = Model(cp.Problem(cp.Minimize(cost), [X >> 0, cp.real(cp.diag(X)) == 1]), t)
    assert abs(cost_on_the_pattern(model) - (C0 + 0.5 * C1)).max() < 1e-13


def in_two_blocks(y):
    corner = sp.csr_array((n - 1, 1))
    return cp.bmat([[cp.diag(y[:-1]), corner], [corner.T, cp.reshape(y[-1], (1, 1), order="C")]])


DIAGONALS = {
    "diag": cp.diag,
    "bmat": in_two_blocks,
    "identity": lambda y: y[0] * sp.eye_array(n),
    "declared": lambda y: cp.Variable((n, n), diag=True),
    "product": lambda y: sp.eye_array(n) @ cp.diag(y) @ sp.eye_array(n),
    "kron": lambda y: cp.kron(sp.eye_array(n // 2), cp.diag(y[:2])),
    "slice": lambda y: cp.diag(cp.hstack([y, y]))[n:, n:].T,
}


@pytest.mark.parametrize(
    "data, diagonal",
    [(data, "diag") for data in DATA] + [("polynomial", name) for name in DIAGONALS][1:],
)
def test_a_huge_inequality_compiles_on_its_pattern(data, diagonal):
    t, y = cp.Parameter(), cp.Variable(n)
    with less_than_a_byte_per_entry():
        D = DIAGONALS[diagonal](y)
        model = Model(cp.Problem(cp.Maximize(cp.trace(D)), [DATA[data](t) >> D]), t)
    assert model.reading.coefficients.dual_reading
    assert abs(cost_on_the_pattern(model) - (C0 + 0.5 * C1)).max() < 1e-13


def test_a_sparse_parameter_of_a_solve_stays_sparse():
    X, C = cp.Variable((n, n), hermitian=True), sparse_parameter(C1.real)
    problem = cp.Problem(cp.Minimize(cp.real(cp.trace((C0 + C) @ X))), [X >> 0])
    with less_than_a_byte_per_entry():
        found = cost_on_the_pattern(Model(problem, None))
    assert abs(found - (C0 + C1.real)).max() < 1e-13


def test_a_huge_function_must_keep_its_pattern():
    t = cp.Parameter()
    C = tv.function(t, lambda s: sp.eye_array(n) + s * C0.real)
    X = cp.Variable((n, n), PSD=True)
    with pytest.raises(ValueError, match=r"entry \(0, 1\) .* did not store"):
        tv.track(cp.Problem(cp.Minimize(cp.trace(C @ X))), t, (0.1, 0.2))


def test_the_audit_sees_a_mistranslation_in_a_huge_block(monkeypatch):
    t, X = cp.Parameter(), cp.Variable((n, n), hermitian=True)
    monkeypatch.setitem(affine.REVALUED, cp.conj, lambda value: value)
    cost = cp.real(cp.sum(cp.multiply(C0 + t * C1, cp.conj(X))))
    with pytest.raises(cp.error.SolverError, match="cannot translate"):
        Model(cp.Problem(cp.Minimize(cost), [X >> 0]), t)


@pytest.fixture(scope="module", params=["variable", "inequality"])
def solved(request):
    """A problem whose X is PHASES·PHASESᴴ, what stands for that X, and the path."""
    t = cp.Parameter()
    C = C0 + t * C1
    if request.param == "variable":
        X = cp.Variable((n, n), hermitian=True)
        rows = [X >> 0, cp.real(cp.diag(X)) == 1]
        problem = cp.Problem(cp.Maximize(cp.real(cp.trace(C @ X))), rows)
    else:
        y = cp.Variable(n)
        X = cp.diag(y) >> C
        problem = cp.Problem(cp.Minimize(cp.sum(y)), [X])
    return problem, X, tv.track(problem, t, (0.45, 0.55), t_eval=[0.45, 0.55])


def test_results_come_from_the_factor(solved):
    _, X, path = solved
    with less_than_a_byte_per_entry():
        point = path(0.5)
        (y,) = point.factor(X).T
        assert "2 optimal" in repr(path) and not path.events
        assert audited(path._record.model, point._sample) < 1e-7
        np.testing.assert_allclose(point.derivative(), 3 * (n - 1), rtol=1e-6)
        if isinstance(X, cp.Variable):
            column = PHASES * PHASES[7].conj()
            np.testing.assert_allclose(path[X[:, 7]], [column, column], atol=1e-5)
            np.testing.assert_allclose(point[cp.abs(X[3, n - 1]) + cp.trace(X)], n + 1)
            np.testing.assert_allclose(point.derivative(X[0, n - 1]), 0, atol=1e-5)
    np.testing.assert_allclose(y * y[0].conj(), PHASES, atol=1e-5)


def test_what_cannot_fit_is_refused(solved, monkeypatch):
    problem, X, path = solved
    monkeypatch.setattr(validation, "available_memory", lambda: 2**27)
    point, cone = path(0.5), problem.constraints[0]
    requests = [lambda: path.dual(cone), lambda: point[cone.expr], point.regularity]
    if isinstance(X, cp.Variable):
        requests += [lambda: path[X], lambda: point[cp.sum(X)], lambda: point[cp.norm(X, "nuc")]]
        requests += [lambda: point.derivative(X), lambda: point.derivative(cp.sum(X))]
    with less_than_a_byte_per_entry():
        for request in requests:
            with pytest.raises(cp.error.SolverError, match=r"GiB of memory.*point\.factor"):
                request()
        with pytest.raises(cp.error.SolverError, match="GiB of memory"):
            tv.canonicalize(problem, problem.parameters()[0])
        with pytest.warns(UserWarning, match="left None"):
            point.assign()
    assert cone.dual_value is None and problem.value == point.value
