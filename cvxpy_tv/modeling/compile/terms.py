"""The terms θ(t) in which the data are linear.

θ₀ is 1, and θ₁ is t − origin, so that (t − 2020)³ does not cancel. Every other term is an entry
of a *source* (an expression without variables that CVXPY evaluates, such as exp(t) or a callback),
or a product of two earlier terms.
"""

import copy
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, Matrix
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.evaluation import Evaluator, leaf_value
from cvxpy_tv.modeling.expressions import all_parameters, brief, dense_value, nodes
from cvxpy_tv.modeling.leaves import View, assigned, shown
from cvxpy_tv.modeling.sparse_values import values_at
from cvxpy_tv.tracking.data.curve import TermRange

from .rounding import denoised
from .variables import independent_entries

TIME = 1  # the term that is t − origin
# An entry below this fraction of its source's largest is zero but for rounding, as sin(π) is.
VANISHING_ENTRY = 1e-12


@dataclass(frozen=True)
class Source(TermRange):
    """An expression without variables whose independent entries are a range of terms.

    `formula` is a private copy of it, in which all that does not move is a constant. The terms are
    the real parts of its entries `real`, and then the imaginary parts of its entries `imaginary`.
    """

    expr: cp.Expression
    formula: cp.Expression
    real: Array | slice
    imaginary: Array | slice

    def value(self, evaluate: Evaluator) -> Array:
        """Return the source's terms."""
        value = denoised(evaluate(self.formula))
        real = picked(value, self.real).real
        if not self.expr.is_complex():
            return real
        return np.concatenate((real, picked(value, self.imaginary).imag))


def picked(value: Matrix, entries: Array | slice) -> Array:
    """Return some entries of a dense or sparse value; a slice stands for the first few."""
    if not sp.issparse(value):
        return value.ravel()[entries]
    return values_at(value, np.arange(entries.stop) if isinstance(entries, slice) else entries)


@dataclass(frozen=True)
class ClaimedSign:
    """The sign, 1 or −1, that data must keep for the problem to be convex."""

    expr: cp.Expression
    formula: cp.Expression
    sign: int

    def check(self, evaluate: Evaluator, where: str) -> None:
        if np.any(self.sign * dense_value(evaluate(self.formula)).real < 0):
            raise cp.error.DCPError(
                f"The problem is not convex{where}: {brief(self.expr)} has changed its sign from "
                "the one that CVXPY assumes, on which the convexity of an atom rests. Keep the "
                "data where they have that sign."
            )


class Terms:
    """The list of a model's terms, and their evaluation at any time.

    The `live` Parameters are compiled as terms, and all others as constants.
    `t` is the one that plays the part of time, if any does. `held` then keeps the values of all the
    others, of which some were `given` in place of the Parameter's own.
    Without a t, the `centred` Parameter is expanded about the origin. Held ones move with the time
    from `start` on, at the `rates` that are listed by their `id`.
    `knots` are the times at which a source is known not to be smooth.
    """

    def __init__(self, t: cp.Parameter | None, origin: float) -> None:
        self.t, self.origin = t, origin
        self.count = 2
        self.live: set[cp.Parameter] = set()
        self.sources: list[TermRange] = []
        self.products: list[tuple[Array, Array, Array]] = []  # term, left factor, right factor
        self.held: list[tuple[cp.Parameter, Any]] = []
        self.given: list[tuple[cp.Parameter, object]] = []
        self.centred: cp.Parameter | None = None
        self.rates: dict[int, Matrix] = {}
        self.start = 0.0
        self.signs: list[ClaimedSign] = []
        self.has_callbacks = False
        self.knots = np.zeros(0)
        self.rough: list[
            tuple[float, float]
        ] = []  # the stretches on which no series is to be tried
        self._known_products: dict[int, int] = {}

    def source(self, expr: cp.Expression, formula: cp.Expression) -> Tensor:
        """Add an expression as a source, and return its entries in the new terms."""
        start = self.count
        picks: list[Array | slice] = []
        pieces = []
        for unit in (1.0, 1j) if expr.is_complex() else (1.0,):
            entries = independent_entries(expr, imaginary=unit == 1j)
            zeros = np.zeros_like(entries.entry)
            term = self.count + entries.number
            pieces.append(Tensor(entries.entry, zeros, term, unit * entries.sign))
            picks.append(entries.representatives())
            self.count += entries.count
        if self.count > start:
            self.sources.append(
                Source(start, self.count - start, expr, formula, picks[0], picks[-1])
            )
        return Tensor.joined(pieces)

    def product(self, left: Array, right: Array) -> Array:
        """Return the term that is the product of each pair, and add those that are new."""
        result = left + right  # right wherever one of the two is term 0, the constant 1
        both = np.flatnonzero(left * right)
        if len(both):
            left, right = np.broadcast_arrays(left, right)
            pairs = np.sort([left[both], right[both]], axis=0)
            keys, which = np.unique((pairs[0] << 32) + pairs[1], return_inverse=True)
            known, first = self._known_products, self.count
            new = np.array([key for key in keys.tolist() if key not in known], np.int64)
            if len(new):
                self.count += len(new)
                known.update(zip(new.tolist(), range(first, self.count), strict=True))
                self.products.append((np.arange(first, self.count), new >> 32, new & (2**32 - 1)))
            result[both] = np.array([known[key] for key in keys.tolist()])[which]
        return result

    def hold(self, given: list[tuple[cp.Parameter, object]]) -> None:
        """Take note of given values. A callback may read a Parameter that the problem lacks."""
        own = {id(parameter) for parameter, _ in self.held}
        self.held += [pair for pair in given if id(pair[0]) not in own]
        self.given = given

    def store(self, time: float) -> None:
        """Write the time and the given values into their Parameters, for good."""
        if self.t is not None:
            self.t.save_value(np.float64(time))
        for parameter, value in self.given:
            parameter._value = copy.deepcopy(value)

    def _bindings(self, time: float | None) -> list[tuple[cp.Parameter, object]]:
        if self.t is None:
            return self.held
        return [*self.held, (self.t, None if time is None else np.float64(time))]

    def borrowed(self, time: float | None = None) -> AbstractContextManager[None]:
        """Write the model's values into the Parameters for a while, so that CVXPY can solve."""
        return assigned(self._bindings(time))

    def held_values(self) -> dict[int, Matrix]:
        """Return the values of the held Parameters by their `id`, for an evaluator."""
        return {id(parameter): leaf_value(parameter, value) for parameter, value in self.held}

    def values(self, expr: cp.Expression, times: Array, points: list[dict[int, Array]]) -> Array:
        """Evaluate any expression at each time, for values of its variables given by their `id`."""
        held = self.held_values()
        has_callbacks = any(isinstance(node, cp.CallbackParam) for node in nodes(expr))
        values = []
        with shown(self._bindings(None)) if has_callbacks else nullcontext(View()) as view:
            for time, point in zip(times, points, strict=True):
                values.append(self._evaluator(time, view, held | point).checked(expr))
        stacked = np.reshape(values, (len(times), *expr.shape))
        return stacked if expr.is_complex() else stacked.real

    def _evaluator(self, time: float, view: View, known: dict[int, Matrix]) -> Evaluator:
        """Return an evaluator for this time, and let the callbacks see that time too."""
        if self.t is not None:
            known[id(self.t)] = view.values[id(self.t)] = np.float64(time)
        for parameter, value in self.at(time).held if self.rates else []:
            view.values[id(parameter)], known[id(parameter)] = value, leaf_value(parameter, value)
        return Evaluator(known)

    def is_live(self, parameter: cp.Parameter) -> bool:
        """Tell whether a Parameter is compiled as terms. A callback always is."""
        return isinstance(parameter, cp.CallbackParam) or parameter in self.live

    def changed(self) -> list[cp.Parameter]:
        """Return the Parameters that have left the values at which they are held."""
        return [parameter for parameter, value in self.held if differ(parameter._value, value)]

    def at_present_values(self) -> "Terms":
        """Return a copy that holds the Parameters at their values of now. Only live ones differ."""
        held = self.live if self.t is None else [parameter for parameter, _ in self.held]
        return self.holding([(one, copy.deepcopy(one._value)) for one in held], {})

    def holding(self, held: list[tuple[cp.Parameter, Any]], rates: dict[int, Matrix]) -> "Terms":
        """Return a copy with these values, as CVXPY stores them, and these rates."""
        terms = copy.copy(self)
        terms.held, terms.rates = held, rates
        return terms

    def at(self, time: float) -> "Terms":
        """Return a copy that holds the Parameters where their rates have taken them by then."""
        rates, time = self.rates, time - self.start
        held = [(p, v + time * rates[id(p)] if id(p) in rates else v) for p, v in self.held]
        return self.holding(held, {})

    def leaves(self, times: Array) -> Array:
        """Return θ at each time, with zeros in place of the products."""
        theta = np.zeros((len(times), self.count))
        theta[:, 0] = 1.0
        theta[:, TIME] = 0.0 if self.t is None else times - self.origin
        if self.is_polynomial:
            return theta
        viewing = shown(self._bindings(None)) if self.has_callbacks else nullcontext(View())
        live = {id(p): leaf_value(p, value) for p, value in self.held if self.is_live(p)}
        with viewing as view, np.errstate(all="ignore"):
            for row, time in zip(theta, times, strict=True):
                evaluate = self._evaluator(time, view, dict(live))
                for source in self._formulas:
                    row[source.start : source.start + source.size] = source.value(evaluate)
                self._check(row, time, evaluate)
        return theta

    @property
    def _formulas(self) -> list[Source]:
        return [source for source in self.sources if isinstance(source, Source)]

    def _check(self, theta: Array, time: float, evaluate: Evaluator) -> None:
        """Refuse a time at which the data are not finite, or the problem is not convex."""
        where = "" if self.t is None else f" at t = {time:.12g}"
        if not np.isfinite(theta).all():
            term = np.flatnonzero(~np.isfinite(theta))[0]
            expr = next(s.expr for s in self._formulas if s.start <= term < s.start + s.size)
            raise not_finite(expr, where)
        for claim in self.signs:
            claim.check(evaluate, where)

    def completed(self, theta: Array) -> Array:
        """Fill in the products, in place, in each row of `theta`."""
        for term, left, right in self.products:
            theta[:, term] = theta[:, left] * theta[:, right]
        return theta

    def sizes(self, theta: Array) -> Array:
        """Return the largest entry of each source."""
        return np.array([theta[s.start : s.start + s.size].max() for s in self.sources])

    def typical(self, theta: Array, time: float) -> Array:
        """Return the magnitudes of θ to scale for, given some values and the farthest time."""
        typical = np.abs(theta).max(axis=0)
        typical[TIME] = abs(time - self.origin) or 1.0
        for source, size in zip(self.sources, self.sizes(typical), strict=True):
            # An entry that happens to vanish now may not later: it counts as its neighbours do.
            own = typical[source.start : source.start + source.size]
            own[own <= VANISHING_ENTRY * size] = size or 1.0
        return self.completed(typical[None])[0]

    @property
    def is_polynomial(self) -> bool:
        """Whether θ is a polynomial in t, so that nothing of the user's is ever evaluated."""
        return not self.sources and not self.signs

    def __call__(self, times: Array) -> Array:
        return self.completed(self.leaves(times))


def differ(first: Matrix, second: Matrix) -> bool:
    """Tell whether two values of one Parameter differ, without making sparse ones dense."""
    if sp.issparse(first) and sp.issparse(second):
        return bool((first.tocsr() != second.tocsr()).nnz)
    return not np.array_equal(dense_value(first), dense_value(second))


def not_finite(expr: cp.Expression, where: str) -> ValueError:
    """Return the error for data that are NaN or infinite."""
    return ValueError(
        f"The data are not finite{where}: {brief(expr)} is NaN or Inf. Check its values, and keep "
        "the span clear of poles and inside the domain of each function."
    )


def new_terms(
    problem: cp.Problem, t: cp.Parameter | None, origin: float = 0.0, live: Iterable = ()
) -> Terms:
    """Return an empty list of terms, in which t, all callbacks and these Parameters are live.

    Without a t, every Parameter is live, and is read anew at each evaluation. The one that is
    named as live is then expanded about the origin.
    """
    terms, parameters = Terms(t, origin), all_parameters(problem)
    plain = [one for one in parameters if not isinstance(one, cp.CallbackParam)]
    terms.live = set(plain) if t is None else {t, *live}
    terms.has_callbacks = len(plain) < len(parameters)
    if t is None:
        terms.centred = next(iter(live), None)
    else:
        terms.held = [(one, copy.deepcopy(one._value)) for one in plain if one is not t]
        for function in (one for one in parameters if getattr(one, "t", None) is t):
            terms.knots = np.union1d(terms.knots, function.knots)
    return terms
