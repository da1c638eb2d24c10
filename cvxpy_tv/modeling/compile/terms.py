"""The terms θ(t) in which the data are linear.

θ₀ is 1, and θ₁ is t − origin, so that (t − 2020)³ does not cancel. Every other term is an entry
of a *source* (an expression without variables that CVXPY evaluates, such as exp(t) or a callback),
or a product of two earlier terms.
"""

import copy
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.modeling.expressions import brief, dense_value

# Sources read the user's Parameters, which jobs on other threads may share.
LOCK = threading.RLock()
TIME = 1  # the term that is t − origin
# An entry below this fraction of its source's largest is zero but for rounding, as sin(π) is.
VANISHING_ENTRY = 1e-12


@dataclass(frozen=True)
class Source:
    """An expression without variables whose entries are terms.

    It fills `size` terms from `start` on: its real parts, then its imaginary parts if it has any.
    """

    expr: cp.Expression
    start: int
    size: int

    def value(self) -> Array:
        """Return the source's terms for the present values of the Parameters."""
        expr = self.expr
        if isinstance(expr, cp.CallbackParam):
            # The `value` property validates by projecting, at many times the callback's cost.
            value = np.asarray(dense_value(expr._callback()))
            if value.shape != expr.shape or (np.iscomplexobj(value) and value.imag.any()):
                raise ValueError(
                    f"The callback of {expr.name()} returned a {value.dtype} value of shape "
                    f"{value.shape}; it must return a real one of shape {expr.shape}."
                )
        else:
            value = np.asarray(dense_value(expr._value_impl()))
        value = value.ravel()
        return np.concatenate((value.real, value.imag)) if self.size > expr.size else value.real


class Terms:
    """The list of a model's terms, and their evaluation at any time.

    `t` is None when every Parameter is a source. Otherwise the other Parameters are constants, and
    `held` keeps their values. `knots` are the times at which a source is known not to be smooth.
    """

    def __init__(self, t: cp.Parameter | None, origin: float) -> None:
        self.t, self.origin = t, origin
        self.count = 2
        self.sources: list[Source] = []
        self.products: list[tuple[Array, Array, Array]] = []  # term, left factor, right factor
        self.held: list[tuple[cp.Parameter, object]] = []
        self.signs: list[tuple[cp.Expression, int]] = []  # what convexity relies on
        self.knots = np.zeros(0)
        self._known_products: dict[int, int] = {}

    def source(self, expr: cp.Expression) -> Source:
        """Add the entries of an expression as new terms."""
        source = Source(expr, self.count, expr.size * (2 if expr.is_complex() else 1))
        self.sources.append(source)
        self.count += source.size
        return source

    def product(self, left: Array, right: Array) -> Array:
        """Return the term that is the product of each pair, and add those that are new."""
        result = left + right  # right wherever one of the two is term 0, the constant 1
        both = np.flatnonzero(left * right)
        if len(both):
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

    @contextmanager
    def borrowed(self, time: float | None = None) -> Iterator[None]:
        """Give the Parameters the values of the model, and afterwards those they had."""
        wanted = self.held + ([(self.t, time)] if self.t is not None else [])
        with LOCK:
            saved = [(parameter, parameter._value) for parameter, _ in wanted]
            try:
                for parameter, value in wanted:
                    parameter._value = value
                if time is not None:
                    self.move(time)
                yield
            finally:
                for parameter, value in saved:
                    parameter._value = value

    def outdated(self) -> bool:
        """Tell whether a Parameter has left the value at which it is held."""
        return any(
            not np.array_equal(dense_value(parameter._value), dense_value(value))
            for parameter, value in self.held
        )

    def move(self, time: float) -> None:
        """Set t, while it is borrowed."""
        if self.t is not None:
            self.t._value = np.float64(time)

    def leaves(self, times: Array) -> Array:
        """Return θ at each time, with zeros in place of the products."""
        theta = np.zeros((len(times), self.count))
        theta[:, 0], theta[:, TIME] = 1.0, times - self.origin
        if self.sources or self.signs:
            with self.borrowed(), np.errstate(all="ignore"):
                for row, time in zip(theta, times, strict=True):
                    self.move(time)
                    for source in self.sources:
                        row[source.start : source.start + source.size] = source.value()
                    self._check(row, time)
        return theta

    def _check(self, theta: Array, time: float) -> None:
        """Refuse a time at which the data are not finite, or the problem is not convex."""
        where = "" if self.t is None else f" at t = {time:.12g}"
        if not np.isfinite(theta).all():
            term = np.flatnonzero(~np.isfinite(theta))[0]
            expr = next(s.expr for s in self.sources if s.start <= term < s.start + s.size)
            raise not_finite(expr, where)
        for expr, sign in self.signs:
            if np.min(sign * dense_value(expr._value_impl())) < 0:
                raise cp.error.DCPError(
                    f"The problem is not convex{where}: {brief(expr)} scales a nonlinear atom and "
                    "has changed its sign. Keep the span where the sign is the one CVXPY assumes."
                )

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


def not_finite(expr: cp.Expression, where: str) -> ValueError:
    """Return the error for data that are NaN or infinite."""
    return ValueError(
        f"The data are not finite{where}: {brief(expr)} is NaN or Inf. Check its values, and keep "
        "the span clear of poles and inside the domain of each function."
    )


def new_terms(problem: cp.Problem, t: cp.Parameter | None, origin: float = 0.0) -> Terms:
    """Return an empty list of terms that holds every Parameter but t at its present value."""
    terms = Terms(t, origin)
    for parameter in problem.parameters() if t is not None else []:
        if isinstance(parameter, cp.CallbackParam):
            terms.knots = np.union1d(terms.knots, getattr(parameter, "knots", []))
        elif parameter is not t:
            terms.held.append((parameter, copy.copy(parameter._value)))
    return terms
