"""Short names for the user's constraints and expressions, which may print as pages of numbers."""

import cvxpy as cp

from .expressions import brief, written

# A name of more characters than this is replaced by a description.
LONGEST_NAME = 40
# A description lists at most this many variables.
LISTED_VARIABLES = 3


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
