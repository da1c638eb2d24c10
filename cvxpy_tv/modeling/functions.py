"""CVXPY expressions from Python functions of t and from sampled data."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline, make_interp_spline

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.modeling.compile.rounding import denoised
from cvxpy_tv.modeling.expressions import all_parameters, dense_value
from cvxpy_tv.modeling.indexing import located, sorted_set
from cvxpy_tv.modeling.sparse_values import nonzeros

from .validation import check_parameter

# A function that touches zero may fall this far below it by rounding, and still be nonnegative.
SIGN_SLACK = 1e-12
# A time that was computed may miss the end of the samples by this fraction of their times.
END_SLACK = 1e-12
# A sparse value with more entries than this is not made dense, and so must keep its pattern.
LARGEST_DENSE_VALUE = 2000**2


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A callback that returns f at the value of t, or one part of it, and checks the result."""

    t: cp.Parameter
    f: Callable[[float], Any]
    shape: tuple[int, ...]
    part: Literal["all", "real", "imag"]
    nonneg: bool

    def __call__(self) -> Array:
        if (time := self.t.value) is None:
            raise cp.error.ParameterError(f"The Parameter {self.t.name()} has no value. Set it.")
        value = dense_value(self.f(float(time)))
        if value.shape != self.shape:
            raise ValueError(
                f"The function returned the shape {value.shape} at t = {time:g}, after {self.shape}"
                " at first. It must keep one shape."
            )
        if self.part == "all" and np.iscomplexobj(value) and value.imag.any():
            raise ValueError(
                f"The function returned a complex value at t = {time:g}, after a real one at "
                "first. Make it return a complex type at all times."
            )
        if self.nonneg and value.real.min() < -SIGN_SLACK:
            raise ValueError(
                f"A value declared nonneg is {value.real.min():.3g} at t = {time:g}. Drop that; "
                'or, if a cubic spline undershoots its samples, use kind="linear".'
            )
        if self.part == "all":
            return np.asarray(value.real, float)
        value = denoised(value.astype(complex))  # one part alone would not show what is noise
        return value.imag if self.part == "imag" else value.real


class Function(cp.CallbackParam):
    """A Parameter whose callback depends on nothing but t. It is smooth between its `knots`."""

    t: cp.Parameter
    knots: Array = np.zeros(0)


def expression(
    t: cp.Parameter, f: Callable[[float], Any], example: Array, nonneg: bool, knots: Array
) -> cp.Expression:
    """Return f(t) as an expression with the shape and the type of `example`."""

    def parameter(part: Literal["all", "real", "imag"], **attributes: bool) -> Function:
        leaf = Function(Evaluation(t, f, example.shape, part, nonneg), example.shape, **attributes)
        leaf.t = t
        leaf.knots = knots
        return leaf

    if example.dtype.kind not in "biufc":
        raise ValueError(f"The values must be numbers or arrays of them, not {example.dtype}.")
    if not np.iscomplexobj(example):
        return parameter("all", nonneg=nonneg)
    if nonneg:
        raise ValueError("Complex values have no sign. Drop `nonneg`, or take the real part.")
    return parameter("real") + 1j * parameter("imag")


@dataclass(frozen=True, eq=False)
class StoredEntries:
    """A function that returns the sorted `entries` of the sparse matrices that `f` returns."""

    f: Callable[[float], Any]
    shape: tuple[int, ...]
    entries: Array

    def __call__(self, time: float) -> Array:
        value = self.f(time)
        if np.shape(value) != self.shape:
            raise ValueError(
                f"The function returned the shape {np.shape(value)} at t = {time:g}, after "
                f"{self.shape} at first. It must keep one shape."
            )
        return self.of(value, time)

    def of(self, value: Any, time: float) -> Array:
        listed, numbers = nonzeros(sp.coo_array(value))
        listed, numbers = listed[numbers != 0], numbers[numbers != 0]
        place = located(listed, self.entries)
        if (place < 0).any():
            i, j = divmod(listed[place < 0][0], self.shape[1])
            raise ValueError(
                f"The function returned the entry ({i}, {j}) at t = {time:g}, which its first "
                "value did not store. Store explicit zeros, or set t.value to a time at which all "
                "entries are present before calling tv.function."
            )
        stored = np.zeros(len(self.entries), np.result_type(numbers, float))
        np.add.at(stored, place, numbers)
        return stored


def sparse_expression(
    t: cp.Parameter, f: Callable[[float], Any], example: Any, time: float, nonneg: bool
) -> cp.Expression:
    """Return f(t) as an expression that is nonzero only where the sparse `example` has entries."""
    entries = sorted_set(np.append(nonzeros(example)[0], 0))  # a Parameter cannot be empty
    stored = StoredEntries(f, example.shape, entries)
    values = expression(t, stored, stored.of(example, time), nonneg, np.zeros(0))
    count = len(entries)
    shape = math.prod(example.shape), count
    scatter = sp.csc_array((np.ones(count), entries, np.arange(count + 1)), shape=shape)
    return cp.reshape(cp.Constant(scatter) @ values, example.shape, order="C")


def is_huge_and_sparse(value: Any) -> bool:
    return sp.issparse(value) and value.ndim == 2 and math.prod(value.shape) > LARGEST_DENSE_VALUE


def function(t: cp.Parameter, f: Callable[[float], Any], *, nonneg: bool = False) -> cp.Expression:
    """Turn a Python function of time into a CVXPY expression.

    Parameters
    ----------
    t : cvxpy.Parameter
        The real scalar Parameter that stands for time.
    f : callable
        Takes a float and returns a number or an array, real or complex, always of one shape.
        It is called once now to learn that shape: at `t.value`, or if that is None at 0 or 1.
        A sparse matrix of over four million entries may later fill only those that it stores then.
    nonneg : bool, optional
        Declares that no value is negative. CVXPY needs this where the expression scales a
        nonlinear atom, as in ``function(...) * cp.norm(x)``.

    Returns
    -------
    cvxpy.Expression
        The data f(t). They also work in a plain ``problem.solve()``, at `t.value`.

    Raises
    ------
    ValueError
        If `t` is not a real scalar Parameter, or `f` fails or does not return numbers. Later,
        when it is evaluated, if `f` changes its shape or type or breaks `nonneg`.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import cvxpy_tv as tv
    >>> t, x = cp.Parameter(), cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(x), [x >= tv.function(t, np.cos)])
    >>> path = tv.track(problem, t, (0, np.pi), t_eval=[0, np.pi / 3, np.pi])
    >>> path[x].round(6).tolist()
    [1.0, 0.5, -1.0]
    """
    check_parameter(t)
    if not callable(f):
        raise ValueError(f"`f` must be a callable that takes a time, not a {type(f).__name__}.")
    failure = None
    for time in (0.0, 1.0) if t.value is None else (float(t.value),):
        try:
            with np.errstate(all="ignore"):
                example = f(time)
                example = example if is_huge_and_sparse(example) else dense_value(example)
        except Exception as error:
            failure = error
        else:
            if is_huge_and_sparse(example):
                return sparse_expression(t, f, example, time, nonneg)
            return expression(t, f, example, nonneg, np.zeros(0))
    raise ValueError(
        f"`f` failed at t = {time:g}, where it was called to learn its shape: {failure!r}. Set "
        "t.value to a time at which it is defined."
    ) from failure


@dataclass(frozen=True, eq=False)
class Interpolant:
    """A spline that refuses times beyond its first and last sample."""

    spline: Callable[[float], Array]
    first: float
    last: float

    def __call__(self, time: float) -> Array:
        require_sampled(self.first, self.last, time)
        return self.spline(time)


def require_sampled(first: float, last: float, time: float) -> None:
    """Refuse a time outside [first, last], unless it misses only by rounding."""
    rounding = END_SLACK * max(abs(first), abs(last))
    if not first - rounding <= time <= last + rounding:
        raise ValueError(
            f"t = {time:g} lies beyond the samples, which cover [{first:g}, {last:g}]. Shorten "
            "the span, or add samples."
        )


def interpolate(
    t: cp.Parameter,
    times: ArrayLike,
    samples: ArrayLike,
    kind: Literal["cubic", "linear"] = "cubic",
    *,
    nonneg: bool = False,
) -> cp.Expression:
    """Turn data that were sampled in time into a CVXPY expression.

    Parameters
    ----------
    t : cvxpy.Parameter
        The real scalar Parameter that stands for time.
    times : array_like
        At least two times, strictly increasing.
    samples : array_like
        The value at each time, along the first axis: numbers or arrays, real or complex.
    kind : {"cubic", "linear"}, optional
        A cubic spline, which is the default, or straight lines between the samples.
    nonneg : bool, optional
        Declares that no value is negative, as in `function`. A cubic spline can dip below
        nonnegative samples; straight lines cannot.

    Returns
    -------
    cvxpy.Expression
        The data that pass through ``samples[k]`` at ``times[k]``.

    Raises
    ------
    ValueError
        If the times are not increasing, the shapes disagree, or a sample is not finite. Later,
        when it is evaluated at a time beyond the samples.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvxpy_tv as tv
    >>> t, x = cp.Parameter(), cp.Variable()
    >>> demand = tv.interpolate(t, [0, 1, 2], [1.0, 3.0, 2.0], kind="linear")
    >>> path = tv.track(cp.Problem(cp.Minimize(x), [x >= demand]), t, (0, 2), t_eval=[0.5, 1.5])
    >>> path[x].round(6).tolist()
    [2.0, 2.5]
    """
    check_parameter(t)
    if kind not in ("cubic", "linear"):
        raise ValueError(f'`kind` must be "cubic" or "linear", not {kind!r}.')
    knots, values = checked_samples(times, samples)
    spline = CubicSpline(knots, values) if kind == "cubic" else make_interp_spline(knots, values, 1)
    return expression(t, Interpolant(spline, knots[0], knots[-1]), values[0], nonneg, knots)


def checked_samples(times: ArrayLike, samples: ArrayLike) -> tuple[Array, Array]:
    """Return the arguments of `interpolate` as arrays, or say what is wrong with them."""
    try:
        knots = np.array(times, float)
        kind = complex if np.iscomplexobj(samples) else float
        values: Array = np.ma.filled(np.ma.array(samples, kind, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`times` must be real numbers, and `samples` numbers or arrays of one shape: {error}"
        ) from error
    if knots.ndim != 1 or len(knots) < 2 or not np.isfinite(knots).all():
        raise ValueError("`times` must be a vector of at least two finite times, without NaN.")
    if len(wrong := np.flatnonzero(np.diff(knots) <= 0)):
        before, after = knots[wrong[0] : wrong[0] + 2]
        fault = f"{after:g} is repeated" if after == before else f"{after:g} follows {before:g}"
        raise ValueError(f"`times` must be strictly increasing, but {fault}. Sort and merge them.")
    if values.shape[:1] != knots.shape:
        raise ValueError(
            f"`samples` has the shape {values.shape}, but there are {len(knots)} times. Put time "
            "on its first axis."
        )
    if len(wrong := np.flatnonzero(~np.isfinite(values).reshape(len(knots), -1).all(axis=1))):
        raise ValueError(
            f"The sample at t = {knots[wrong[0]]:g} is NaN, Inf or masked. Drop or replace it."
        )
    return knots, values


def check_coverage(problem: cp.Problem, t: cp.Parameter, times: tuple[float, ...]) -> None:
    """Refuse times beyond the samples of any interpolant of t."""
    for leaf in all_parameters(problem):
        if isinstance(leaf, Function) and len(leaf.knots) and leaf.t is t:
            for time in times:
                require_sampled(leaf.knots[0], leaf.knots[-1], time)
