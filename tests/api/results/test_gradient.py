"""Derivatives in all Parameters against closed forms, wherever a Parameter can enter."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxpy_tv as tv
from cvxpy_tv.tracking.sensitivity import choice, face

from ...checks import assert_close
from ...models.menagerie import complex_normal


def hermitian(rng, n, is_complex=False):
    M = complex_normal(rng, n, n) if is_complex else rng.standard_normal((n, n))
    return (M + M.conj().T) / 2


def solved(objective, constraints=()):
    problem = cp.Problem(objective, constraints)
    problem.solve(method="tv")
    return tv.last_point(problem)


def projection_derivative(C, change):
    """The derivative of the projection on the semidefinite cone, which is self-adjoint."""
    values, Q = np.linalg.eigh(C)
    kept, apart = values.clip(0), values[:, None] - values + np.eye(len(C))
    differences = (kept[:, None] - kept) / apart + np.diag(values > 0)
    return Q @ (differences * (Q.conj().T @ change @ Q)) @ Q.conj().T


def point_of(source, problem, t, s):
    if source == "solve":
        t.value = s
        problem.solve(method="tv")
        return tv.last_point(problem)
    if source == "tracker":
        return tv.Tracker(problem, t, s - 0.1).advance(s)
    return tv.track(problem, t, (s - 0.2, s + 0.1), t_eval=[s], method=source)(s)


SOURCES = ["solve", "tracker", None, tv.Series(), tv.Central(), tv.Splitting(), tv.Resolve()]


@pytest.mark.parametrize("source", SOURCES, ids=str)
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_projection_whoever_found_the_point(source, is_complex):
    rng, kind = np.random.default_rng(0), {"hermitian" if is_complex else "symmetric": True}
    C0, D, W, dC = (hermitian(rng, 5, is_complex) for _ in range(4))
    t, C, X = cp.Parameter(), cp.Parameter((5, 5), value=C0, **kind), cp.Variable((5, 5), **kind)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C - t * D)), [X >> 0])
    point, target = point_of(source, problem, t, 0.3), C0 + 0.3 * D
    C.value = 2 * C0  # a point keeps its own values

    along = point.derivative(X, along={C: dC, t: -2.0})
    assert_close(along, projection_derivative(target, dC - 2 * D), 1e-6)
    gradient, exact = point.gradient({X: W}), projection_derivative(target, W)
    assert gradient.keys() == {t, C}
    assert_close(gradient[C], exact, 1e-6)
    assert_close(gradient[t], np.vdot(exact, D).real, 1e-6)
    assert_close(point.gradient()[C], 2 * (target - projection_derivative(target, target)), 1e-6)


def test_a_wide_model_needs_no_factorization(monkeypatch):
    monkeypatch.setattr(face, "Corrector", None)
    rng, n = np.random.default_rng(1), 60
    C0, W, dC = (hermitian(rng, n) for _ in range(3))
    C, X = cp.Parameter((n, n), symmetric=True, value=C0), cp.Variable((n, n), PSD=True)
    point = solved(cp.Minimize(cp.sum_squares(X - C)))
    assert_close(point.gradient({X: W})[C], projection_derivative(C0, W), 1e-6)
    assert_close(point.derivative(X, along={C: dC}), projection_derivative(C0, dC), 1e-6)


@pytest.fixture(params=["on_face", "at_fixed_point"])
def linearization(request, monkeypatch):
    """Leave only one of the two ways to linearize."""
    other = "on_face" if request.param == "at_fixed_point" else "at_fixed_point"
    monkeypatch.setattr(choice, other, lambda *_: ())


def test_weights_of_a_penalty_even_at_zero(linearization):
    y, w = np.array([2.0, -1.5, 0.1, 0.7]), np.array([0.5, 1.0, 0.4, 0.0])
    weights, x = cp.Parameter(4, nonneg=True, value=w), cp.Variable(4)
    point = solved(cp.Minimize(cp.sum_squares(x - y) / 2 + weights @ cp.abs(x)))
    shrunk, slopes = np.sign(y) * (abs(y) - w).clip(0), -np.sign(y) * (abs(y) > w)
    assert_close(point.gradient(cp.sum_squares(x - 1))[weights], 2 * (shrunk - 1) * slopes, 1e-6)
    assert_close(point.gradient()[weights], abs(shrunk), 1e-6)
    assert_close(point.derivative(x, along={weights: np.ones(4)}), slopes, 1e-6)
    # The norm has a kink at the entry that is zero, but that entry stays there.
    assert_close(point.gradient(cp.norm1(x))[weights], -abs(slopes), 1e-6)


def test_a_variable_that_the_splitting_takes_for_an_epigraph(linearization):
    rng = np.random.default_rng(2)
    A0, W = rng.standard_normal((3, 3)), hermitian(rng, 3)
    A, M = cp.Parameter((3, 3), value=A0), cp.Variable((6, 6), PSD=True)
    point = solved(cp.Minimize(cp.trace(M)), [M[:3, 3:] == A])
    # The upper block is the root R of A·Aᵀ, with R·dR + dR·R = dA·Aᵀ + A·dAᵀ.
    U, sigma, _ = np.linalg.svd(A0)
    adjoint = U @ (U.T @ W @ U / (sigma[:, None] + sigma)) @ U.T
    assert_close(point.gradient({M[:3, :3]: W})[A], 2 * adjoint @ A0, 1e-6)


def test_parameters_that_are_not_dpp(linearization):
    rng = np.random.default_rng(3)
    F0, G0, b0, w = rng.standard_normal((5, 3)), np.eye(3), rng.standard_normal(5), np.arange(3.0)
    F, G, b, s = (cp.Parameter(np.shape(v), value=v) for v in (F0, G0, b0, -0.5))
    x = cp.Variable(3)
    point = solved(cp.Minimize(cp.sum_squares(F @ G @ x - b / s) + cp.exp(s) * cp.sum_squares(x)))
    H, target = F0.T @ F0 + np.exp(-0.5) * np.eye(3), b0 / -0.5
    optimum, adjoint = np.linalg.solve(H, F0.T @ target), np.linalg.solve(H, w)
    of_product = np.outer(target - F0 @ optimum, adjoint) - np.outer(F0 @ adjoint, optimum)
    gradient = point.gradient(w @ x + s**2)
    assert_close(gradient[F], of_product, 1e-6)
    assert_close(gradient[G], F0.T @ of_product, 1e-6)
    assert_close(gradient[b], F0 @ adjoint / -0.5, 1e-6)
    of_s = -4 * b0 @ F0 @ adjoint - np.exp(-0.5) * adjoint @ optimum - 1
    assert_close(gradient[s], of_s, 1e-6)


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_matrix_of_a_quadratic_form(is_complex):
    rng = np.random.default_rng(4)
    P0, q, w = hermitian(rng, 3, is_complex) + 4 * np.eye(3), *rng.standard_normal((2, 3))
    P = cp.Parameter((3, 3), PSD=True, complex=is_complex, value=P0)
    x = cp.Variable(3, complex=is_complex)
    point = solved(cp.Minimize(cp.quad_form(x, P) - 2 * (cp.real(q @ x) if is_complex else q @ x)))
    half = -np.outer(np.linalg.solve(P0, w), np.linalg.solve(P0, q).conj())
    assert_close(point.gradient({x: w})[P], (half + half.conj().T) / 2, 1e-6)


def test_a_singular_matrix_of_a_quadratic_form():
    rng, x = np.random.default_rng(4), cp.Variable(5)
    P0, q, w = np.cov(rng.standard_normal((5, 3))), *rng.standard_normal((2, 5))
    P = cp.Parameter((5, 5), PSD=True, value=P0)
    point = solved(cp.Minimize(cp.quad_form(x, P) + cp.sum_squares(x) - 2 * q @ x))
    half = -np.outer(*np.linalg.solve(P0 + np.eye(5), np.array([w, q]).T).T)
    assert_close(point.gradient({x: w})[P], (half + half.T) / 2, 1e-6)
    with pytest.raises(ValueError, match="Not differentiable"):
        solved(cp.Minimize(cp.quad_form(x, P)), [cp.sum(x) == 1]).gradient({x: w})


@pytest.mark.parametrize("kind", ["sparsity", "diag", "complex", "imag"])
def test_a_gradient_has_the_structure_of_its_parameter(kind):
    rng, places = np.random.default_rng(5), ([0, 1, 2, 2], [1, 1, 0, 2])
    mask = {"sparsity": sp.coo_array((np.ones(4), places)).toarray(), "diag": np.eye(3)}.get(
        kind, 1
    )
    unit = {"complex": 1 + 2j, "imag": 1j}.get(kind, 1)
    value, change = rng.standard_normal((2, 3, 3)) * mask * unit
    A = cp.Parameter((3, 3), **{kind: places if kind == "sparsity" else True})
    if kind == "sparsity":
        A.value_sparse = sp.coo_array((value[places], places))
    else:
        A.value = value
    X, W = cp.Variable((3, 3), complex=True), complex_normal(rng, 3, 3)
    point = solved(cp.Minimize(cp.sum_squares(X - 2j * A)))
    whole = -2j * W
    exact = {"complex": whole, "imag": 1j * whole.imag}.get(kind, whole.real * mask)
    assert_close(point.gradient({X: W})[A], exact, 1e-6)
    given = sp.csr_array(change) if kind == "sparsity" else change
    assert_close(point.derivative(X, along={A: given}), 2j * change, 1e-6)


def test_bounds_thresholds_and_callbacks():
    t, low, M, gain = (cp.Parameter(value=v, nonneg=True) for v in (0.0, 0.5, 0.25, 2.0))
    called = cp.CallbackParam(lambda: gain.value**2)
    x, y = cp.Variable(bounds=[low, None]), cp.Variable()
    cost = x + cp.huber(y - tv.function(t, np.sin), M) + 0.1 * cp.square(y - 4 * called - gain)
    point = tv.track(cp.Problem(cp.Minimize(cost)), t, (0, 1))(1.0)
    # The threshold binds, so y = 4·gain² + gain − 10·M.
    gradient = point.gradient(x * y + tv.function(t, np.exp))
    assert_close([gradient[p] for p in (t, low, M, gain)], [np.e, 15.5, -5, 8.5], 1e-6)
    assert_close(point.gradient()[t], -0.5 * np.cos(1), 1e-6)
    assert_close(point.derivative(x * y, along={gain: 1, M: 1}), 3.5, 1e-6)


def test_a_tracker_looks_at_no_later_data():
    t, x, seen = cp.Parameter(value=0.0), cp.Variable(), []
    signal = tv.function(t, lambda s: seen.append(s) or np.sin(s))
    point = tv.Tracker(cp.Problem(cp.Minimize(x), [x >= signal]), t, 0.0).advance(0.5)
    assert_close([point.gradient(x)[t], point.derivative(x, along={t: 1})], np.cos(0.5), 1e-6)
    assert max(seen) <= 0.5


LOSSES = {
    "squares": lambda X: cp.sum_squares(X - 1),
    "norms": lambda X: cp.sum(cp.norm(X, 2, axis=0)) + cp.norm(X[0], 3) + cp.norm_inf(X),
    "likelihood": lambda X: cp.trace(X) - cp.log_det(X) + cp.tr_inv(X),
    "spectral": lambda X: cp.lambda_max(X) + cp.sigma_max(X[:2]) + cp.normNuc(X[1:]),
    "eigenvalues": lambda X: cp.lambda_sum_largest(X, 2) + cp.von_neumann_entr(X),
    "entrywise": lambda X: cp.sum(cp.logistic(X) + cp.huber(X) + cp.maximum(X, 0.1) + cp.abs(X)),
    "positive": lambda X: cp.sum(cp.entr(cp.diag(X)) + cp.kl_div(cp.diag(X), X[0, 0] + 1)),
    "means": lambda X: cp.geo_mean(cp.diag(X)) + cp.harmonic_mean(cp.diag(X)) + cp.log_sum_exp(X),
    "not convex": lambda X: cp.sum(X @ X @ X) / X[0, 0] + cp.prod(X[0]) + cp.sqrt(X[1, 1]),
    "fractions": lambda X: cp.matrix_frac(X[0] + 1, X) + cp.quad_over_lin(X[1], X[0, 0]),
    "largest": lambda X: cp.sum(cp.max(X, axis=1)) + cp.sum_largest(X[0], 2) + cp.std(X),
    "complex": lambda X: cp.sum(cp.abs(X + 1j * X[::-1])) + cp.norm(X[0] + 1j, 2),
}


@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
def test_any_differentiable_expression(loss):
    rng = np.random.default_rng(6)
    C0, dC = hermitian(rng, 3) + np.diag([3.0, 4, 5]), hermitian(rng, 3)
    C, X = cp.Parameter((3, 3), symmetric=True, value=C0), cp.Variable((3, 3), symmetric=True)
    point = solved(cp.Minimize(cp.sum_squares(X - C)))
    values = [loss(cp.Constant(C0 + k * 1e-3 * dC)).value for k in (-2, -1, 1, 2)]
    exact = np.dot([1, -8, 8, -1], np.ravel(values)) / 12e-3
    assert_close(point.derivative(loss(X), along={C: dC}), exact, 1e-6)
    assert_close(np.vdot(point.gradient(loss(X))[C], dC), exact, 1e-6)


def test_a_nonlinear_expression_along_t():
    t, x = cp.Parameter(), cp.Variable(2)
    point = tv.track(cp.Problem(cp.Minimize(cp.sum(x)), [x >= t * np.array([1, 2])]), t, (0, 1))(
        0.5
    )
    assert_close(point.derivative(t * cp.exp(x)), np.exp([0.5, 1]) * [1.5, 2], 1e-6)


def test_kinks_are_refused(linearization):
    p, x = cp.Parameter(2, value=np.array([0.0, 1.0])), cp.Variable(2)
    point = solved(cp.Minimize(cp.sum_squares(x - p)), [x >= 0])
    for expr in (x[0], cp.abs(x[1] - 1)):
        with pytest.raises(ValueError, match="Not differentiable.*kink"):
            point.gradient(expr)
        with pytest.raises(ValueError, match="Not differentiable.*kink"):
            point.derivative(expr, along={p: [1, 1]})
    # What the kink does not reach has its derivative.
    assert_close(point.gradient(x[1])[p], [0, 1], 1e-6)
    assert_close(point.gradient()[p], [0, 0], 1e-6)
    assert_close(point.derivative(x, along={p: [0, 1]}), [0, 1], 1e-6)


def test_a_kink_that_is_a_small_part_of_the_slope(linearization):
    p, x = cp.Parameter(nonneg=True, value=1.0), cp.Variable(300)
    point = solved(cp.Minimize(cp.sum_squares(x - np.arange(1.0, 301)) / 2 + p * cp.norm1(x)))
    for ask in (point.gradient, lambda expr: point.derivative(expr, along={p: 1})):
        with pytest.raises(ValueError, match="kink"):
            ask(cp.sum(x))


def test_multipliers_that_are_far_from_unique():
    """Sparse PCA, whose optimum is the leading eigenvector on its support."""
    rng, n = np.random.default_rng(0), 50
    S0 = np.cov((rng.standard_normal((n, n)) + rng.standard_normal((n, 1)) * (np.arange(n) < 6)).T)
    S, X = cp.Parameter((n, n), symmetric=True, value=S0), cp.Variable((n, n), PSD=True)
    point = solved(cp.Maximize(cp.trace(S @ X) - cp.sum(cp.abs(X)) / 4), [cp.trace(X) == 1])
    W, change, (v,) = hermitian(rng, n), hermitian(rng, n), point.factor(X).T
    support, signs = np.ix_(*[abs(v) > 1e-6] * 2), np.sign(v[abs(v) > 1e-6])
    values, V = np.linalg.eigh(S0[support] - np.outer(signs, signs) / 4)
    dv = V[:, :-1] @ (V[:, :-1].T @ change[support] @ V[:, -1] / (values[-1] - values[:-1]))
    exact = 2 * dv @ W[support] @ V[:, -1]
    assert_close(np.vdot(point.gradient({X: W})[S], change), exact, 1e-6)
    assert_close(point.derivative(cp.trace(W @ X), along={S: change}), exact, 1e-6)


@pytest.mark.parametrize("start", [2020.0, 1.7e9])
def test_a_time_far_from_zero(start):
    t, a, x = cp.Parameter(value=start), cp.Parameter(value=1.0), cp.Variable()
    since = t - start
    data = a * (cp.exp(since / 60) + since**2 + tv.function(t, lambda s: np.sin(s - start)))
    point = tv.track(cp.Problem(cp.Minimize(x), [x >= data]), t, (start, start + 2))(start + 1)
    slope, value = np.exp(1 / 60) / 60 + 2 + np.cos(1), np.exp(1 / 60) + 1 + np.sin(1)
    assert_close(point.derivative(t * 0 + x, along={t: -3, a: 1}), value - 3 * slope, 1e-6)
    assert_close(list(map(point.gradient(x).get, (t, a))), [slope, value], 1e-6)


def test_a_choice_among_optima_is_refused(linearization):
    p, x, X = cp.Parameter(value=1.0), cp.Variable(3), cp.Variable((2, 2))
    rows = [x[0] + x[1] >= p, x[:2] >= 0, cp.abs(x[2]) <= 1, X >> p * np.eye(2)]
    point = solved(cp.Minimize(x[0] + x[1] + cp.trace(X)), rows)
    for expr in (x[0], cp.square(x[2]), X[0, 1]):
        with pytest.raises(ValueError, match="not unique"):
            point.gradient(expr)
        with pytest.raises(ValueError, match="not unique"):
            point.derivative(expr, along={p: 1})
    assert_close(point.gradient(cp.exp(x[0] + x[1]) + X[0, 1] + X[1, 0])[p], np.e, 1e-6)
    assert_close(point.gradient()[p], 3, 1e-6)


def test_a_tie_in_the_costs_or_the_constraints_is_refused(linearization):
    c, b, x = cp.Parameter(2, value=np.ones(2)), cp.Parameter(2, value=np.ones(2)), cp.Variable(2)
    tied_costs = solved(cp.Minimize(c @ x), [cp.sum(x) == 1, x >= 0])
    repeated = solved(cp.Minimize(cp.sum_squares(x)), [x[0] == b[0], x[0] == b[1]])
    for point in (tied_costs, repeated, solved(cp.Minimize(cp.sum(x)), [x >= b, x >= 1])):
        with pytest.raises(ValueError, match="Not differentiable"):
            point.gradient()
    with pytest.raises(ValueError, match="not unique"):
        tied_costs.gradient(x[0] + 1.0001 * x[1])
    assert_close(tied_costs.derivative(along={c: [2, 2]}), 2, 1e-6)
    assert_close(repeated.derivative(x, along={b: [1, 1]}), [1, 0], 1e-6)


def test_an_infinite_slope_is_refused():
    p, X = cp.Parameter(nonneg=True, value=0.0), cp.Variable((2, 2), PSD=True)
    point = solved(cp.Maximize(X[0, 1]), [X[0, 0] == p, X[1, 1] == 1])
    for ask in (point.gradient, lambda: point.derivative(X, along={p: 1})):
        with pytest.raises(ValueError, match="Not differentiable"):
            ask()


def test_the_last_point_is_a_point_like_any_other():
    c, X = cp.Parameter(value=1.0), cp.Variable((2, 2), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == c])
    with pytest.raises(ValueError, match="Solve it first"):
        tv.last_point(problem)
    problem.solve(method="tv")
    first, c.value = tv.last_point(problem), -3.0
    problem.solve(method="tv")
    assert_close([first.value, first[c * X[0, 0]], first.gradient()[c]], [2, 1, 2])
    assert_close([tv.last_point(problem).gradient()[c], first.dual(0)], [-2, -2])
    assert first.regularity().holds()
    (copied,) = pickle.loads(pickle.dumps(first)).gradient().values()
    assert_close(copied, 2)
    with pytest.warns(UserWarning, match="have changed"):
        first.assign()
    assert_close(X.value, np.ones((2, 2)))
    problem.solve(method="tv", solver=cp.SCS, enforce_dpp=True, bibtex=True, verbose=True)
    with pytest.raises(ValueError, match="handed over"):
        tv.last_point(problem)


def test_bad_requests_name_their_fault():
    S, X = cp.Parameter((2, 2), symmetric=True, value=np.eye(2)), cp.Variable((2, 2), PSD=True)
    point = solved(cp.Minimize(cp.sum_squares(X - S)))
    for along, fault in [
        (None, "has no time"),
        ({X: np.eye(2)}, "no Parameter of the problem"),
        ({cp.Parameter(): 1.0}, "no Parameter of the problem"),
        ({S: np.ones(2)}, r"shape \(2, 2\)"),
        ({S: np.tri(2)}, "structure"),
        ({S: 1j * np.eye(2)}, "structure"),
        ({S: np.full((2, 2), np.nan)}, "NaN"),
    ]:
        with pytest.raises(ValueError, match=fault):
            point.derivative(X, along=along)
    for subject, fault in [
        (X, "real scalar"),
        ({X: 1.0}, r"shape \(2, 2\)"),
        (X >> 0, "Only an expression"),
        (cp.Variable(), "not part of the problem"),
    ]:
        with pytest.raises(ValueError, match=fault):
            point.gradient(subject)

    def build(s):
        return cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == s])

    with pytest.raises(ValueError, match="swept"):
        tv.sweep(build, (1, 2))(1.5).gradient()
