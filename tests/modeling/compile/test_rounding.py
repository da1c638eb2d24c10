"""Rounding noise in the data is no constraint, and small data are."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import cvxpy_tv as tv
from cvxpy_tv.modeling.compile import affine
from cvxpy_tv.modeling.compile.rounding import denoised

from ...checks import clarabel


def unitary(rng, n, is_complex=False):
    A = rng.normal(size=(n, n))
    return la.qr(A + 1j * rng.normal(size=(n, n)) if is_complex else A)[0]


def definite(rng, n, is_complex=False):
    Q = unitary(rng, n, is_complex)
    return Q @ np.diag(rng.uniform(1, 3, n)) @ Q.conj().T


# Each model takes a generator and a function that makes data of an array. It returns a cost, the
# constraints and the optimal value.
def pinned(rng, data):
    C, X = definite(rng, 4), cp.Variable((4, 4), symmetric=True)
    return cp.trace(X), [data(C) == X], np.trace(C)


def lyapunov(rng, data):
    A, Q = rng.normal(size=(4, 4)) - 4 * np.eye(4), definite(rng, 4)
    P, system = cp.Variable((4, 4), PSD=True), data(A)
    value = np.trace(la.solve_continuous_lyapunov(A.T, -Q))
    return cp.trace(P), [system.T @ P + P @ system == -data(Q)], value


def expectation(rng, data):
    """The observable has rank one, so that two of its rows hold nothing but noise."""
    U, G, exact = unitary(rng, 3, True), definite(rng, 3, True), np.diag([1.0, 0, 0])
    noisy = U.conj().T @ (U @ exact @ U.conj().T) @ U
    Z = cp.Variable((3, 3), hermitian=True)
    cost, state = cp.real(cp.trace(G @ Z)), [Z >> 0, cp.trace(Z) == 1]
    value = clarabel(cp.Problem(cp.Minimize(cost), [*state, cp.real(Z[0, 0]) == 0.3]))
    return cost, [*state, cp.trace(data(noisy) @ Z) == 0.3], value


def computed_expectation(rng, data):
    """The right-hand side has an imaginary part that is noise."""
    D, G, state = (definite(rng, 3, True) for _ in range(3))
    Z, level = cp.Variable((3, 3), hermitian=True), np.trace(D @ state)
    value = level.real * la.eigvalsh(G, D)[0]
    return cp.real(cp.trace(G @ Z)), [Z >> 0, cp.trace(data(D) @ Z) == data(level)], value


def largest_eigenvalue(rng, data):
    A, x = definite(rng, 4), cp.Variable()
    return cp.lambda_max(cp.multiply(x, data(A))), [x >= 2], 2 * la.eigvalsh(A)[-1]


def round_trip(rng, data):
    Q, x = data(unitary(rng, 3)), cp.Variable(3)
    return cp.sum_squares(x - 1), [Q.T @ (Q @ x) == x, (Q @ Q.T) @ x == x], 0


def cancelled_factor(rng, data):
    a, b = rng.uniform(1, 2, 2)
    x = cp.Variable()
    return cp.square(x - 1), [(data(a) + data(b) - data(np.nextafter(a + b, 9))) * x == 0], 0


def small_rows(rng, data):
    x, A = cp.Variable(3), np.array([[1, 0], [1e-12, 2e-12]])
    constraints = [data(A) @ x[:2] == data(A.sum(axis=1)), data(1e-12) * x[2] == 1e-12]
    return cp.sum_squares(x), constraints, 3


def rows_in_other_units(rng, data):
    """By its norm the matrix is symmetric to 1e-16."""
    x, A = cp.Variable(2), np.array([[1e16, 0], [1, 1]])
    return cp.sum_squares(x), [data(A) @ x == data(A.sum(axis=1))], 2


def empty_row(rng, data):
    x, A = cp.Variable(2), np.array([[1.0, 1], [0, 0]])
    b = np.array([1, rng.choice([-1e-12, 1e-12, 1e-10])])
    return cp.sum_squares(x), [data(A) @ x == data(b)], 0.5


def violated_empty_row(rng, data):
    x, A = cp.Variable(2), np.array([[1.0, 1], [0, 0]])
    return cp.sum_squares(x), [data(A) @ x == data(np.array([1, 1e-5]))], np.inf


def truly_unsymmetric(rng, data):
    C = definite(rng, 3) + 1e-5 * np.eye(3, k=1)
    X = cp.Variable((3, 3), symmetric=True)
    return cp.trace(X), [data(C) == X], np.inf


def parameter(value, t):
    return cp.Parameter(np.shape(value), complex=np.iscomplexobj(value), value=value)


def declared(value, t):
    if np.ndim(value) < 2 or not la.ishermitian(value, atol=1e-14) or abs(value).max() > 1e3:
        return parameter(value, t)
    kind = "hermitian" if np.iscomplexobj(value) else "symmetric"
    return cp.Parameter(value.shape, value=value, **{kind: True})


def tracked(problem, t):
    return tv.track(problem, t, (0, 1), t_eval=[0]).value[0]


def solved(problem, t):
    value = problem.solve(method="tv")
    assert problem.solver_stats.solver_name == "CVXPY_TV"
    return value


WAYS = {
    "constant": (lambda value, t: cp.Constant(value), tracked),
    "held": (parameter, tracked),
    "function": (lambda value, t: tv.function(t, lambda s: value), tracked),
    "drop-in": (parameter, solved),
    "drop-in, declared": (declared, solved),
}
MODELS = [
    pinned,
    lyapunov,
    expectation,
    computed_expectation,
    largest_eigenvalue,
    round_trip,
    cancelled_factor,
    small_rows,
    rows_in_other_units,
    empty_row,
    violated_empty_row,
    truly_unsymmetric,
]


@pytest.mark.filterwarnings("ignore:.*not optimal")
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("model", MODELS)
def test_noisy_data_act_as_the_exact_ones(model, way):
    data, optimum = WAYS[way]
    for seed in range(3):
        t = cp.Parameter(value=0.0)
        cost, constraints, value = model(np.random.default_rng(seed), lambda v, t=t: data(v, t))
        problem = cp.Problem(cp.Minimize(cost + t), constraints)
        assert optimum(problem, t) == pytest.approx(value, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("data", [parameter, declared])
def test_a_parameter_that_is_symmetric_only_to_rounding(data):
    for seed in range(20):
        cost, constraints, value = pinned(np.random.default_rng(seed), lambda v: data(v, None))
        assert solved(cp.Problem(cp.Minimize(cost), constraints), None) == pytest.approx(value)


def test_noise_cancels_in_contracted_products_too(monkeypatch):
    monkeypatch.setattr(affine, "LISTED_PRODUCTS", 0)
    t = cp.Parameter()
    cost, constraints, value = round_trip(np.random.default_rng(0), cp.Constant)
    problem = cp.Problem(cp.Minimize(cost + t), constraints)
    assert tracked(problem, t) == pytest.approx(value, abs=1e-6)


def test_each_kind_of_structure_is_made_exact():
    A = np.random.default_rng(0).normal(size=(2, 3, 3, 2)) @ [1, 1j]
    noise = 1e-15 * A[::-1]
    mirrors = [lambda B: B.mT, lambda B: -B.mT, lambda B: B.mT.conj(), lambda B: -B.mT.conj()]
    for mirror in mirrors:
        noisy = A + mirror(A) + noise
        cleaned = denoised(noisy)
        assert not np.array_equal(noisy, mirror(noisy))
        assert np.array_equal(cleaned, mirror(cleaned)) and abs(cleaned - noisy).max() < 1e-14
    cleaned = denoised(sp.csr_array(A[0] + A[0].T + noise[0]))
    assert sp.issparse(cleaned) and not (cleaned != cleaned.T).nnz
    assert np.array_equal(denoised(A), A)
