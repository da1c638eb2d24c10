"""The published algorithm, against a dense solve of its linear system."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv
from cvxpy_tv.api.arguments import checked_options
from cvxpy_tv.api.prepared import for_span
from cvxpy_tv.tracking.corrector.linearization import Linearization
from cvxpy_tv.tracking.methods.horizontal import newton_step
from cvxpy_tv.tracking.span import Span

from ...checks import assert_close, times_of, track
from ...models import classics, zoo
from ...models.menagerie import symmetric

N = 8


def everything_moves():
    rng, t, X = np.random.default_rng(5), cp.Parameter(), cp.Variable((N, N), PSD=True)
    C0, C1, B = (abs(symmetric(rng, N)) for _ in range(3))
    constraints = [cp.diag(X) + t / 10 * cp.diag(B @ X) == 1 + t * rng.random(N)]
    problem = cp.Problem(cp.Minimize(cp.trace((C0 + t * C1) @ X)), constraints)
    prepared = for_span(problem, t, Span(0, 1), checked_options(None, 1e-8, None))
    return prepared.parametric, prepared.path_solver.solve(0.2, True)[1]


def factor(state, point=None):
    G, S = state.partition.faces[0].factors((state.point if point is None else point)[N:])
    values, vectors = np.linalg.eigh(S[0])
    return G[0] @ (vectors * np.sqrt(values)) @ vectors.T


def dense_step(problem, Y, y):
    """ΔY and Δλ from the system as the paper prints it, with the unknowns ΔY, Δλ and μ."""
    A, r = problem.form.explicit(problem).toarray().reshape(-1, N, N), Y.shape[1]
    Z = problem.c.reshape(N, N) - np.tensordot(y, A, 1)

    def image(unknowns):
        dY, dy, mu = np.split(unknowns, [N * r, N * r + N])
        dY, mu = dY.reshape(N, r), mu.reshape(r, r)
        first = 2 * Z @ dY - 2 * np.tensordot(dy, A, 1) @ Y - Y @ (mu - mu.T)
        second = np.tensordot(A, dY @ Y.T + Y @ dY.T)
        return np.concatenate((first.ravel(), second, (Y.T @ dY - dY.T @ Y).ravel()))

    matrix = np.transpose([image(unit) for unit in np.eye(N * r + N + r * r)])
    rhs = np.concatenate(
        ((-2 * Z @ Y).ravel(), problem.b - np.tensordot(A, Y @ Y.T), np.zeros(r * r))
    )
    solution = np.linalg.lstsq(matrix, rhs, rcond=1e-12)[0]
    return solution[: N * r].reshape(N, r), solution[N * r : N * r + N]


def test_the_schur_solve_is_the_dense_solve_and_horizontal():
    parametric, state = everything_moves()
    face = state.partition.faces[0]
    U, values = face.eigenbasis(state.point[N:])
    Y, problem = U[0] * np.sqrt(values[0]), parametric.at(0.3)
    point = newton_step(problem, state.partition, state.point, state.linearization.z)[0]
    dY, (expected_dY, expected_dy) = (
        factor(state, point) - Y,
        dense_step(problem, Y, state.point[:N]),
    )
    assert Y.shape[1] > 1 and abs(dY).max() > 1e-2
    assert_close(dY, expected_dY, 1e-10)
    assert_close(point[:N] - state.point[:N], expected_dy, 1e-10)
    assert_close(Y.T @ dY, dY.T @ Y, 1e-12)


def test_the_system_of_the_series_is_the_dense_one_to_first_order():
    parametric, state = everything_moves()
    problem, Y = parametric.at(0.2 + 1e-6), factor(state)
    linearization = Linearization.at(problem, state.partition, state.point)
    point = linearization.point + linearization.newton().change
    dY, dy = dense_step(problem, Y, state.point[:N])
    dX = state.partition.x(point).reshape(N, N) - Y @ Y.T
    assert_close(1e6 * dX, 1e6 * (dY @ Y.T + Y @ dY.T), 1e-4)
    assert_close(1e6 * (point[:N] - state.point[:N]), 1e6 * dy, 1e-4)


@pytest.mark.parametrize(
    "build",
    [
        classics.cost_moves,
        classics.operator_moves,
        zoo.downlink_beamforming,
        zoo.nearest_correlation,
    ],
)
def test_the_residual_falls_with_the_square_of_a_fixed_step(build):
    model, steps, residuals = build(), 0.004 / 2 ** np.arange(3), []
    start = model.span[0]
    for step in steps:
        with pytest.warns(UserWarning, match="not optimal"):
            path = tv.track(
                model.problem,
                model.t,
                (start, start + 0.008),
                method=tv.Newton(step, adaptive=False),
                tol=1e-12,
            )
        assert_close(np.diff(path.t), step, 1e-12)
        assert list(path.status) == [
            cp.OPTIMAL if r <= 1e-12 else cp.OPTIMAL_INACCURATE for r in path.residual
        ]
        residuals.append(path.residual[-1])
    assert abs(np.polyfit(np.log(steps), np.log(residuals), 1)[0] - 2) < 0.1


def test_the_step_shrinks_and_grows_by_its_factors():
    model = classics.cost_moves()
    path = tv.track(model.problem, model.t, (0, 1), method=tv.Newton(0.3, 0.4, 1.7), tol=1e-4)
    steps, accepted = path.steps.length, path.steps.residual <= 1e-4
    assert steps[0] == 0.3 and (path.stats.steps, path.stats.rejected) == (
        sum(accepted),
        sum(~accepted),
    )
    assert min(sum(accepted), sum(~accepted)) > 5
    assert_close((steps[1:] / steps[:-1])[:-3], np.where(accepted, 1.7, 0.4)[:-4], 1e-9)
    assert set(path.status) == {cp.OPTIMAL}


def test_crosses_rank_changes_in_both_directions():
    model = classics.cayley()
    path = track(model, 31, method=tv.Newton(), tol=1e-5)
    assert_close(path.value, [model.exact(s) for s in path.t], 1e-4)
    assert_close(times_of(path, "rank"), [-2, 2], 1e-3)
    assert set(path.status) == {cp.OPTIMAL} and path.stats.ipm_solves == 1


@pytest.mark.parametrize(
    "name", ["economic_dispatch_lp", "double_eigenvalue", "helstrom_measurement", "shrink_to_zero"]
)
def test_other_cones_and_singular_systems(name):
    model = zoo.MODELS[name]()
    path = track(model, 11, method=tv.Newton(), tol=1e-4)
    assert_close(path.value, [model.exact(s) for s in path.t], 1e-3)
    assert path.stats.ipm_solves <= 2


@pytest.mark.parametrize("setting", [{"step": 0}, {"shrink": 1}, {"grow": 0.5}, {"step": np.nan}])
def test_bad_settings(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        tv.Newton(**setting)


def test_a_fixed_step_survives_the_birth_of_a_column():
    model = classics.cayley((-2.25, -1.0))
    with pytest.warns(UserWarning, match="not optimal"):
        path = tv.track(model.problem, model.t, model.span, method=tv.Newton(0.1, adaptive=False))
    assert_close(path.value, [model.exact(s) for s in path.t], 0.05)
    assert path.residual.max() < 0.05 and path.stats.ipm_solves == 1
