"""Derivatives in all Parameters: forwards along a line of their values, and in reverse."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, Matrix, largest
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.expressions import brief
from cvxpy_tv.modeling.gradient.chain import ChainRule
from cvxpy_tv.modeling.gradient.parameters import as_stored, checked_rate
from cvxpy_tv.modeling.sparse_values import nonzeros, values_at
from cvxpy_tv.tracking.sensitivity.base import Sensitivity, value_gradient

from .derivative import AGREEMENT, SLOPE_FLOOR, LocalPath, NotDifferentiable
from .live import LivePoint

Gradient: TypeAlias = dict[cp.Parameter, Matrix]

SOME_PARAMETERS = (
    "That was along a random change of all Parameters. If only some are at fault, such as one "
    "side of a redundant equation, make those constants, or use derivative(along=...)."
)


def real_scalar(local: LocalPath, subject: Any) -> cp.Expression | None:
    """Return the expression whose gradient is wanted, or None for the objective."""
    if not isinstance(subject, Mapping):
        expr = local.expression(subject)
        if expr is not None and (expr.size != 1 or expr.is_complex()):
            raise ValueError(
                f"Only a real scalar has a gradient, not {brief(expr)}. Sum it or take its real "
                "part, or pass a dict from it to weights."
            )
        return expr
    total: Any = cp.Constant(0.0)
    for key, given in subject.items():
        expr = local.expression(key)
        expr = local.model.problem.objective.expr if expr is None else expr
        weights = given if sp.issparse(given) else np.asarray(given)
        is_numeric = weights.dtype.kind in "biufc" and np.isfinite(nonzeros(weights)[1]).all()
        if weights.shape != expr.shape or not is_numeric:
            raise ValueError(f"The weights of {brief(expr)} must be finite, of shape {expr.shape}.")
        inner = cp.sum(cp.multiply(weights.conj(), expr))
        total = total + (cp.real(inner) if inner.is_complex() else inner)
    return total


def directional(local: LocalPath, expr: cp.Expression | None, along: Any) -> Any:
    """Return the derivative along the user's changes of some Parameters."""
    if not isinstance(along, Mapping):
        raise ValueError(
            "`along` must be a dict from Parameters to their changes, as in along={p: dp}. A "
            'point of solve(method="tv") has no time, so it always needs one.'
        )
    live = LivePoint(local, expr)
    for key in along:
        if not (isinstance(key, cp.Parameter) and key in live.values):
            raise ValueError(
                f"{brief(key)} is no Parameter of the problem or the expression that takes "
                "values. Pass the very objects that they were built from."
            )
    rates, factor = live.timed({key: checked_rate(key, change) for key, change in along.items()})
    line = live.line(rates)
    slope = factor * line.derivative(expr)
    if expr is not None:
        real, imaginary = np.random.default_rng(0).standard_normal((2, *expr.shape))
        weights = np.asarray(real + 1j * imaginary if expr.is_complex() else real)
        linearized(line, expr, weights, has_adjoint)
    return slope


def has_adjoint(found: Sensitivity, rule: ChainRule) -> object:
    """Return None if the linearization is in doubt, and fails on the rule's weights."""
    return found.gradient(rule.weights()) if found.is_doubtful else rule


def gradient(local: LocalPath, expr: cp.Expression | None) -> dict[cp.Parameter, Any]:
    """Return the gradient. If anything is in doubt, check it along a random direction."""
    live, one = LivePoint(local, expr), np.ones(1)
    checks: list[ChainRule | Sensitivity] = []
    line = live.line(rates := live.random_rates())

    def swept(found: Sensitivity, rule: ChainRule) -> Gradient | None:
        checks.extend((rule, found))
        if expr is None:
            return of_value(found.problem, found.sample, rule)
        of_theta, theta = found.gradient(rule.weights()), found.problem.data.theta[0]
        return None if of_theta is None else rule.gradient(theta, of_theta, live.scales)

    def of_value(problem: Snapshot, sample: Sample, rule: ChainRule) -> Gradient:
        of_theta = line.model.sense * value_gradient(problem, sample)
        return rule.gradient(problem.data.theta[0], of_theta, live.scales)

    if not (results := linearized(line, expr, one, swept)):
        problem = line.prepared.path_solver.parametric.in_form(line.sample.form).at(line.sample.t)
        results = [of_value(problem, line.sample, ChainRule(line.model, line.sample, None, one))]
    near, *far = results
    found = {parameter: 2 * g - far[0][parameter] for parameter, g in near.items()} if far else near
    if far or not line.near.is_regular or any(check.is_doubtful for check in checks):
        try:
            require_slope(line, expr, found, rates)
        except NotDifferentiable as error:
            raise NotDifferentiable(f"{error} {SOME_PARAMETERS}") from None
    return {parameter: g if sp.issparse(g) else g[()] for parameter, g in found.items()}


def linearized(
    line: LocalPath,
    expr: cp.Expression | None,
    weights: Array,
    compute: Callable[[Sensitivity, ChainRule], Any],
) -> list:
    """Compute something at the sample, or once and twice a shift beside it.

    An expression must have such a linearization, and with these weights be one for all optima.
    """

    def unique_rule(found: Sensitivity) -> ChainRule:
        rule = ChainRule(line.model, found.sample, expr, weights)
        if expr is not None and rule.depends_on_choice(found):
            raise NotDifferentiable(
                f"Not differentiable at {line.where}: the optimum is not unique, and {brief(expr)} "
                "depends on the choice. Add a small strictly convex term, or ask for what all "
                "optima share."
            )
        return rule

    if (here := line.near.here) and here.is_strict and not here.is_regular:
        unique_rule(here)  # a shift may break the tie
    side = line.near.towards[-1:] or [line.sample.t]
    results = line.near.linearized(lambda found, _: compute(found, unique_rule(found)), side)
    if not results and expr is not None:
        raise line.refusal("the optimality conditions are too degenerate to be linearized")
    return results


def require_slope(
    line: LocalPath, expr: cp.Expression | None, found: Gradient, rates: Gradient
) -> None:
    """Raise unless the derivative along a line exists, and is what the gradient says."""
    products = [np.zeros(0)]
    for parameter, rate in rates.items():
        entries, numbers = nonzeros(rate)
        own = values_at(as_stored(parameter, found[parameter]), entries)
        products.append((own.conj() * numbers).real)
    terms = np.concatenate(products)
    here = line.sample.value if expr is None else line.model.values([line.sample], expr).item()
    size = np.linalg.norm(terms) + SLOPE_FLOOR * (1 + abs(here)) / line.length
    if largest(line.derivative(expr) - terms.sum()) > AGREEMENT * size:
        raise line.refusal("the derivatives along different directions fit no gradient")
