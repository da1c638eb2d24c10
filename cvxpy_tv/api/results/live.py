"""A point of any run as one of the model in which all Parameters are live, and its lines."""

from contextlib import suppress
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from cvxpy_tv.api.prepared import PreparedProblem
from cvxpy_tv.api.recent import as_guess
from cvxpy_tv.conic.arrays import Matrix, largest
from cvxpy_tv.conic.effort import WorkCounts
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.compile.atoms import SquareRoot, Untrackable
from cvxpy_tv.modeling.compile.terms import Source, Terms
from cvxpy_tv.modeling.evaluation import leaf_value
from cvxpy_tv.modeling.expressions import all_parameters, dense_value, nodes
from cvxpy_tv.modeling.gradient.backward import DEFINITE
from cvxpy_tv.modeling.gradient.chain import is_off_pattern
from cvxpy_tv.modeling.gradient.parameters import random_rate, room
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.sparse_values import nonzeros
from cvxpy_tv.modeling.sweep.model import SweptModel
from cvxpy_tv.modeling.validation import naming_largest_term
from cvxpy_tv.tracking.data.curve import LinearCurve
from cvxpy_tv.tracking.data.interpolated import InterpolatedCurve
from cvxpy_tv.tracking.derivatives import REACH
from cvxpy_tv.tracking.drivers.online import OnlineDriver
from cvxpy_tv.tracking.span import Span
from cvxpy_tv.tracking.trajectory import Trajectory

from .derivative import LocalPath

# A solve for derivatives has at most this tolerance.
LOOSEST_TOL = 1e-8
# A line is shortened by these factors until the data are defined at its end.
SHORTENINGS = (1.0, 1e-2, 1e-4)
# On an interval that has been halved more often than this, the data's slope has too few digits.
HALVINGS = 14
# The models that have been compiled, by the run's own copy of the problem and by their patterns.
MODELS: WeakKeyDictionary[cp.Problem, dict[bool, Model]] = WeakKeyDictionary()


def held_values(local: LocalPath) -> list[tuple[cp.Parameter, Any]]:
    """Return the values that all Parameters have at the sample."""
    terms = local.model.terms
    return terms.held + ([] if terms.t is None else [(terms.t, np.array(local.sample.t))])


def live_model(local: LocalPath, with_patterns: bool) -> Model:
    """Return the model with all Parameters live, at the values of the sample."""
    model = local.model
    if isinstance(model, SweptModel):
        raise ValueError(
            "A swept path knows its data only along t. For other derivatives, write the problem "
            "with Parameters, and use tv.track."
        )
    if model.terms.t is None and with_patterns:
        return with_definite_forms(local, model)
    known, terms = MODELS.setdefault(model.problem, {}), model.terms
    centred = [] if terms.t is None else [terms.t]
    if with_patterns not in known:
        try:
            with naming_largest_term(model.problem):
                known[with_patterns] = Model(
                    model.problem, None, terms.origin, with_patterns, centred
                )
        except Untrackable as obstacle:
            raise ValueError(
                f"The problem's {obstacle}, so it has no derivative in all of its Parameters. "
                "Make that Parameter a constant."
            ) from None
    model = known[with_patterns]
    terms = model.terms.holding(held_values(local), {})
    return with_definite_forms(local, model.with_terms(terms))


def with_definite_forms(local: LocalPath, model: Model) -> Model:
    """Lift each singular matrix Parameter of a `quad_form` by a rounding error.

    The problem is smooth in that matrix, but its root, which is compiled, has an infinite slope.
    Only a regular solution is lifted, since that could otherwise choose among optima.
    """
    held, lifted = dict(model.terms.held), {}
    for source in model.terms.sources:
        root = source.expr if isinstance(source, Source) else None
        if isinstance(root, SquareRoot) and isinstance(P := held.get(root.args[0]), np.ndarray):
            values = np.linalg.eigvalsh(P) if P.ndim == 2 else np.ones(1)
            if values[0] < (lift := 10 * values[-1] / DEFINITE):
                lifted[root.args[0]] = P + lift * np.eye(len(P))
    terms = model.terms.holding(list((held | lifted).items()), {})
    return model.with_terms(terms) if lifted and local.near.is_regular else model


def live_solution(local: LocalPath, model: Model) -> tuple[PreparedProblem, Sample]:
    """Return the live model prepared, and its solution, from the sample on."""
    sample, options = local.sample, local.prepared.options
    data = LinearCurve.constant(model.terms(np.zeros(1))[0])
    if model is local.model and options.tol <= LOOSEST_TOL:
        theta = model.theta(sample)[: model.terms.count]
        prepared, found = local.prepared, sample if np.allclose(theta, data.ends[0]) else None
    else:
        options = replace(options, tol=min(options.tol, LOOSEST_TOL))
        typical = model.terms.typical(data.ends, 1.0)
        prepared = PreparedProblem.tracked(model, typical, data, options, keeps_terms=True)
        driver = OnlineDriver(prepared.path_solver)
        driver.guess = as_guess(sample, prepared.path_solver.parametric.form)
        found = driver.advance(0.0)
    error = np.sqrt(max(sample.residual, LOOSEST_TOL)) * (1 + abs(sample.value))
    if not (found and found.solved and abs(found.value - sample.value) <= error):
        raise local.refusal("the problem's data no longer give this point")
    return prepared, found


class LivePoint:
    """The sample of a run, with the `values` of all Parameters of the problem and an expression.

    `scales` holds for each a change of its size, to the side on which it has more room.
    """

    def __init__(self, local: LocalPath, expr: cp.Expression | None) -> None:
        model = live_model(local, with_patterns=True)
        if expr is not None and is_off_pattern(model, expr):
            model = live_model(local, with_patterns=False)
        own = [] if expr is None else [n for n in nodes(expr) if isinstance(n, cp.Parameter)]
        self._local, self._model, self._leaves = local, model, all_parameters(model.problem) + own
        self._held = dict(model.terms.held)
        for leaf in own:
            if not isinstance(leaf, cp.CallbackParam):
                self._held.setdefault(leaf, leaf._value)
        self.values = {one: leaf_value(one, value) for one, value in self._held.items()}
        self.scales = {one: self._scale(one) for one in self._held}

    def random_rates(self) -> dict[cp.Parameter, Matrix]:
        """Return a generic direction, in which all Parameters have room to move."""
        rng = np.random.default_rng(0)
        rates = {
            one: np.full(one.shape, scale * rng.uniform(0.5, 1))
            if one.size == 1 and not one.is_complex()
            else random_rate(one, self.values[one], rng)
            for one, scale in self.scales.items()
        }
        return self.timed(rates)[0]

    def _bounds(self, parameter: cp.Parameter, keeps_sign: bool = True) -> tuple[float, float]:
        """Return the range in which a Parameter may move: the span, the samples, and its sign."""
        ranges = [(-np.inf, np.inf)]
        terms = self._local.model.terms
        if parameter is terms.t and (self._local.span.length or terms.has_callbacks):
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
        return largest(nonzeros(self.values[parameter])[1]) or 1.0

    def _scale(self, parameter: cp.Parameter) -> float:
        """Return its size with the sign of the roomier side, or that room if it is less."""
        (low, high), size = self._bounds(parameter), self._size(parameter)
        if parameter.size > 1:
            return size if high > 0 else -size
        here = dense_value(self.values[parameter]).real.item()
        return min(size, high - here) if high - here >= here - low else -min(size, here - low)

    def line(self, rates: dict[cp.Parameter, Matrix]) -> LocalPath:
        """Return the path on which the Parameters move at these rates.

        If t moves at the rate one, it is the path's own time, so that it is free of rounding.
        """
        speeds = [largest(nonzeros(rate)[1]) / self._size(one) for one, rate in rates.items()]
        length, held = 1 / (max(speeds, default=0.0) or 1.0), self._held
        terms = self._model.terms.holding(list(held.items()), {id(p): r for p, r in rates.items()})
        is_timed = np.all(rates.get(self._local.model.terms.t, 0.0) == 1)
        terms.start = start = self._local.sample.t if is_timed else 0.0
        terms.has_callbacks = len(held) < len(set(self._leaves)) or terms.has_callbacks
        # Signs are kept unless that leaves no side at all.
        for keeps_signs in (True, False):
            rooms = [room(self._bounds(p, keeps_signs), held[p], rate) for p, rate in rates.items()]
            if (reach := np.min([np.full(2, REACH * length), *rooms], axis=0)).any():
                break
        prepared, sample = live_solution(self._local, self._model)
        prepared = replace(prepared.detached(), model=self._model.with_terms(terms))
        assert prepared.path_solver.cold is not None
        prepared.path_solver.cold.follow(InterpolatedCurve(terms, halvings=HALVINGS))
        span = Span(defined_up_to(terms, -reach[0]), defined_up_to(terms, reach[1]))
        nothing, where = Trajectory(1.0, WorkCounts()), self._local.where
        return LocalPath(prepared, nothing, replace(sample, t=start), span, length, where)

    def timed(self, rates: dict[cp.Parameter, Matrix]) -> tuple[dict[cp.Parameter, Matrix], float]:
        """Divide the rates by that of t, if it moves; and return that divisor too."""
        divisor = float(np.ravel(rates.get(self._local.model.terms.t, 0.0))[0]) or 1.0
        return {one: rate / divisor for one, rate in rates.items()}, divisor


def defined_up_to(terms: Terms, way: float) -> float:
    """Return a time on the way from the start at which the data are finite and convex."""
    for factor in SHORTENINGS:
        with suppress(ValueError, cp.error.DCPError):
            terms(np.array([end := terms.start + factor * way]))
            return end
    return terms.start
