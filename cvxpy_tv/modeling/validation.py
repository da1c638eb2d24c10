"""Refusals of problems that cannot be followed, before any work is done."""

import copy
import math
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom
from cvxpy.constraints import PSD, Equality, Inequality
from cvxpy.error import DCPError, ParameterError, SolverError

from cvxpy_tv.conic.machine import available_memory
from cvxpy_tv.modeling.expressions import all_parameters, brief, nodes
from cvxpy_tv.modeling.leaves import shown
from cvxpy_tv.modeling.outlines import Outlines

# At its peak the compile holds 140 to 270 bytes for each row and each entry of a variable.
BYTES_PER_ROW = 140
# Any other item that it lists is four numbers, and is copied at least once.
BYTES_PER_ENTRY = 64
# A semidefinite matrix without a pattern takes at least this much for each real entry, by the time
# of its first solve.
BYTES_PER_MATRIX_ENTRY = 300
# No machine lacks this much, and asking for its limit takes longer than a small compile's step.
ALWAYS_AVAILABLE = 2**26
# While a dense value is formed from its factors, this many more of its size exist.
WORKING_COPIES = 4

# These follow the DCP rules if their arguments are affine.
TAKING_AFFINE = (cp.Minimize, cp.Maximize, Equality, Inequality, PSD)

SMALLER_PROBLEM = "Make the model smaller, or its data sparse, or use a machine with more memory."
FEWER_ENTRIES = (
    "Use point.factor(X) for a semidefinite variable and point.factor(constraint) for the dual of "
    "a matrix inequality, or ask for an expression of few entries."
)

_ENTRY_LIMIT: ContextVar[float] = ContextVar("entry_limit", default=np.inf)


def check_problem(problem: cp.Problem, t: cp.Parameter | None) -> None:
    """Refuse anything but a continuous convex problem whose Parameters, t aside, have values."""
    if not isinstance(problem, cp.Problem):
        raise ValueError(f"`problem` must be a cp.Problem, not a {type(problem).__name__}.")
    if not problem.variables():
        raise ValueError("The problem has no variables. Evaluate its objective directly instead.")
    if problem.is_mixed_integer() or any(isinstance(c, cp.FiniteSet) for c in problem.constraints):
        raise SolverError(
            "The problem is mixed-integer, so its optimum has no path to follow. Relax the "
            "integer and boolean variables, or call problem.solve() with a mixed-integer solver."
        )
    if (culprit := first_not_dcp(problem)) is not None:
        raise DCPError(
            f"The problem is not convex by CVXPY's DCP rules: {brief(culprit, 100)}. Rewrite that "
            "part; if t scales a nonlinear atom, declare its sign: cp.Parameter(nonneg=True)."
        )
    check_values(problem, t)


def first_not_dcp(problem: cp.Problem) -> object | None:
    """Return the objective or the first constraint that breaks the DCP rules, if any does.

    An expression with an outline is affine, which is much quicker to see than by CVXPY's rules.
    """
    outlines = Outlines()
    for part in (problem.objective, *problem.constraints):
        is_plain = type(part) in TAKING_AFFINE and all(map(outlines.of, part.args))
        if not is_plain and not part.is_dcp():
            return part
    return None


def check_values(problem: cp.Problem, t: cp.Parameter | None) -> None:
    """Refuse a problem in which a Parameter other than t has no value."""
    for parameter in all_parameters(problem):
        if parameter is not t and not is_callback(parameter) and parameter._value is None:
            raise ParameterError(
                f"The Parameter {parameter.name()} has no value. Set {parameter.name()}.value "
                "before the call."
            )


def checked_values(
    problem: cp.Problem, t: cp.Parameter, parameters: Any
) -> list[tuple[cp.Parameter, object]]:
    """Return each of the given Parameters with its value as CVXPY would store it."""
    if parameters is None or not isinstance(problem, cp.Problem):
        return []
    if not isinstance(parameters, Mapping):
        raise ValueError(
            f"`parameters` must be a dict such as {{p: 1.0}}, not a {type(parameters).__name__}."
        )
    own = all_parameters(problem)
    for parameter in parameters:
        if not isinstance(parameter, cp.Parameter) or is_callback(parameter):
            raise ValueError(
                f"A key of `parameters` must be a cp.Parameter, not {brief(repr(parameter))}. Pass "
                "the very object that the problem was built with."
            )
        if parameter is t:
            raise ValueError("`parameters` holds t, whose values come from `t_span`. Drop it.")
        if not any(each is parameter or is_callback(each) for each in own):
            raise ValueError(
                f"The Parameter {parameter.name()} is not part of the problem. Pass the very "
                "object that the problem was built with."
            )
    return [(parameter, as_stored(parameter, value)) for parameter, value in parameters.items()]


def as_stored(parameter: cp.Parameter, value: Any) -> object:
    """Return a private copy of what the Parameter would store, once CVXPY has checked the value."""
    if value is None:
        raise ValueError(
            f"The value for {parameter.name()} in `parameters` is None. Drop the entry."
        )
    is_sparse = parameter.sparse_idx is not None and hasattr(value, "tocoo")
    with shown([(parameter, None)]):
        try:
            setattr(parameter, "value_sparse" if is_sparse else "value", copy.deepcopy(value))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The value for {parameter.name()} in `parameters` does not suit it: {error}"
            ) from None
        return parameter._value


def fits(needed: float) -> bool:
    """Tell whether the machine has this many bytes."""
    return needed <= ALWAYS_AVAILABLE or needed <= available_memory()


def require_memory(needed: float, what: str, remedy: str = SMALLER_PROBLEM) -> None:
    """Refuse to go on if `what` needs more bytes than the machine has."""
    if needed > (available := available_memory()):
        raise SolverError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, but {available / 2**30:,.1f} "
            f"GiB are available. {remedy}"
        )


@contextmanager
def within_memory() -> Iterator[None]:
    """Turn a lack of memory that no estimate has foreseen into the usual refusal."""
    try:
        yield
    except MemoryError as error:
        traceback.clear_frames(error.__traceback__)  # which hold the memory
        raise SolverError(
            f"The problem needs more than the {available_memory() / 2**30:,.1f} GiB of memory that "
            f"are available. {SMALLER_PROBLEM}"
        ) from error


@contextmanager
def naming_largest_term(problem: cp.Problem) -> Iterator[None]:
    """Let a refusal for want of memory name the term of the problem that has the most entries."""
    try:
        with within_memory():
            yield
    except SolverError as error:
        if str(error).endswith(SMALLER_PROBLEM):
            term, shape = max(sized_terms(problem), key=lambda found: math.prod(found[1]))
            sides = " × ".join(f"{length:,}" for length in shape)
            error.args = (f"{error} The largest term is {brief(term)}, with {sides} entries.",)
        raise


def sized_terms(problem: cp.Problem) -> Iterator[tuple[object, tuple[int, ...]]]:
    """Yield the nonlinear atoms, the constraints and the variables, each with its largest shape."""
    for node in nodes(problem):
        is_nonlinear = isinstance(node, Atom) and not isinstance(node, AffAtom)
        if isinstance(node, cp.normNuc | cp.sigma_max):  # they take a square matrix of both sides
            yield node, (sum(node.args[0].shape),) * 2
        elif is_nonlinear or isinstance(node, cp.Constraint):
            yield node, max((arg.shape for arg in node.args), key=math.prod)
    yield from ((variable, variable.shape) for variable in problem.variables())


def dense_bytes(count: int, expr: cp.Expression) -> int:
    """Estimate the bytes that it takes to form `count` dense values of an expression."""
    return (count + WORKING_COPIES) * expr.size * (16 if expr.is_complex() else 8)


def require_dense(count: int, expr: cp.Expression, what: str = "value") -> None:
    """Refuse to form `count` dense values in the shape of an expression unless they fit."""
    if not fits(needed := dense_bytes(count, expr)):
        shape = " × ".join(f"{length:,}" for length in expr.shape)
        times = f" at {count} times" if count > 1 else ""
        require_memory(needed, f"A dense {what} of shape {shape}{times}", FEWER_ENTRIES)


def require_entries(count: int, what: str, bytes_each: int = BYTES_PER_ENTRY) -> None:
    """Refuse to list this many rows, entries or coefficients unless they fit in memory."""
    if count > _ENTRY_LIMIT.get():
        raise SolverError(f"Compiling {count:,} {what} exceeds the limit for this expression.")
    if count * bytes_each > ALWAYS_AVAILABLE:
        require_memory(count * bytes_each, f"Compiling {count:,} {what}")


def require_dense_cone(matrix: cp.Expression) -> None:
    """Refuse a semidefinite matrix, or a batch of them, unless all its entries fit in memory."""
    bytes_each = BYTES_PER_MATRIX_ENTRY * (1 + matrix.is_complex())
    require_entries(matrix.size, "entries of a dense semidefinite matrix", bytes_each)


@contextmanager
def entry_limit(count: float) -> Iterator[None]:
    """Make `require_entries` refuse more than this many, for a compile that has an alternative."""
    token = _ENTRY_LIMIT.set(count)
    try:
        yield
    finally:
        _ENTRY_LIMIT.reset(token)


def is_callback(parameter: cp.Parameter) -> bool:
    return isinstance(parameter, cp.CallbackParam)


def check_parameter(t: cp.Parameter) -> None:
    """Refuse a `t` that is not a real scalar Parameter."""
    if not isinstance(t, cp.Parameter) or is_callback(t):
        raise ValueError(
            f"`t` must be a cp.Parameter, not a {type(t).__name__}: use cp.Parameter(), and pass "
            "it right after the problem."
        )
    if t.shape or t.is_complex() or t.attributes["integer"] or t.attributes["boolean"]:
        raise ValueError(f"`t` must be a real scalar Parameter, not {t!r}: use cp.Parameter().")


def checked_time(t: cp.Parameter, time: Any, name: str) -> float:
    """Return the argument `name` as a float, if it is a finite time that t may take."""
    if isinstance(time, np.ndarray | np.floating) and not time.ndim:
        time = time.item()
    if not isinstance(time, int | float | np.integer | np.floating) or not -1e308 < time < 1e308:
        raise ValueError(f"{name} must be a finite real number, not {time!r}.")
    time = float(time)
    attributes = t.attributes
    low, high = t.bounds if attributes["bounds"] else (-np.inf, np.inf)
    breaks = {
        "nonneg": time < 0,
        "pos": time < 0,
        "nonpos": time > 0,
        "neg": time > 0,
        "bounds": not low <= time <= high,
    }
    for attribute, broken in breaks.items():
        if broken and attributes[attribute]:
            raise ValueError(
                f"{name} is {time:g}, which contradicts the sign or bounds of t ({attribute}). "
                "Keep the times where t is declared to be, or drop the attribute."
            )
    return time


def check_dependence(problem: cp.Problem, t: cp.Parameter, time: float) -> None:
    """Refuse a problem in which nothing depends on t."""
    parameters = all_parameters(problem)
    if any(parameter is t for parameter in parameters):
        return
    if not any(is_callback(parameter) and reads(parameter, t, time) for parameter in parameters):
        raise ValueError(
            f"Nothing in the problem depends on t ({t.name()}). Pass the Parameter that the "
            "problem was built with, or call problem.solve() once."
        )


def reads(callback: cp.CallbackParam, t: cp.Parameter, time: float) -> bool:
    """Tell whether a callback looks at the value of t.

    Comparing its values at two times could miss a step far from the start.
    """
    with shown([(t, np.float64(time))]) as view, np.errstate(all="ignore"):
        callback._callback()
    return id(t) in view.read
