"""Rare shapes, options and attributes, and atoms for which CVXPY's own rule does not serve."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv

from ..answers import assert_agrees, point_at


def minimize(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


@pytest.fixture
def t():
    return cp.Parameter(value=0.0)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_norm_along_an_axis_of_a_stack(t, axis):
    C = np.random.default_rng(0).normal(size=(2, 3, 2))
    X, norms = cp.Variable(C.shape), np.linalg.norm(C, axis=axis)
    weights = np.arange(1, 1 + norms.size).reshape(norms.shape)
    problem = minimize(cp.sum(cp.multiply(weights, cp.norm(X, 2, axis=axis))), (1 + t) * C == X)
    assert point_at(problem, t).value == pytest.approx(1.7 * np.sum(weights * norms))


def test_explicit_cones_on_a_stack_are_refused(t):
    cones = cp.SOC(cp.Variable(4), cp.Variable((2, 3, 2)), axis=1)
    with pytest.raises(cp.error.SolverError, match="ambiguous"):
        tv.track(minimize(t, cones), t, (0, 1))


@pytest.mark.parametrize(
    ("attribute", "nearest"), [("symmetric", [[1j, 3j], [3j, 1]]), ("diag", [[1j, 0], [0, 1]])]
)
def test_a_complex_variable_keeps_the_structure_that_cvxpy_ignores(t, attribute, nearest):
    X, C = cp.Variable((2, 2), complex=True, **{attribute: True}), np.array([[1j, 2j], [4j, 1]])
    point = point_at(minimize(cp.sum_squares(X - (1 + t) * C)), t)
    assert point[X] == pytest.approx(1.7 * np.array(nearest), abs=1e-6)
    assert minimize(cp.sum_squares(X - C)).solve(solver=cp.CLARABEL) == pytest.approx(0, abs=1e-8)


def test_upper_tri_of_a_parameter_is_a_column(t):
    y, P = cp.Variable((3, 1)), cp.Parameter((3, 3), value=np.arange(9.0).reshape(3, 3))
    weighted = cp.multiply(np.array([[10.0], [20], [30]]), cp.upper_tri(P))
    point = point_at(minimize(cp.sum(y), y >= weighted + t), t)
    assert point.value == pytest.approx(200 + 3 * 0.7)
    assert point[weighted].tolist() == [[10], [40], [150]]


def test_product_with_a_zeroth_power(t):
    x, y, unused = cp.Variable(), cp.Variable(), cp.Variable(bounds=[3, 4])
    point = point_at(minimize(cp.square(x - t) + y * x**0 + unused**0, y >= 2), t)
    assert point.value == pytest.approx(3) and 3 <= point[unused] <= 4


def test_threshold_of_huber_moves():
    t, x = cp.Parameter(nonneg=True, value=0.0), cp.Variable()
    point = point_at(minimize(x, x >= cp.huber(3.0, 1 + t)), t)
    assert point.value == pytest.approx(2 * 1.7 * 3 - 1.7**2)


def test_exponent_near_an_integer():
    t, x = cp.Parameter(nonneg=True), cp.Variable()
    point = point_at(minimize(x, x >= t**1.0004), t, 100.0, (1, 100))
    assert point[x] == pytest.approx(100**1.0004)


def test_constraints_with_one_id(t):
    x = cp.Variable()
    first = x >= t + 1
    assert point_at(minimize(x, first, first.copy([cp.Constant(0.0), x])), t).value == (
        pytest.approx(1.7)
    )


def test_variables_with_one_id_are_refused(t):
    x = cp.Variable()
    twin = cp.Variable(var_id=x.id)
    with pytest.raises(cp.error.SolverError, match="Two different variables"):
        tv.track(minimize(x + twin, x >= t, twin >= 1), t, (0, 1))


def test_callback_returning_a_nested_list(t):
    x, A = cp.Variable(2), cp.CallbackParam(lambda: [[1.0, float(t.value)], [0.0, 1.0]], (2, 2))
    assert_agrees(minimize(x[0], A @ x == np.array([1.0, 2.0])), t)


def test_complex_callback(t):
    """CVXPY's own solve drops the imaginary part, so it is no reference here."""
    z, w = cp.Variable(complex=True), cp.CallbackParam(lambda: np.exp(1j * t.value), complex=True)
    point = point_at(minimize(cp.abs(z - w) + cp.abs(z - 2)), t)
    assert point.value == pytest.approx(abs(np.exp(0.7j) - 2))


def test_event_of_a_partly_infinite_bound_names_its_entry(t):
    x = cp.Variable(3, bounds=[np.array([-np.inf, -np.inf, 0.0]), None])
    (event,) = tv.track(minimize(cp.sum_squares(x - t + 0.5)), t, (0, 1)).events
    assert event.before.tolist() == [False, False, True]


def test_one_by_one_against_a_vector(t):
    x, v = cp.Variable(3), cp.Variable((3, 1))
    assert_agrees(minimize(cp.sum(x), x >= np.ones((1, 3)) @ v, v >= t), t)


def test_empty_cones_and_constraints(t):
    X = cp.Variable((1, 3))
    nothing = X[:, :0] >= 1
    point = point_at(minimize(cp.tv(X) + cp.sum_squares(X - t) + cp.norm(X[0, :0]), nothing), t)
    assert point[X] == pytest.approx(np.full((1, 3), 0.7), abs=1e-6)
    assert point.dual(nothing).shape == (1, 0)


def test_quad_form_of_a_matrix_that_is_only_assumed_semidefinite(t):
    x = cp.Variable(2)
    cost = cp.quad_form(x, np.array([[2.0, 1.0001], [1.0, 2.0]]), assume_PSD=True)
    point = point_at(minimize(cost, cp.sum(x) == 1 + t), t)
    assert point.value == pytest.approx(6.0001 / 4 * 1.7**2)


def test_quad_form_keeps_a_variable_in_other_units(t):
    x = cp.Variable(2)
    point = point_at(minimize(cp.quad_form(x, np.diag([1.0, 1e-12])), x[1] == 1e6 * (1 + t)), t)
    assert point.value == pytest.approx(1.7**2)


def test_more_eigenvalues_than_there_are(t):
    x = cp.Variable(2)
    assert point_at(minimize(cp.lambda_sum_largest(cp.diag(x), 3), x >= t), t).value == (
        pytest.approx(1.4)
    )


@pytest.mark.filterwarnings("ignore")
def test_an_atom_that_checks_its_argument_is_not_built_again():
    rho = cp.Variable((2, 2), PSD=True)
    problem = cp.Problem(cp.Maximize(cp.von_neumann_entr(rho)), [cp.trace(rho) == 1])
    assert problem.solve(method="tv") == pytest.approx(np.log(2), abs=1e-6)


def test_perspective_of_an_affine_function():
    u, scale = cp.Variable(), cp.Variable(nonneg=True)
    problem = minimize(cp.perspective(2 * u + 3, scale), u >= 1, scale >= 2)
    assert problem.solve(method="tv") == pytest.approx(8)


def test_perspective_of_a_moving_function_that_is_also_used_by_itself(t):
    u, scale = cp.Variable(bounds=[3, 9]), cp.Variable(nonneg=True)
    f = cp.square(u - t)
    problem = minimize(cp.perspective(f, scale) + f, scale == 2)
    point = point_at(problem, t)
    assert point.value == pytest.approx(2 * (1.5 - 0.7) ** 2 + (3 - 0.7) ** 2)
    assert point[problem.objective.expr] == pytest.approx(point.value)


DOUBTFUL = {
    "monotone atom": lambda x, data: cp.square(cp.abs(x) + data),
    "factor": lambda x, data: data * cp.abs(x),
    "kronecker": lambda x, data: cp.sum(cp.kron(data * np.ones((1, 1)), cp.abs(cp.vstack([x])))),
    "threshold": lambda x, data: cp.huber(x, data),
    "weights": lambda x, data: cp.dotsort(cp.abs(x), data),
}


@pytest.mark.parametrize("use", DOUBTFUL)
@pytest.mark.parametrize("moves", [True, False])
def test_a_wrong_sign_on_which_convexity_rests_is_refused(t, use, moves):
    x, base = cp.Variable(), t if moves else cp.Parameter(value=-1.0)
    with pytest.raises(cp.error.DCPError, match="changed its sign"):
        point_at(minimize(DOUBTFUL[use](x, base**3) + t, x == 1), t, -1.0, (-1, 1))


def test_a_wrong_sign_that_nothing_rests_on_is_harmless(t):
    x = cp.Variable()
    problem = minimize(cp.square(cp.maximum(cp.abs(x), t**3)) + cp.pos(cp.abs(x) + t**3), x == 2)
    assert point_at(problem, t, -1.0, (-1, 1)).value == pytest.approx(5)
