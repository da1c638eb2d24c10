"""A matrix that is compiled on a pattern gives the results of the dense compile."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxpy_tv as tv
from cvxpy_tv.conic import layout
from cvxpy_tv.conic.cones.sparse.elimination import Elimination
from cvxpy_tv.modeling import model
from cvxpy_tv.modeling.compile import patterns
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.recover.residual import audited
from cvxpy_tv.modeling.recover.spectra import eigenvalues

TIMES = np.linspace(0, 1, 4)


def couplings(n, hermitian, seed=0, parts=None):
    """Return two sparse matrices on a band, which is cut into components of the orders `parts`."""
    rng = np.random.default_rng(seed)
    label = np.repeat(np.arange(len(parts or [n])), parts or [n])
    i = np.concatenate((np.arange(n - 1), np.arange(0, n - 3, 2)))
    j = i + np.where(np.arange(len(i)) < n - 1, 1, 3)
    i, j = i[label[i] == label[j]], j[label[i] == label[j]]
    found = []
    for mean, spread in ((-1.0, 0.2), (0.0, 0.6)):
        weights = mean + spread * rng.standard_normal(len(i))
        if hermitian:
            weights = weights + 1j * spread * rng.standard_normal(len(i))
        half = sp.csr_array((weights, (i, j)), shape=(n, n))
        found.append(half + half.conj().T)
    return found


@dataclass
class Case:
    problem: cp.Problem
    t: cp.Parameter
    matrix: cp.Variable | cp.Constraint  # whose value or dual is known on the pattern only
    sign: int = 1


def real(expr):
    return cp.real(expr) if expr.is_complex() else expr


def variable_case(n, is_complex, parts=None, sign=1, **attributes):
    C0, C1 = couplings(n, is_complex, parts=parts)
    t, X = cp.Parameter(), cp.Variable((n, n), **attributes)
    cost = real(cp.trace((C0 + t * C1) @ X))
    cone = X >> 0 if sign > 0 else X << 0
    rows = [real(cp.diag(X)) == sign * np.linspace(1, 3, n), cone]
    return Case(cp.Problem(cp.Minimize(sign * cost), rows), t, X, sign)


def inequality_case(n, hermitian, parts=None):
    C0, C1 = couplings(n, hermitian, parts=parts)
    t, y = cp.Parameter(), cp.Variable(n)
    cone = C0 + t * C1 - cp.diag(y) >> 0
    return Case(cp.Problem(cp.Maximize(np.linspace(1, 3, n) @ y), [cone]), t, cone)


CASES = {
    "symmetric": lambda: variable_case(26, False, symmetric=True),
    "hermitian": lambda: variable_case(26, True, hermitian=True),
    "hermitian with real data": lambda: variable_case(26, False, hermitian=True),
    "declared and written": lambda: variable_case(26, False, PSD=True),
    "negative, in parts": lambda: variable_case(32, False, [4, 26, 1, 1], sign=-1, NSD=True),
    "inequality": lambda: inequality_case(26, False),
    "hermitian inequality in parts": lambda: inequality_case(32, True, [1, 1, 26, 4]),
    "inequality with loose ends": lambda: inequality_case(31, True, [1, 26, 4]),
}


def force_cone(monkeypatch, is_sparse):
    def chosen(blocks, *_):
        return [Elimination(pattern) for pattern, _ in blocks] if is_sparse else None

    monkeypatch.setattr(layout, "sparse_eliminations", chosen)


@pytest.fixture(scope="module", params=CASES)
def dense(request):
    """A case, with its path from a compile without patterns."""
    case = CASES[request.param]()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(patterns, "PATTERN_ORDER", np.inf)
        path = tv.track(case.problem, case.t, (0, 1), t_eval=TIMES, method=tv.Series())
    assert not path._samples[0].form.layout.blocks.patterns
    return case, path


@pytest.fixture(scope="module", params=[False, True], ids=["embedded", "sparse cone"])
def both(request, dense):
    case, reference = dense
    with pytest.MonkeyPatch.context() as patch:
        force_cone(patch, request.param)
        path = tv.track(case.problem, case.t, (0, 1), t_eval=TIMES, method=tv.Series())
    form = path._samples[0].form
    assert form.cut.whole.blocks.patterns
    assert bool(form.layout.sparse or form.cut.pieces) == request.param
    return case, path, reference


def close(found, expected, tol=1e-5):
    np.testing.assert_allclose(found, expected, atol=tol, rtol=tol)


def test_values_duals_and_events_agree(both):
    case, path, reference = both
    assert set(path.status) == {"optimal"}
    close(path.value, reference.value, 1e-7)
    for variable in case.problem.variables():
        close(path[variable], reference[variable])
    for constraint in case.problem.constraints:
        close(path.dual(constraint), reference.dual(constraint))
    assert path.rank.tolist() == reference.rank.tolist()
    changes = [[(e.kind, e.before, e.after) for e in one.events] for one in (path, reference)]
    assert changes[0] == changes[1]
    close([e.t for e in path.events], [e.t for e in reference.events])
    assert max(audited(path._record.model, sample) for sample in path._samples) < 1e-7


def test_factors_agree(both):
    case, path, reference = both
    is_dual = isinstance(case.matrix, cp.Constraint)
    subject = case.matrix if case.sign > 0 else -case.matrix
    Y, expected = path(0.6).factor(subject), reference(0.6).factor(subject)
    assert Y.shape == expected.shape
    assert (np.diff(np.linalg.norm(Y, axis=0)) <= 1e-12).all()
    close(Y @ Y.conj().T, reference(0.6).dual(subject) if is_dual else reference(0.6)[subject])
    if case.sign < 0:
        with pytest.raises(ValueError, match="no factor"):
            path(0.6).factor(case.matrix)


def test_entries_and_derivatives_agree(both, monkeypatch):
    case, path, reference = both
    monkeypatch.setattr(model, "SMALL_ARRAY", 0)  # read entries as of a huge matrix
    (X,) = case.problem.variables()
    close(path(0.4).derivative(X), reference(0.4).derivative(X))
    close(path(0.4).derivative(), reference(0.4).derivative())
    if X.ndim == 2:
        few = cp.abs(case.t * X[20, 5] + 1) + cp.norm(X[:, 1]) + cp.max(cp.abs(X))
        for expr in (few, X[5:9, 22], X.T + 1, case.problem.objective):
            close(path[expr], reference[expr])


def test_diagnoses_agree(both):
    case, path, reference = both
    found, expected = path(0.4).regularity(), reference(0.4).regularity()
    differing = {c.name for c in found.conditions if c.holds != expected.holds(c.name)}
    close(found.speed, expected.speed)
    if case.sign < 0:
        # The split form has no X between the components, and holds two of them as bounds.
        assert differing == {"dual nondegeneracy"} and found.rank == expected.rank - 2
        return
    assert not differing and found.rank == expected.rank
    close(found.lowest_eigenvalue, expected.lowest_eigenvalue)
    spectra = [eigenvalues(one._record.model, one._samples) for one in (path, reference)]
    for own, whole in zip(*spectra, strict=True):
        close(own, whole[:, -own.shape[1] :])


def test_the_larger_kind_gets_the_pattern():
    for n, m, is_dual in ((40, 26, False), (26, 40, True)):
        first, second = variable_case(n, False, PSD=True), inequality_case(m, False)
        second.t.value = 0.3
        cost = first.problem.objective.expr - second.problem.objective.expr
        rows = first.problem.constraints + second.problem.constraints
        coefficients = Model(cp.Problem(cp.Minimize(cost), rows), first.t).reading.coefficients
        assert [pattern.n for pattern in coefficients.blocks.patterns.values()] == [40]
        assert coefficients.dual_reading == is_dual


def test_a_pattern_does_not_force_the_larger_reading():
    case = inequality_case(26, False)
    X = cp.Variable((60, 60), PSD=True)
    cost = case.problem.objective.expr - cp.sum(X)
    problem = cp.Problem(cp.Maximize(cost), [*case.problem.constraints, cp.diag(X) == 1])
    coefficients = Model(problem, case.t).reading.coefficients
    assert not coefficients.dual_reading and not coefficients.blocks.patterns


def test_equal_rows_on_other_patterns_are_no_repeats():
    n, t, level = 30, cp.Parameter(), cp.Variable()
    chain = sp.eye_array(n, k=1).tolil()
    forked = chain.copy()
    forked[0, 1] = 0
    forked[0, 2] = 1  # its rows hold the same numbers in the same order
    graphs = [(half + half.T).toarray() for half in (chain, forked)]
    rows = [level * np.eye(n) >> t * graph for graph in graphs]
    path = tv.track(cp.Problem(cp.Minimize(level), rows), t, (1, 2), t_eval=[2])
    close(path.value, 2 * np.linalg.eigvalsh(graphs).max(), 1e-7)


def test_canonicalize_keeps_every_entry():
    case = variable_case(26, False, PSD=True)
    form = tv.canonicalize(case.problem, case.t)
    C0, C1 = couplings(26, False)
    assert form.cones == [("psd", 26)]
    close(form.split(form.at(0.5).C)[0], (C0 + 0.5 * C1).toarray(), 1e-14)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_an_infeasible_variable_leaves_a_ray(is_sparse, monkeypatch):
    force_cone(monkeypatch, is_sparse)
    case = variable_case(26, False, symmetric=True)
    X, (diagonal, cone) = case.matrix, case.problem.constraints
    far = X[0, 1] == 5
    problem = cp.Problem(case.problem.objective, [diagonal, cone, far])
    case.t.value = 0.5
    assert problem.solve(method="tv") == np.inf
    Z = np.diag(diagonal.dual_value)
    Z[0, 1] = Z[1, 0] = far.dual_value / 2
    close(cone.dual_value, Z)
    assert np.linalg.eigvalsh(Z)[0] > -1e-7
    close(diagonal.dual_value @ np.linspace(1, 3, 26) + 5 * far.dual_value, -1)
