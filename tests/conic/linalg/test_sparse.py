"""The sparse Newton system gives the steps and the paths of the dense one."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.linalg import null_space, subspace_angles

from cvxpy_tv.conic import form
from cvxpy_tv.conic.linalg.dense import DenseAssembly
from cvxpy_tv.conic.linalg.quasidefinite import Workspace
from cvxpy_tv.conic.linalg.sparse import SparseAssembly
from tests.checks import assert_close, track
from tests.models import zoo

ROWS = 60


def system(kind, unused_rows=0, repeated_columns=0):
    """Return a factored saddle system of a chain, with its matrix.

    Its N has slacks, which the sparse system peels off, and columns that span several rows.
    """
    rng = np.random.default_rng(0)
    used = ROWS - unused_rows
    index = np.arange(used - 2)[:, None] + np.arange(3)
    halves = rng.standard_normal((len(index), 3, 2))
    blocks = halves @ halves.mT
    spanning = sp.random_array((used, 8), density=0.3, rng=rng).toarray()
    N = np.hstack((np.eye(used)[:, ::7], spanning, 2 * spanning[:, :repeated_columns]))
    N = np.pad(N, ((0, unused_rows), (0, 0)))
    M = np.zeros((ROWS, ROWS))
    np.add.at(M, (index[:, :, None], index[:, None, :]), blocks)
    assembly = kind(ROWS)
    assembly.add_blocks(index, blocks)
    saddle = assembly.saddle([sp.csc_array(N) if kind is SparseAssembly else N])
    return saddle, np.block([[M, N], [N.T, np.zeros((N.shape[1],) * 2)]])


@pytest.mark.parametrize("kind", [DenseAssembly, SparseAssembly])
@pytest.mark.parametrize(("dual", "primal"), [(0, 0), (2, 0), (0, 3), (2, 3)])
def test_steps_and_null_spaces(kind, dual, primal):
    saddle, K = system(kind, dual, primal)
    rhs = K @ np.random.default_rng(1).standard_normal(len(K))
    assert saddle.nullity == dual + primal
    assert_allclose(K @ saddle.solve(rhs), rhs, atol=1e-9)
    assert saddle.rays(rhs)[2] < 1e-9
    if primal:
        found = saddle.null_directions(False, lambda: np.ones(len(K) - ROWS), lambda v: v)
        expected = null_space(K[:ROWS, ROWS:])
        assert found.shape == expected.shape and subspace_angles(found, expected).max() < 1e-8
    if dual:
        rhs[ROWS - 1] = 1.0  # an equation 0 = 1
        assert saddle.rays(rhs)[2] > 1e-3


def test_a_reused_workspace_reports_a_zero_pivot():
    workspace, (row, col) = Workspace(), np.indices((2, 2)).reshape(2, -1)

    def solution(*entries):
        K = workspace.matrix(row, col, np.array(entries, float), 2)
        return workspace.factors(K, np.zeros(2)).solve(np.ones(2))

    assert_allclose(solution(2, 1, 1, 2), 1 / 3)
    with pytest.raises(RuntimeError, match="zero pivot"):
        solution(0, 1, 1, 0)
    assert_allclose(solution(3, 1, 1, 3), 1 / 4)


def force_system(monkeypatch, is_sparse):
    monkeypatch.setattr(form, "sparse_entries", lambda *_: 1.0 if is_sparse else None)


@pytest.mark.parametrize("name", sorted(set(zoo.MODELS) - {"graphical_lasso"}))
@pytest.mark.usefixtures("warm_starts_only")
def test_paths_agree(name, monkeypatch):
    paths = []
    for is_sparse in (False, True):
        force_system(monkeypatch, is_sparse)
        paths.append(track(zoo.MODELS[name](), 11))
    dense, sparse = paths
    assert sparse._samples[0].form.is_sparse and not dense._samples[0].form.is_sparse
    assert set(sparse.status) == {"optimal"}
    assert_close(sparse.value, dense.value, 1e-7)
    assert sparse.stats.ipm_solves <= dense.stats.ipm_solves + 1
