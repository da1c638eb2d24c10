"""What a compiled model knows about the user's problem."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.constraints import PSD

from cvxpy_tv.modeling.model import Model


def test_constraints_of_atoms_lead_back_to_the_atoms_that_the_user_wrote():
    t, x, z = cp.Parameter(), cp.Variable(3), cp.Variable(3, complex=True)
    hinge = cp.pos(x - t)
    outer = cp.norm_inf(hinge)
    modulus = cp.norm1(z)  # its rule goes through other atoms
    spectral = cp.lambda_sum_largest(cp.diag(x), 2)  # its rule has a semidefinite variable
    model = Model(cp.Problem(cp.Minimize(outer + modulus), [spectral <= 1]), t)

    def brought_in_by(atom):
        return [p.constraint for p in model.atom_constraints if p.atom is atom]

    counts = [len(brought_in_by(atom)) for atom in (hinge, outer, modulus, spectral)]
    assert counts == [2, 2, 3, 3] and len(model.atom_constraints) == 10
    assert sum(isinstance(constraint, PSD) for constraint in brought_in_by(spectral)) == 2
    assert [placed.atom for placed in model.placed] == [None]


@pytest.mark.parametrize("drop", [lambda e: e + np.array([]), lambda e: e**0])
def test_an_atom_keeps_its_domain_where_its_value_is_dropped(drop):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x + cp.sum(drop(cp.sqrt(x - 1)))))
    problem.solve(method="tv")
    assert x.value == pytest.approx(1)
