"""Names for the user's variables, constraints and expressions, and the way back from a name."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, TypeVar

import cvxpy as cp

from .expressions import brief, written

# A name of more characters than this is replaced by a description.
LONGEST_NAME = 40
# A description lists at most this many variables.
LISTED_VARIABLES = 3
# An error lists at most this many of the names that exist.
LISTED_NAMES = 10

Named = TypeVar("Named")


class UnknownName(KeyError, ValueError):
    """The error for a name that stands for nothing, or for several things."""

    __str__ = ValueError.__str__


def time_name(t: cp.Parameter | None) -> str:
    """Return the name that the user gave the Parameter, or else "t"."""
    return "t" if t is None or t.name() == f"{cp.settings.PARAM_PREFIX}{t.id}" else t.name()


def distinct(names: list[str]) -> list[str]:
    """Return the names, with those that are repeated numbered as x#1, x#2."""
    counts, taken = Counter(names), set(names)
    numbers: Counter[str] = Counter()
    found = []
    for name in names:
        own = name
        while counts[name] > 1 and own in taken:
            numbers[name] += 1
            own = f"{name}#{numbers[name]}"
        taken.add(own)
        found.append(own)
    return found


def variable_names(problem: cp.Problem) -> dict[str, cp.Variable]:
    """Return the variables by distinct names, in the order in which they were made."""
    variables = sorted(problem.variables(), key=lambda variable: variable.id)
    return dict(zip(distinct([variable.name() for variable in variables]), variables, strict=True))


def named(variables: Mapping[str, Named], name: str) -> Named:
    """Return the variable of this name, or raise an error that lists the names."""
    if name in variables:
        return variables[name]
    if alike := [own for own in variables if own.rpartition("#")[0] == name]:
        raise UnknownName(f"Several variables are named {name!r}. Ask for {some(alike)}.")
    raise UnknownName(
        f"No variable is named {name!r}. The names are {some(list(variables))}; give one with "
        "cp.Variable(..., name=...)."
    )


def some(names: list[str]) -> str:
    return ", ".join([*map(repr, names[:LISTED_NAMES]), *["…"] * (len(names) > LISTED_NAMES)])


def constraint_index(labels: list[str | None], key: Any) -> int:
    """Return the index of the constraint that an index or a label stands for."""
    if not isinstance(key, str):
        if isinstance(key, bool) or not -len(labels) <= key < len(labels):
            raise ValueError(f"{key} is no index among the problem's {len(labels)} constraints.")
        return int(key)
    if not key or labels.count(key) != 1:
        raise UnknownName(
            f"{'Several constraints have' if key in labels else 'No constraint has'} the label "
            f"{key!r}. Pass the index in problem.constraints, or use constraint.set_label."
        )
    return labels.index(key)


def mark(subject: cp.Variable | cp.Constraint) -> str:
    """Return a text that tells an object from any other, and is the same if its script is rerun."""
    names = [variable.name() for variable in subject.variables()[:LISTED_VARIABLES]]
    return f"{type(subject).__name__} {subject.id} {subject.shape} {' '.join(names)}"


def short_name(subject: cp.Expression | cp.Constraint, problem: cp.Problem) -> str:
    """Return the label or the formula if that is short, else its place and its variables."""
    if label := getattr(subject, "label", None):
        return brief(label, LONGEST_NAME)
    formula = " ".join(written(subject).split())
    if len(formula) <= LONGEST_NAME or isinstance(subject, cp.Variable):
        return brief(formula, LONGEST_NAME)
    names = [brief(variable.name(), LONGEST_NAME // 3) for variable in subject.variables()]
    if len(names) > LISTED_VARIABLES:
        names[LISTED_VARIABLES:] = ["…"]
    for index, constraint in enumerate(problem.constraints):
        if constraint is subject:
            return f"constraints[{index}] on {', '.join(names)}"
    return f"{formula.partition('(')[0][:LONGEST_NAME]}(…) of {', '.join(names)}"
