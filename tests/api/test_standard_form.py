import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv

from ..checks import assert_close, reference
from ..models import classics, menagerie, smooth, zoo


def test_maxcut_has_its_textbook_data():
    model, (W0, W1) = classics.maxcut(5), classics.maxcut_weights(5, 0)
    form = tv.canonicalize(model.problem, model.t)
    A, b, C = form.at(0.3)
    assert (form.reading, form.cones) == ("primal", [("psd", 5)])
    assert_close(A.toarray(), [np.diag(row).ravel() for row in np.eye(5)], 1e-14)
    assert_close(b, np.ones(5), 1e-14)
    assert_close(form.split(C)[0], W0 + 0.3 * W1, 1e-14)
    assert model.t.value is None


def solved(form, s):
    """The user's optimal value, by Clarabel on the standard form."""
    A, b, C = form.at(s)
    pieces, constraints = [], []
    exponents = iter(form.exponents)
    for kind, n in form.cones:
        if kind in ("psd", "hermitian", "log_det", "hermitian_log_det"):
            is_real = not kind.startswith("hermitian")
            X = cp.Variable((n, n), **{"symmetric" if is_real else "hermitian": True})
            flat = cp.vec(X, order="C")
            if kind.endswith("log_det"):
                pieces.append(numbers := cp.Variable(2))
                constraints += [numbers[1] == 1, numbers[0] <= cp.log_det(X)]
            pieces.append(
                flat if is_real else cp.vec(cp.vstack([cp.real(flat), cp.imag(flat)]), order="F")
            )
            constraints.append(X >> 0)
        elif kind in ("exp", "power"):
            pieces.append(x := cp.Variable(3))
            args = x[0], x[1], x[2]
            constraints.append(
                cp.ExpCone(*args) if kind == "exp" else cp.PowCone3D(*args, next(exponents))
            )
        else:
            pieces.append(x := cp.Variable(n, nonneg=kind == "nonneg"))
            constraints += [cp.SOC(x[0], x[1:])] if kind == "soc" else []
    x = cp.hstack(pieces)
    value = cp.Problem(cp.Minimize(C @ x), [A @ x == b, *constraints]).solve(solver=cp.CLARABEL)
    return form.sign * value + form.offset(s)


@pytest.mark.parametrize(
    "build",
    [
        classics.right_side_moves,
        classics.operator_moves,
        zoo.lqr_control_weight,
        zoo.e_optimal_design,
        zoo.helstrom_measurement,
        zoo.meshed_power_flow,
        smooth.gibbs,
        smooth.poisson,
        smooth.norm_fit,
        smooth.graphical_lasso,
        smooth.SMOOTH["complex_lasso_pair"],
    ],
)
def test_the_standard_form_has_the_problems_value(build):
    model = build()
    assert_close(
        solved(tv.canonicalize(model.problem, model.t), 0.45), reference(model, 0.45), 1e-5
    )


@pytest.mark.parametrize(
    ("build", "reading", "equations", "cones"),
    [
        (lambda: classics.maxcut(9, lmi=True), "dual", 9, [("psd", 9)]),
        (zoo.phaselift, "primal", 21, [("hermitian", 5)]),
        (zoo.rotation_synchronisation, "primal", 36, [("psd", 18)]),
        (menagerie.MODELS["symmetric_by_equation"], "primal", 6, [("psd", 6)]),
        (menagerie.MODELS["diagonal_scaling"], "dual", 5, [("nonneg", 5), ("psd", 5)]),
        (menagerie.MODELS["fantope"], "primal", 29, [("psd", 7), ("psd", 7)]),
        (zoo.worst_case_risk_mixed_units, "dual", 21, [("free", 6), ("nonneg", 42), ("psd", 6)]),
        (smooth.gibbs, "primal", 5, [("exp", 3)] * 4),
        (smooth.cobb_douglas, "primal", 3, [("nonneg", 1)] + [("power", 3)] * 3),
        (smooth.lasso_pair, "primal", 2, [("nonneg", 2), ("log_det", 2)]),
    ],
)
def test_structure_is_recognised(build, reading, equations, cones):
    model = build()
    form = tv.canonicalize(model.problem, model.t)
    assert (form.reading, len(form.at(0.5).b), form.cones) == (reading, equations, cones)


def test_an_exponent_that_moves_has_no_standard_form():
    t, x = cp.Parameter(value=0.5), cp.Variable()
    with pytest.raises(cp.SolverError, match="exponent that moves"):
        tv.canonicalize(cp.Problem(cp.Maximize(x), [cp.PowCone3D(2, 3, x, t)]), t)
