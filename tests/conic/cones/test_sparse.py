"""The symbolic and the numeric factorization of a sparse block."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxpy_tv.conic.cones.pattern import Pattern
from cvxpy_tv.conic.cones.sparse import elimination
from cvxpy_tv.conic.cones.sparse.cone import SparseSemidefinite


def test_symbolic_counts_are_those_of_a_dense_factor():
    rng = np.random.default_rng(0)
    matrix = Pattern.of(60, *rng.integers(60, size=(2, 90))).graph + 10 * sp.eye_array(60)
    order = rng.permutation(60)
    L = np.linalg.cholesky(matrix.toarray()[np.ix_(order, order)])
    assert list(elimination.column_counts(matrix, order)) == list((L != 0).sum(axis=0) - 1)


@pytest.mark.parametrize(
    ("leaves", "links", "is_chain"), [(5000, 15_000, False), (20_000, 10_000, True)]
)
def test_hubs_do_not_make_a_pattern_of_little_fill_hopeless(leaves, links, is_chain, monkeypatch):
    monkeypatch.setattr(elimination, "available_memory", lambda: 2**30)
    rng, hubs = np.random.default_rng(0), 600 if is_chain else 100
    i, j = rng.integers(leaves, size=links), leaves + rng.integers(hubs, size=links)
    chain = np.arange(leaves - 1 if is_chain else 0)
    found = elimination.Elimination(
        Pattern.of(leaves + hubs, np.append(i, chain), np.append(j, chain + 1))
    )
    assert not found.is_hopeless and found.flops < 1e8


@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("is_reused", [False, True])
def test_eigenvalues_are_counted_beyond_a_zero_pivot(hermitian, is_reused):
    """A path of six vertices has a zero diagonal, and three negative eigenvalues."""
    pattern = Pattern.of(6, np.arange(5), np.arange(1, 6))
    cone = SparseSemidefinite(pattern, hermitian, np.zeros(0, int))
    z = (pattern.rows != pattern.graph.indices).astype(cone.stack.dtype).view(float)
    if is_reused:
        assert cone.algebra.count_below(z, -2.0) == 0
    assert cone.algebra.count_below(z, 0.0) == 3
