"""Derivatives in all Parameters: forwards along a line of their values, and in reverse."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, Matrix, largest
from cvxpy_tv.conic.effort import WorkCounts
from cvxpy_tv.modeling.compile.terms import Terms
from cvxpy_tv.modeling.evaluation import leaf_value
from cvxpy_tv.modeling.expressions import all_parameters, brief, dense_value, nodes
from cvxpy_tv.modeling.gradient.chain import ChainRule, depends_on_choice, is_off_pattern
from cvxpy_tv.modeling.gradient.parameters import as_stored, checked_rate, random_rate, room
from cvxpy_tv.modeling.sparse_values import nonzeros, values_at
from cvxpy_tv.tracking.data.interpolated import InterpolatedCurve
from cvxpy_tv.tracking.derivatives import REACH
from cvxpy_tv.tracking.sensitivity import Sensitivity, value_gradient
from cvxpy_tv.tracking.span import Span
from cvxpy_tv.tracking.trajectory import Trajectory

from .derivative import AGREEMENT, SLOPE_FLOOR, LocalPath, NotDifferentiable
from .live import live_model, live_solution

Gradient: TypeAlias = dict[cp.Parameter, Matrix]

# A line is shortened by these factors until the data are defined at its end.
SHORTENINGS = (1.0, 1e-2, 1e-4)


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


class LivePoint:
    """The derivatives of an expression, or of the objective for None, at the sample of a run."""

    def __init__(self, local: LocalPath, expr: cp.Expression | None) -> None:
        model = live_model(local, with_patterns=True)
        if expr is not None and is_off_pattern(model, expr):
            model = live_model(local, with_patterns=False)
        self._local, self._expr, self._model = local, expr, model
        self._leaves = all_parameters(model.problem)
        if expr is not None:
            self._leaves = self._leaves + [n for n in nodes(expr) if isinstance(n, cp.Parameter)]
        self._held = dict(model.terms.held)
        for leaf in self._leaves:
            if not isinstance(leaf, cp.CallbackParam):
                self._held.setdefault(leaf, leaf._value)
        self._values = {one: leaf_value(one, value) for one, value in self._held.items()}

    def derivative(self, along: Any) -> Any:
        """Return the derivative along the user's changes of some Parameters."""
        if not isinstance(along, Mapping):
            raise ValueError(
                "`along` must be a dict from Parameters to their changes, as in along={p: dp}. A "
                'point of solve(method="tv") has no time, so it always needs one.'
            )
        for key in along:
            if not (isinstance(key, cp.Parameter) and key in self._held):
                raise ValueError(
                    f"{brief(key)} is no Parameter of the problem or the expression that takes "
                    "values. Pass the very objects that they were built from."
                )
        line = self._line({key: checked_rate(key, change) for key, change in along.items()})
        slope = line.derivative(self._expr)
        if (expr := self._expr) is not None:
            real, imaginary = np.random.default_rng(0).standard_normal((2, *expr.shape))
            weights = np.asarray(real + 1j * imaginary if expr.is_complex() else real)
            self._linearized(line, lambda found: self._require_unique(line, found, weights))
        return slope

    def gradient(self) -> dict[cp.Parameter, Any]:
        """Return the gradient. If anything is in doubt, check it along a random direction."""
        rng, scales = np.random.default_rng(0), {one: self._scale(one) for one in self._held}
        rates = {one: random_rate(one, value, rng) for one, value in self._values.items()}
        if (t := self._local.model.terms.t) is not None:
            rates[t] = np.array(scales[t])
        line, rules = self._line(rates), []

        def at(found: Sensitivity | None) -> Gradient | None:
            sample = found.sample if found else line.sample
            rules.append(rule := ChainRule(line.model, sample, self._expr, np.ones(1)))
            problem = (
                found.problem
                if found
                else line.prepared.path_solver.parametric.in_form(sample.form).at(0.0)
            )
            if found is None or self._expr is None:
                of_theta: Array | None = line.model.sense * value_gradient(problem, sample)
            else:
                self._require_unique(line, found, np.ones(1))
                of_theta = found.gradient(rule.weights())
            theta = problem.data.theta[0]
            return None if of_theta is None else rule.gradient(theta, of_theta, scales)

        near, *far = self._linearized(line, at) or [at(None)]
        gradient = {one: 2 * g - far[0][one] for one, g in near.items()} if far else near
        if far or not line.near.is_regular or any(rule.is_doubtful for rule in rules):
            self._require_slope(line, gradient, rates)
        return {one: g if sp.issparse(g) else g[()] for one, g in gradient.items()}

    def _linearized(self, line: LocalPath, compute: Callable[[Sensitivity], Any]) -> list:
        """Compute something at the sample, or just beside it. Only the objective can do without."""
        found = line.near.linearized(lambda one, _: compute(one), line.near.towards[-1:])
        if not found and self._expr is not None:
            raise line.refusal("the optimality conditions have no regular linearization")
        return found

    def _require_unique(self, line: LocalPath, found: Sensitivity, weights: Array) -> bool:
        assert self._expr is not None
        if depends_on_choice(line.model, found, self._expr, weights):
            raise NotDifferentiable(
                f"Not differentiable at {line.where}: the optimum is not unique, and "
                f"{brief(self._expr)} depends on the choice. Add a small strictly convex term, or "
                "ask for what all optima share."
            )
        return True

    def _require_slope(self, line: LocalPath, gradient: Gradient, rates: Gradient) -> None:
        """Raise unless the derivative along a line exists, and is what the gradient says."""
        products = [np.zeros(0)]
        for parameter, rate in rates.items():
            entries, numbers = nonzeros(rate)
            own = values_at(as_stored(parameter, gradient[parameter]), entries)
            products.append((own.conj() * numbers).real)
        terms, slope = np.concatenate(products), line.derivative(self._expr)
        here = (
            self._local.sample.value
            if self._expr is None
            else line.model.values([line.sample], self._expr)
        )
        floor = SLOPE_FLOOR * (1 + np.abs(here).max()) / line.length
        if largest(slope - terms.sum()) > AGREEMENT * (np.linalg.norm(terms) + floor):
            raise line.refusal("the derivatives along different directions fit no gradient")

    def _bounds(self, parameter: cp.Parameter, keeps_sign: bool = True) -> tuple[float, float]:
        """Return the range in which a Parameter may move: the span, the samples, and its sign."""
        ranges = [(-np.inf, np.inf)]
        if parameter is self._local.model.terms.t:
            ranges.append((min(self._local.span), max(self._local.span)))
        for leaf in self._leaves:
            if getattr(leaf, "t", None) is parameter and len(leaf.knots):
                ranges.append((leaf.knots[0], leaf.knots[-1]))
        if keeps_sign and (parameter.is_nonneg() or parameter.is_nonpos()):
            ranges.append((0.0, np.inf) if parameter.is_nonneg() else (-np.inf, 0.0))
        return max(low for low, _ in ranges), min(high for _, high in ranges)

    def _size(self, parameter: cp.Parameter) -> float:
        """Return the change of a Parameter that changes the problem by about its size."""
        if parameter is self._local.model.terms.t and self._local.length:
            return self._local.length
        return largest(nonzeros(self._values[parameter])[1]) or 1.0

    def _scale(self, parameter: cp.Parameter) -> float:
        """Return its size, with the sign of the side on which it has more room, and within that."""
        (low, high), size = self._bounds(parameter), self._size(parameter)
        if parameter.size > 1:
            return size if high > 0 else -size
        here = dense_value(self._values[parameter]).real.item()
        return min(size, high - here) if high - here >= here - low else -min(size, here - low)

    def _line(self, rates: Gradient) -> LocalPath:
        """Return the path on which the Parameters move at these rates, with the sample at 0."""
        speeds = [largest(nonzeros(rate)[1]) / self._size(one) for one, rate in rates.items()]
        length, held = 1 / (max(speeds, default=0.0) or 1.0), self._held
        terms = self._model.terms.holding(list(held.items()), {id(p): r for p, r in rates.items()})
        terms.has_callbacks = len(held) < len(set(self._leaves)) or terms.has_callbacks
        # Signs are kept unless that leaves no side at all.
        for keeps_signs in (True, False):
            rooms = [room(self._bounds(p, keeps_signs), held[p], rate) for p, rate in rates.items()]
            if (reach := np.min([np.full(2, REACH * length), *rooms], axis=0)).any():
                break
        prepared, sample = live_solution(self._local, self._model)
        prepared = replace(prepared.detached(), model=self._model.with_terms(terms))
        assert prepared.path_solver.cold is not None
        prepared.path_solver.cold.follow(InterpolatedCurve(terms))
        span = Span(defined_up_to(terms, -reach[0]), defined_up_to(terms, reach[1]))
        nothing = Trajectory(1.0, WorkCounts())
        return LocalPath(prepared, nothing, sample, span, length, self._local.where)


def defined_up_to(terms: Terms, end: float) -> float:
    """Return a time towards the end at which the data are finite and convex, or else 0."""
    for factor in SHORTENINGS:
        with suppress(ValueError, cp.error.DCPError):
            terms(np.array([factor * end]))
            return factor * end
    return 0.0
