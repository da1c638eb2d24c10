"""The audit stops a mistranslation, and nothing else."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression

import cvxpy_tv as tv
from cvxpy_tv.modeling.compile import affine, audit

from ..answers import point_at


class Halved(NegExpression):
    """An atom that inherits a rule which is wrong for it."""

    def numeric(self, values):
        return values[0] / 2


t, X = cp.Parameter(), cp.Variable((2, 2))
PLACES = {
    "objective": lambda e: (cp.sum(e), []),
    "equation": lambda e: (0, [e == 1]),
    "inequality": lambda e: (0, [e >= 1]),
    "matrix": lambda e: (0, [e >> 0]),
    "imaginary part": lambda e: (0, [X + 1j * e == 0]),
    "atom": lambda e: (cp.norm(e, "fro"), []),
    "factor that vanishes at the start": lambda e: (0, [X + cp.nlp.sin(t) * e == 0]),
    "small row": lambda e: (0, [1e-12 * e == 1e-12]),
}


@pytest.mark.parametrize("place", PLACES)
def test_a_wrong_rule_is_refused_wherever_it_is_used(place):
    cost, constraints = PLACES[place](Halved(X))
    problem = cp.Problem(cp.Minimize(cost + t), constraints)
    with pytest.raises(cp.error.SolverError, match="cannot translate"):
        tv.track(problem, t, (0, 1))


def test_entries_in_the_wrong_order_are_refused(monkeypatch):
    monkeypatch.setitem(affine.RULES, transpose, affine.AffineRules.each)
    with pytest.raises(cp.error.SolverError, match="cannot translate"):
        tv.canonicalize(cp.Problem(cp.Minimize(t), [np.eye(2) == X.T]), t)


def test_cancellation_in_cvxpys_own_value_is_no_mistranslation():
    x, y = cp.Variable(), cp.Variable()
    assert point_at(cp.Problem(cp.Minimize(y), [1e15 * x + y - 1e15 * x >= t]), t).value == (
        pytest.approx(0.7)
    )


def test_the_compile_calls_no_callback():
    times = []
    f = tv.function(t, lambda s: times.append(s) or np.full((2, 2), s))
    times.clear()
    tv.canonicalize(cp.Problem(cp.Minimize(cp.norm(X - cp.exp(f))), [(f @ X)[0, 0] >= f[1, 1]]), t)
    assert not times


def test_a_value_that_would_be_huge_is_not_formed(monkeypatch):
    monkeypatch.setattr(audit, "AUDITED_ENTRIES", 100)
    wide = cp.broadcast_to(Halved(X), (100, 2, 2))
    assert tv.canonicalize(cp.Problem(cp.Minimize(t), [wide[0] == 1]), t).at(0).A.shape[0] >= 1
    with pytest.raises(cp.error.SolverError, match="cannot translate"):
        tv.canonicalize(cp.Problem(cp.Minimize(t), [wide[0] == 1, Halved(X) >= 0]), t)
