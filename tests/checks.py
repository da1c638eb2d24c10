"""Assertions that use nothing of the package but its public results."""

import warnings

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, Inequality

import cvxpy_tv as tv


def grid(model, points=101):
    return np.linspace(*model.span, points)


def track(model, points=101, **options):
    return tv.track(model.problem, model.t, model.span, t_eval=grid(model, points), **options)


def clarabel(problem):
    """The optimal value by CVXPY and Clarabel, on a copy that shares the variables."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        copy = cp.Problem(problem.objective, problem.constraints)
        return copy.solve(solver=cp.CLARABEL, ignore_dpp=True)


def reference(model, s):
    if model.exact:
        return model.exact(s)
    model.t.value = s
    return clarabel(model.problem)


def assert_close(found, expected, tol=2e-6):
    np.testing.assert_allclose(found, expected, rtol=tol, atol=tol)


def dense(expr):
    value = expr.value
    return value.toarray() if hasattr(value, "toarray") else value


def assert_kkt(problem):
    """The stored variables are feasible, and minimise the Lagrangian of the stored duals."""
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    lagrangian, scale = sign * problem.objective.expr, 1 + abs(problem.value)
    for constraint in problem.constraints:
        expr, dual = constraint.expr, np.asarray(constraint.dual_value)
        assert dual.shape == expr.shape
        if isinstance(constraint, PSD):
            for matrix in (dense(expr), dual):
                values = np.linalg.eigvalsh((matrix + matrix.conj().swapaxes(-1, -2)) / 2)
                assert values.min() >= -1e-7 * (1 + values.max())
            dual = -dual
        else:
            if not np.isfinite(expr.value).all():
                assert not dual.any()
                continue
            size = 1 + max(np.abs(side.value).max() for side in constraint.args)
            assert np.max(constraint.violation()) <= 1e-7 * size
            if isinstance(constraint, Inequality):
                assert dual.min() >= -1e-7 * (1 + dual.max())
                dual = dual.clip(0)
        term = cp.sum(cp.multiply(dual.conj(), expr))
        lagrangian += cp.real(term) if term.is_complex() else term
    attained = sign * problem.value / scale
    assert abs(lagrangian.value / scale - attained) <= 1e-6
    near = sum(
        cp.sum_squares((v - dense(v)) / (1 + abs(dense(v)).max())) for v in problem.variables()
    )
    assert attained - clarabel(cp.Problem(cp.Minimize(lagrangian / scale + near))) <= 1e-5


def times_of(path, kind):
    return [event.t for event in path.events if event.kind == kind]
