"""A certain status, and its value, depend on nothing but the problem at that time."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv

pytestmark = pytest.mark.filterwarnings("ignore")
CERTAIN = (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
TIMES = np.array([0.2, 0.9, 1.1, 1.7])


class Writing:
    """One way to write a model: with factors on its constraints, its objective and its units."""

    def __init__(self, rng=None, kinds=()):
        self.rng, self.kinds = rng, kinds
        self.objective = self.factor("objective")

    def factor(self, kind):
        return (
            10.0 ** self.rng.choice([-8, 0, 8] if kind != "objective" else [-8, 8])
            if kind in self.kinds
            else 1.0
        )

    def variable(self, *shape, **attributes):
        return self.factor("units") * cp.Variable(shape, **attributes)

    def at_most(self, left, right):
        factor = self.factor("constraints")
        return factor * left <= factor * right

    def equal(self, left, right):
        factor = self.factor("constraints")
        return factor * left == factor * right

    def definite(self, matrix):
        return self.factor("constraints") * matrix >> 0


# Each model has a solution up to t = 1. Beyond that it is infeasible, unbounded or still solvable.
def linear(rng, t, w):
    x, y, A = w.variable(3, nonneg=True), w.variable(), rng.uniform(0.5, 2, (2, 3))
    rows = [
        w.equal(cp.sum(x), 1),
        w.at_most(A @ x, 3 + y),
        w.at_most(y, 1),
        w.at_most(t, x[0] + x[1]),
    ]
    return rng.normal(size=3) @ x + y, rows


def open_ended(rng, t, w):
    x, y, slope = w.variable(nonneg=True), w.variable(), rng.uniform(0.5, 2)
    return y - t * slope * x, [w.at_most(slope * x - 1, y), w.at_most(-2, y)]


def correlation(rng, t, w):
    X, C = w.variable(3, 3, PSD=True), rng.normal(size=(3, 3))
    return cp.trace(C @ X), [w.equal(cp.diag(X), 1), w.at_most(t, X[0, 1])]


def matrix_inequality(rng, t, w):
    x, y, F = w.variable(), w.variable(), rng.normal(size=(3, 3))
    matrix = np.eye(3) - x * np.diag([1.0, 0.5, 0]) + y * (F + F.T) * (1 - np.eye(3))
    return y + x, [w.definite(matrix), w.at_most(t, x)]


def least_squares(rng, t, w):
    x, A, b = w.variable(3), rng.normal(size=(5, 3)), rng.normal(size=5)
    return cp.sum_squares(A @ x - b) + cp.norm1(x), [w.at_most(cp.norm(x), 1), w.at_most(t, x[0])]


def powers(rng, t, w):
    x, y = w.variable(), w.variable()
    return cp.power(x, 4) + cp.inv_pos(y), [w.at_most(t, x), w.at_most(y, rng.uniform(1, 2))]


def entropy(rng, t, w):
    x = w.variable(3)
    return rng.normal(size=3) @ x - cp.sum(cp.entr(x)), [w.equal(cp.sum(x), 1), w.at_most(t, x[0])]


MODELS = [linear, open_ended, correlation, matrix_inequality, least_squares, powers, entropy]


def written(model, seed, writing):
    t = cp.Parameter()
    cost, constraints = model(np.random.default_rng(seed), t, writing)
    return cp.Problem(cp.Minimize(writing.objective * cost), constraints), t


def in_a_loop(problem, t, times, **options):
    answers = []
    for t.value in times:
        problem.solve(**options)
        answers.append((problem.status, problem.value))
    return answers


def on_a_path(problem, t, span=(0, 2)):
    path = tv.track(problem, t, span, t_eval=TIMES)
    return list(zip(path.status, path.value, strict=True))


def assert_agree(answers, model, seed, unit=1.0):
    expected = in_a_loop(*written(model, seed, Writing()), TIMES, solver=cp.CLARABEL)
    for (status, value), (true_status, true_value) in zip(answers, expected, strict=True):
        assert true_status in CERTAIN
        assert (status, value / unit) == (
            true_status,
            pytest.approx(true_value, rel=1e-6, abs=1e-6),
        )


@pytest.mark.parametrize("kind", ["constraints", "objective", "units"])
@pytest.mark.parametrize("model", MODELS)
def test_factors_of_1e8_change_nothing(model, kind):
    for seed in range(2):
        writing = Writing(np.random.default_rng([seed, 1]), [kind])
        problem, t = written(model, seed, writing)
        answers = on_a_path(problem, t) if seed else in_a_loop(problem, t, TIMES, method="tv")
        assert_agree(answers, model, seed, writing.objective)


@pytest.mark.parametrize("model", MODELS)
def test_a_wide_span_changes_nothing(model):
    assert_agree(on_a_path(*written(model, 0, Writing()), span=(0, 1e7)), model, 0)


@pytest.mark.parametrize("model", MODELS)
def test_earlier_solves_change_nothing(model):
    problem, t = written(model, 0, Writing())
    times = np.column_stack(([1e7, -1e7, 1e-9, -300], TIMES)).ravel()
    assert_agree(in_a_loop(problem, t, times, method="tv")[1::2], model, 0)
    tracker = tv.Tracker(problem, t, 0.0)
    points = [tracker.advance(s) for s in times][1::2]
    assert_agree([(point.status, point.value) for point in points], model, 0)
