"""Copying the coefficients of repeated expressions gives the program of a walk over each."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_tv.modeling.compile import builder, extractor
from cvxpy_tv.modeling.compile.terms import new_terms

t = cp.Parameter()
A = np.arange(9.0).reshape(3, 3)
growth = cp.exp(t)
# Neighbours in this list differ in one setting, so that an outline must tell them apart.
STAGES = [
    lambda X, Y: A @ X @ A.T + t * np.eye(3) == Y,
    lambda X, Y: A @ Y @ A.T + t * np.eye(3) == X,
    lambda X, Y: A @ X @ A.T + t * np.eye(3) == X,
    lambda X, Y: A.T @ X @ A + t * np.eye(3) == Y,
    lambda X, Y: X[:2] == growth * Y[1:] / 2,
    lambda X, Y: X[1:] == growth * Y[1:] / 2,
    lambda X, Y: X[1:] == cp.exp(2 * t) * Y[1:] / (1 + t),
    lambda X, Y: cp.sum(X - Y, axis=0) == t,
    lambda X, Y: cp.sum(X - Y, axis=1) == t,
    lambda X, Y: cp.vec(X, order="C") == cp.vec(Y, order="C"),
    lambda X, Y: cp.vec(X, order="F") == cp.vec(Y, order="C"),
    lambda X, Y: cp.diag(X, 1) == cp.diag(Y, 1),
    lambda X, Y: cp.diag(X, -1) == cp.diag(Y, 1),
    lambda X, Y: X[[0, 1], [1, 2]] == Y[0, 0],
    lambda X, Y: X[[0, 2], [1, 2]] == Y[0, 0],
    lambda X, Y: X + 0 * Y >> t * t * A,
    lambda X, Y: cp.norm(X[0] - Y[1]) <= t,
]
STRUCTURES = [{}, {}, {"PSD": True}, {"symmetric": True}, {"hermitian": True}, {"complex": True}]


def compiled(problem):
    """Return the builder of a problem, and how many walks it made from a root."""
    walks = []
    walk = extractor.Extractor.rows
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(extractor.Extractor, "rows", lambda *args: walks.append(1) or walk(*args))
        return builder.ProgramBuilder(problem, new_terms(problem, t)), len(walks)


def test_copies_equal_walks(monkeypatch):
    chain = [cp.Variable((3, 3), **structure) for structure in STRUCTURES * 4]
    rows = [stage(*pair) for stage in STAGES for pair in pairwise(chain)]
    linear = sum(cp.trace(X) for X in chain if X.is_real())
    problem = cp.Problem(cp.Minimize(linear), [*rows, sum(X[0, 1] for X in chain) == 1])
    copied, few = compiled(problem)
    for module in (builder, extractor):
        monkeypatch.setattr(module, "MANY_PARTS", np.inf)
    walked, many = compiled(problem)
    assert few < 0.7 * many
    for field in ("row", "col", "term", "value"):
        found, expected = (getattr(each.program.tensor, field) for each in (copied, walked))
        np.testing.assert_array_equal(found, expected)


def test_the_walks_over_a_chain_do_not_grow_with_it():
    def walks(stages):
        chain = [cp.Variable((3, 3), PSD=True) for _ in range(stages)]
        rows = [STAGES[0](*pair) for pair in pairwise(chain)]
        return compiled(cp.Problem(cp.Minimize(sum(map(cp.trace, chain))), rows))[1]

    assert walks(20) == walks(60)
