"""Large sparse matrices: their certificate, their starts, and their pieces."""

from itertools import count
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxpy_tv as tv
from cvxpy_tv.conic import layout
from cvxpy_tv.conic.certificate import certify
from cvxpy_tv.conic.cones.pattern import Pattern
from cvxpy_tv.conic.cones.sparse import elimination
from cvxpy_tv.conic.cones.sparse.cone import SparseSemidefinite
from cvxpy_tv.conic.cones.sparse.elimination import Elimination
from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.solvers import dense_blocks, inequalities
from cvxpy_tv.conic.solvers.interior_point import InteriorPoint
from cvxpy_tv.modeling.recover.residual import audited
from cvxpy_tv.tracking import cold, findings
from cvxpy_tv.tracking.corrector.newton import Corrector
from cvxpy_tv.tracking.solvers import builtin, portfolio
from tests.checks import assert_close, clarabel

TIMES = np.linspace(0, 1, 5)


@pytest.fixture(autouse=True)
def sparse_cones(monkeypatch):
    def always(blocks, _):
        return [Elimination(pattern) for pattern, _ in blocks]

    monkeypatch.setattr(layout, "sparse_eliminations", always)


def ring(n, start=0):
    return [(start + k, start + (k + step) % n) for k in range(n) for step in (1, 2)]


# A large ring, with a path of leaves and three frustrated triangles that hang on single vertices.
TRIANGLES = [(3, 28, 29), (3, 30, 31), (31, 32, 33)]
CACTUS = [*ring(26), (9, 26), (26, 27)]
CACTUS += [(own[k - 1], own[k]) for own in TRIANGLES for k in range(3)]


def weights(edges, hermitian, mean, seed):
    rng = np.random.default_rng(seed)
    i, j = np.array(edges).T
    values = mean + 0.2 * rng.standard_normal(len(i))
    if hermitian:
        values = values + 0.2j * rng.standard_normal(len(i))
    half = sp.csr_array((values, (i, j)), shape=(np.max(edges) + 1,) * 2)
    return half + half.conj().T


def costs(edges, hermitian, t):
    is_frustrated = np.max(edges, axis=1) >= 28 if edges is CACTUS else False
    steady = weights(edges, hermitian, np.where(is_frustrated, 1.0, -1.0), 0)
    return steady + t * weights(edges, hermitian, 0.0, 1)


def synchronisation(edges, hermitian, as_inequality=False):
    """Return a problem, its t, and the variable or the constraint whose dual is the matrix X."""
    t = cp.Parameter()
    C = costs(edges, hermitian, t)
    n = C.shape[0]
    diagonal = np.linspace(1, 2, n)
    if as_inequality:
        y = cp.Variable(n)
        cone = C - cp.diag(y) >> 0
        return cp.Problem(cp.Maximize(diagonal @ y), [cone]), t, cone
    X = cp.Variable((n, n), hermitian=True) if hermitian else cp.Variable((n, n), symmetric=True)
    cost = cp.real(cp.trace(C @ X)) if hermitian else cp.trace(C @ X)
    return cp.Problem(cp.Minimize(cost), [X >> 0, cp.diag(X) == diagonal]), t, X


def assert_optimal(problem, C, point):
    """Check the optimality conditions of a `synchronisation` by NumPy, and return X and Z."""
    (variable,), cone = problem.variables(), problem.constraints[0]
    if variable.ndim == 1:
        X, Z, y = point.dual(cone), point[cone.expr], point[variable]
    else:
        X, Z, y = point[variable], point.dual(cone), -point.dual(problem.constraints[1]).real
    assert_close(Z + np.diag(y), C.toarray(), 1e-8)
    assert_close(np.diag(X), np.linspace(1, 2, len(X)), 1e-8)
    assert_close(X @ Z, 0, 1e-7)
    assert min(np.linalg.eigvalsh(one)[0] for one in (X, Z)) > -1e-8
    return X, Z


@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("lowest", [-1.0, -1e-6, 0.0, 1e-3])
def test_the_shortfall_bounds_the_lowest_eigenvalue(hermitian, lowest):
    Z = weights(ring(40), hermitian, -1.0, 0).toarray()
    Z += (lowest - np.linalg.eigvalsh(Z)[0]) * np.eye(40)
    pattern = Pattern.of(40, *np.nonzero(Z))
    cone = SparseSemidefinite(pattern, hermitian, np.zeros(0, int))
    flat = Z[pattern.rows, pattern.graph.indices].view(float)
    shortfall = cone.shortfall(flat[None], np.full((1, 1), 1e-10)).item()
    assert -lowest <= shortfall <= max(-100 * lowest, 1e-9)


def test_the_certificate_rejects_a_stationary_point_that_is_not_optimal():
    # On a ring, phases that wind once are a local optimum, with a Z that is indefinite.
    n, t = 40, cp.Parameter()
    twist = 2 * np.pi / n / 10
    X, C = cp.Variable((n, n), hermitian=True), np.exp(1j * twist) * np.roll(np.eye(n), 1, axis=0)
    cost = -t * cp.real(cp.trace(sp.csr_array(C + C.conj().T) @ X))
    problem = cp.Problem(cp.Minimize(cost), [X >> 0, cp.real(cp.diag(X)) == 1])
    path = tv.track(problem, t, (1, 2), t_eval=[1])
    form, (sample,) = path._samples[0].form, path._samples
    (cone,), theta = [c for c, _ in form.cones.pieces], path._record.model.theta(sample)
    snapshot = form.at(theta)
    size = np.sqrt(sample.partition.x(sample.point)[0])
    residuals = []
    for windings in (0, 1):
        angle = 2 * np.pi * windings / n
        multiple = np.cos(angle - twist) / np.cos(twist)
        face, part = cone.of_factor(size * np.exp(1j * angle * np.arange(n))[:, None])
        point = np.concatenate((multiple * sample.point[: form.m], part))
        z = snapshot.c - snapshot.adjoint(point[: form.m])
        assert abs(face.x(part) @ z) < 1e-9
        assert_close(snapshot.apply(face.x(part)), snapshot.b, 1e-9)
        residuals.append(certify(form, theta[None], sample.partition, point[None], 1e-8).residual)
    assert residuals[0] < 1e-8 and residuals[1] > 1e-3


@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("start", ["cliques", "staircase"])
@pytest.mark.parametrize("method", [tv.Series(), tv.Newton()], ids=repr)
def test_either_start_serves_either_method(hermitian, start, method, monkeypatch):
    if start == "staircase":
        monkeypatch.setattr(elimination, "WIDE_CLIQUES", 0)
        monkeypatch.delattr(dense_blocks, "CliqueForm")
        monkeypatch.setattr(cold, "SPARSE_TRIAL", np.inf)
    problem, t, _ = synchronisation(ring(30), hermitian)
    path = tv.track(problem, t, (0, 0.01), t_eval=TIMES / 100, method=method)
    assert set(path.status) == {"optimal"} and path.stats.ipm_solves == 1
    assert_optimal(problem, costs(ring(30), hermitian, 0.01), path(0.01))


@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("as_inequality", [False, True])
def test_pieces_are_glued_into_an_optimal_matrix(hermitian, as_inequality):
    """With inequalities, crossings lie so close that only the follower's short delay serves."""
    problem, t, subject = synchronisation(CACTUS, hermitian, as_inequality)
    path = tv.track(problem, t, (0, 1), t_eval=TIMES)
    assert [len(pieces) for pieces in path._samples[0].form.cut.pieces.values()] == [6]
    assert set(path.status) == {"optimal"} and path.stats.ipm_solves == 1
    assert max(audited(path._record.model, sample) for sample in path._samples) < 1e-7
    point = path(0.5)
    X, Z = assert_optimal(problem, costs(CACTUS, hermitian, 0.5), point)
    ranks = [np.linalg.matrix_rank(one, 1e-6, hermitian=True) for one in (X, Z)]
    assert sum(ranks) == len(X) and path.rank[2] == ranks[as_inequality]
    assert hermitian or ranks[0] == 1 + len(TRIANGLES)
    Y = point.factor(subject)
    assert Y.shape[1] == ranks[0] == point.regularity().rank
    assert_close(Y @ Y.conj().T, X)
    if not as_inequality:
        slope = (path(0.5001)[subject] - path(0.4999)[subject]) / 0.0002
        assert_close(point.derivative(subject), slope, 1e-5)


def test_no_cut_at_a_diagonal_that_may_vanish():
    problem, t, X = synchronisation(CACTUS, False)
    problem = cp.Problem(problem.objective, [X >> 0, cp.trace(X) == 1])
    path = tv.track(problem, t, (0, 1), t_eval=TIMES)
    assert not path._samples[0].form.cut.pieces and set(path.status) == {"optimal"}


def test_a_bound_is_crossed_with_one_factorization():
    n, t = 30, cp.Parameter()
    x, target = cp.Variable(n), np.linspace(1, 2, n)
    cost = cp.sum_squares(x - t * target)
    path = tv.track(cp.Problem(cp.Minimize(cost), [x <= 1]), t, (0.4, 1.1))
    start = tv.track(cp.Problem(cp.Minimize(cost), [x <= 1]), t, (0.4, 0.41))
    assert len(path.events) == n
    assert path.stats.factorizations - start.stats.factorizations < 1.5 * n


def test_the_central_path_follows_the_cliques():
    problem, t, _ = synchronisation(ring(30), False)
    path = tv.track(problem, t, (0, 0.1), t_eval=TIMES / 10, method=tv.Central())
    assert path.stats.gears["central"] == 4 and path.stats.ipm_solves == 2
    assert_optimal(problem, costs(ring(30), False, 0.1), path(0.1))


def test_dense_matrices_take_over_from_a_start_that_is_too_slow(monkeypatch):
    monkeypatch.setattr(elimination, "WIDE_CLIQUES", 0)
    monkeypatch.setattr(cold, "SPARSE_TRIAL", 1e-9)
    problem, t, _ = synchronisation(ring(30), True)
    path = tv.track(problem, t, (0, 0.01), t_eval=TIMES / 100)
    assert path.success and path.stats.ipm_solves == 2 and not path._samples[0].form.layout.sparse
    assert_optimal(problem, costs(ring(30), True, 0.01), path(0.01))


def bounded_synchronisation():
    """Its diagonal lies between bounds, many of which bind, and it has a free variable."""
    t, X, level = cp.Parameter(), cp.Variable((30, 30), hermitian=True), cp.Variable()
    diagonal, prices = cp.real(cp.diag(X)), 4 + 3 * np.cos(np.arange(30) ** 2)
    cost = cp.real(cp.trace(costs(ring(30), True, t) @ X)) + (1 - t / 5) * prices @ diagonal
    rows = [X >> 0, diagonal >= 1, diagonal <= 2, level == cp.sum(diagonal[::2] - diagonal[1::2])]
    return cp.Problem(cp.Minimize(cost + cp.square(level)), rows), t


@pytest.fixture
def only_inequalities(monkeypatch):
    monkeypatch.setattr(builtin.InteriorPointSolver, "accepts", lambda _, is_warm: not is_warm)
    monkeypatch.setattr(builtin.InequalitySolver, "accepts", lambda _, is_warm: is_warm)


@pytest.mark.parametrize(("iterations", "warm"), [(0, 0), (inequalities.MOST_ITERATIONS, 4)])
def test_the_inequalities_descend_on_the_factor(only_inequalities, iterations, warm, monkeypatch):
    monkeypatch.setattr(inequalities, "MOST_ITERATIONS", iterations)
    problem, t = bounded_synchronisation()
    path = tv.track(problem, t, (0, 0.4), t_eval=0.4 * TIMES, method=tv.Central())
    assert path.success and path.stats.gears["central"] == warm
    assert path.stats.ipm_solves == 5 - warm
    t.value = 0.4
    assert_close(path.value[-1], clarabel(problem), 1e-6)


def test_a_start_that_newton_cannot_polish_gets_its_inequalities_sorted(monkeypatch):
    problem, t = bounded_synchronisation()
    calls, polish = count(), Corrector.polish
    monkeypatch.setattr(Corrector, "polish", lambda *given: next(calls) and polish(*given))
    monkeypatch.setattr(portfolio, "SOLVERS", [builtin.InteriorPointSolver])
    monkeypatch.setattr(builtin, "HANDOVERS", [1e-3])
    sorting = mock.Mock(wraps=inequalities.InequalityBarrier)
    monkeypatch.setattr(findings, "InequalityBarrier", sorting)
    path = tv.track(problem, t, (0, 0.1), method=tv.Series())
    assert path.success and path.stats.ipm_solves == sorting.call_count == 1


def test_a_rough_point_on_cliques_is_enough_to_find_the_binding_inequalities():
    problem, t = bounded_synchronisation()
    path = tv.track(problem, t, (0, 0), method=tv.Series())
    parametric = path._record.prepared.parametric
    blocks, snapshot = dense_blocks.DenseBlocks(parametric.form), parametric.at(0.0)
    rough = next(InteriorPoint(blocks.apply(snapshot)).guesses([1e-3]))
    method = inequalities.InequalityBarrier(snapshot, *blocks.invert(snapshot, rough.x, rough.y))
    partition, point = next(method.points([1e-11], False, Budget(parametric.work)))
    (sample,) = parametric.certified(np.zeros(1), partition, point[None])
    assert sample.status == cp.OPTIMAL and method.iterations <= 12
    assert_close(sample.value, path.value[0], 1e-8)


def test_needless_columns_that_block_a_step_are_dropped_together(monkeypatch):
    path = tv.track(*bounded_synchronisation(), (0, 0), method=tv.Series())
    parametric, sample = path._record.prepared.parametric, path._samples[0]
    snapshot = parametric.at(0.0)
    *pieces, (face, part) = [(face, sample.point[own]) for face, own, _ in sample.partition.pieces]
    values, U = face.eigenpairs(part)
    needless = np.random.default_rng(0).standard_normal((30, 20)) / 2
    pieces.append(face.cone.of_factor(np.hstack((U * np.sqrt(values), needless))))
    start = snapshot.cones.joined(sample.point[: snapshot.form.m], pieces)
    narrowed = mock.Mock(wraps=inequalities.narrowed)
    monkeypatch.setattr(inequalities, "narrowed", narrowed)

    method = inequalities.InequalityBarrier(snapshot, *start)
    *_, (partition, point) = method.points([1e-11], True, Budget(parametric.work))
    (found,) = parametric.certified(np.zeros(1), partition, point[None])
    assert found.status == cp.OPTIMAL and partition.ranks[-1] == 1
    assert max(call.args[1] for call in narrowed.call_args_list) > 1


def test_a_trend_filter_takes_few_iterations_a_point(only_inequalities):
    signal = np.abs(np.linspace(-3, 3, 600)) + np.random.default_rng(0).standard_normal(600)
    t, x = cp.Parameter(nonneg=True), cp.Variable(600)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - signal) + t * cp.norm1(cp.diff(x, 2))))
    path = tv.track(problem, t, (50, 40), t_eval=np.linspace(50, 40, 11), method=tv.Central())
    assert path.success and path.stats.ipm_solves == 1 and path.stats.factorizations < 100
    t.value = 40
    assert_close(path.value[-1], clarabel(problem), 1e-7)


def test_cliques_that_are_nearly_singular_still_complete_to_a_solution():
    n, rng = 150, np.random.default_rng(0)
    t, X, i = cp.Parameter(), cp.Variable((n, n), PSD=True), np.arange(n - 2)
    w = rng.standard_normal((3, n - 2))
    cost = (w[0] + t * w[1]) @ X[i, i + 1] + w[2] @ X[i, i + 2]
    problem = cp.Problem(cp.Minimize(cost), [cp.diag(X) == 1])
    path = tv.track(problem, t, (0, 1), t_eval=[0, 1], method=tv.Resolve())
    assert set(path.status) == {"optimal"}
    assert_close(path[cost], path.value, 1e-8)


def test_a_long_band_is_certified_by_a_narrow_factor():
    n, rng = 500, np.random.default_rng(0)
    upper = sp.diags_array([rng.standard_normal(n - k) for k in range(4)], offsets=range(4))
    band, t, y = sp.csr_array(upper + upper.T), cp.Parameter(), cp.Variable(n)
    cone = cp.diag(y) >> t * band
    problem = cp.Problem(cp.Minimize(cp.sum(y)), [cone])
    path = tv.track(problem, t, (1, 1.1), t_eval=[1, 1.05, 1.1], method=tv.Central())
    assert set(path.status) == {"optimal"} and path.stats.gears["central"] == 2
    assert all(sample.partition.ranks[0] < n / 10 for sample in path._samples)
    X, Z = path(1.1).dual(cone), path(1.1)[cone.expr]
    assert_close(np.diag(X), 1, 1e-8)
    assert min(np.linalg.eigvalsh(one)[0] for one in (X, Z)) > -1e-8
    assert np.vdot(X, Z) < 1e-8 * path.value[-1]


def test_a_long_ring_changes_its_winding_without_a_system_of_rank_two():
    n, t = 2000, cp.Parameter()
    X, k = cp.Variable((n, n), hermitian=True), np.arange(n)
    ring = sp.csr_array((np.ones(n - 1), (k[1:], k[:-1])), (n, n))
    turn = tv.function(t, lambda s: np.exp(1j * s))
    agreement = cp.real(cp.trace(ring @ X) + turn * X[n - 1, 0])
    problem = cp.Problem(cp.Maximize(agreement), [X >> 0, cp.real(cp.diag(X)) == 1])
    path = tv.track(problem, t, (2, 4), t_eval=np.linspace(2, 4, 5), method=tv.Series())
    twist = np.minimum(path.t, 2 * np.pi - path.t) / n
    assert_close(np.abs(np.angle(path[X[0, 1]])) / twist, 1, 1e-5)
    assert set(path.status) == {"optimal"} and path.stats.ipm_solves == 1
    assert {int(segment.partition.ranks[-1]) for segment in path._record.trajectory.segments} == {1}
    assert_close([event.t for event in path.events], [np.pi], 1e-3)
