"""Forward and reverse derivatives agree with each other, over every cone and every reduction."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv
from cvxpy_tv.conic.cones.sparse import choice
from cvxpy_tv.tracking import on_face

from ...checks import assert_close
from ...models import zoo
from ...tracking.test_properties import CURVED, Planted

STEP = 1e-4


def assert_adjoint(problem, subject, rng):
    """Compare both modes along a random change of all Parameters, and with further solves."""
    parameters = problem.parameters()
    values = [np.array(p.value) for p in parameters]
    changes = {p: rng.standard_normal(p.shape) for p in parameters}
    changes |= {p: d + d.T for p, d in changes.items() if p.attributes["symmetric"]}
    weights = rng.standard_normal(subject.shape)
    problem.solve(method="tv")
    point = tv.last_point(problem)
    forward = np.vdot(weights, point.derivative(subject, along=changes)).real
    gradient = point.gradient({subject: weights})
    assert_close(sum(np.vdot(gradient[p], d) for p, d in changes.items()), forward, 1e-6)
    of_value, ends = point.gradient(), []
    for step in STEP * np.array([-2, -1, 1, 2]):
        for p, value in zip(parameters, values, strict=True):
            p.value = value + step * changes[p]
        ends.append([problem.solve(method="tv", tol=1e-11), np.vdot(weights, subject.value).real])
    slopes = np.dot([1, -8, 8, -1], ends) / (12 * STEP)
    assert_close([sum(np.vdot(of_value[p], d) for p, d in changes.items()), forward], slopes, 1e-5)
    return point


def parameter(value, **attributes):
    return cp.Parameter(np.shape(value), value=np.array(value), **attributes)


@pytest.mark.parametrize("side", ["primal", "dual"])
@pytest.mark.parametrize(
    "cone", [("nonneg", 4), ("soc", 4), ("psd", 3), ("hermitian", 3), *CURVED[2::5]], ids=str
)
@pytest.mark.parametrize("seed", range(2))
def test_every_cone(cone, side, seed):
    rng, planted = np.random.default_rng(seed), Planted.draw([cone, ("soc", 3)], seed)
    if side == "primal":
        moved = replace(planted, b=planted.b + planted.db, db=0 * planted.db)
        problem = moved.primal(parameter(0.5))
    else:
        problem = planted.dual(parameter(0.5))
    x = cp.hstack([cp.vec(v, order="C") for v in problem.variables()])
    # A Parameter that multiplies variables makes A move.
    budget = parameter(rng.standard_normal(x.size) / 10) @ (cp.real(x) if x.is_complex() else x)
    extra = cp.Variable()
    cost = problem.objective + type(problem.objective)(extra if side == "primal" else -extra)
    rows = [*problem.constraints, extra >= budget / 10 + parameter(0.3)]
    assert_adjoint(cp.Problem(cost, rows), cp.hstack([x, extra]), rng)


def ring(n, rng):
    return np.arange(n), np.roll(np.arange(n), 1), parameter(rng.uniform(0.5, 1.5, n))


def log_determinant(rng):
    K = cp.Variable((3, 3), PSD=True)
    cost = cp.trace(parameter(np.eye(3) + 0.3, symmetric=True) @ K) - cp.log_det(K)
    return cp.Problem(cp.Minimize(cost), [K[0, 1] >= parameter(0.1)]), K


def shifted_and_pinned(rng):
    x = cp.Variable(4)
    rows = [x[:2] >= parameter([0.5, -3.0]), 2 * x[2] == parameter(1.0), x[3] <= 7]
    return cp.Problem(cp.Minimize(cp.norm(x - parameter([0.0, 1, 2, 3])) + x[0] / 2), rows), x


def slacks_as_columns(rng):
    x, A = cp.Variable(6), rng.standard_normal((3, 6))
    return cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == parameter([1.0, 2, -1])]), x


def mirrored_columns(rng):
    X = cp.Variable((3, 3))
    cost = cp.trace(X) + cp.sum_squares(X - X.T - parameter(rng.standard_normal((3, 3))))
    return cp.Problem(cp.Minimize(cost), [X >> 0, X[0, 1] + X[1, 2] == parameter(1.0)]), X


def repeats_and_raised_epigraphs(rng):
    x, radius = cp.Variable(3), parameter(1.0)
    rows = [cp.norm(x) <= radius, x[0] <= radius / 3, 2 * x[0] <= 2 * radius / 3, x <= np.inf]
    return cp.Problem(cp.Maximize(parameter([3.0, 1, -1]) @ x), rows), x


def constant_face(rng):
    X, C = cp.Variable((4, 4), PSD=True), parameter(np.cov(rng.standard_normal((4, 9))))
    rows = [cp.sum(X) == 0, cp.trace(X) == parameter(2.0), X[0, 0] >= parameter(1.0)]
    return cp.Problem(cp.Minimize(cp.trace(C @ X)), rows), X


def face_of_an_inequality(rng):
    y = cp.Variable(3)
    M = cp.bmat([[0, y[0] - y[1], 0], [y[0] - y[1], y[1], y[2]], [0, y[2], parameter(1.0)]])
    return cp.Problem(cp.Minimize(y[0] + parameter(1.0) * y[2]), [M >> 0]), y


def moving_face(rng):
    X, C = cp.Variable((3, 3), PSD=True), parameter(np.cov(rng.standard_normal((3, 9))))
    v = parameter([1.0, 0.5, -1.0])
    return cp.Problem(cp.Minimize(cp.trace(C @ X)), [v @ X @ v == 0, cp.trace(X) == 1]), X


def sparse_block(rng):
    X, (i, j, weights) = cp.Variable((61, 61), PSD=True), ring(61, rng)
    return cp.Problem(cp.Minimize(weights @ X[i, j]), [cp.diag(X) == 1]), X[i, j]


def off_the_pattern(rng):
    problem, _ = sparse_block(rng)
    return problem, problem.variables()[0][0]


def cut_at_a_vertex(rng):
    X, (i, j, weights) = cp.Variable((61, 61), PSD=True), ring(31, rng)
    entries = cp.hstack([X[i, j], X[i + 30, j + 30]])
    cost = cp.hstack([weights, weights[::-1]]) @ entries
    return cp.Problem(cp.Minimize(cost), [cp.diag(X) == 1]), entries


def sparse_inequality(rng):
    y, (i, j, weights) = cp.Variable(61), ring(61, rng)
    half = np.eye(61)[:, i] @ cp.diag(weights) @ np.eye(61)[j]
    return cp.Problem(cp.Minimize(cp.sum(y)), [cp.diag(y) + half + half.T >> 0]), y


REDUCTIONS = {
    log_determinant: lambda form: form.layout.blocks.curved,
    shifted_and_pinned: lambda form: not form.dual_reading,
    slacks_as_columns: lambda form: not form.dual_reading,
    mirrored_columns: lambda form: form.layout.blocks.rotated,
    repeats_and_raised_epigraphs: lambda form: form.layout.blocks.nonneg == 1,
    constant_face: lambda form: form.face.lasts,
    face_of_an_inequality: lambda form: form.face.exposing.of_z,
    moving_face: lambda form: form.face,
    sparse_block: lambda form: form.layout.sparse,
    off_the_pattern: lambda form: form.layout.blocks.patterns,
    cut_at_a_vertex: lambda form: form.cut.pieces,
    sparse_inequality: lambda form: form.layout.sparse and form.dual_reading,
}


@pytest.mark.parametrize("build", REDUCTIONS)
def test_every_reduction(build, monkeypatch):
    monkeypatch.setattr(choice, "sparse_cost", lambda *_: 0.0)
    monkeypatch.setattr(on_face, "SUSPECT_SIZE", 0.0)
    rng = np.random.default_rng(0)
    point = assert_adjoint(*build(rng), rng)
    assert REDUCTIONS[build](point._sample.form)


@pytest.mark.parametrize("name", zoo.MODELS)
def test_the_gradient_in_t_is_the_slope_of_the_series(name):
    model = zoo.MODELS[name]()
    s = np.dot(model.span, (0.63, 0.37))
    point = tv.track(model.problem, model.t, (s, s + 0.01), t_eval=[s])(s)
    if point.status == cp.OPTIMAL:
        assert_close(point.gradient()[model.t], point.derivative(), 1e-6)
    else:
        with pytest.raises(ValueError, match="no gradient"):
            point.gradient()
