"""One problem that the user's function has built, as numbers that compare with another's.

Rows and columns are numbered as the compiler meets them, which depends on where the data are zero.
So each has a *key* that says what it stands for.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.compile.builder import ProgramBuilder
from cvxpy_tv.modeling.compile.curved import CURVED
from cvxpy_tv.modeling.compile.program import PlacedConstraint, coordinates
from cvxpy_tv.modeling.compile.variables import Columns

# The key of the objective's row; that of the constant column is zero.
OBJECTIVE = -1
# The attributes of a variable whose values are data, and not structure.
DATA_ATTRIBUTES = ("bounds",)


@dataclass(frozen=True)
class Outline:
    """The structure of a problem in the user's words, as parts by topic."""

    parts: dict[str, list[str]]

    @staticmethod
    def of(problem: cp.Problem, builder: ProgramBuilder) -> "Outline":
        variables = sorted(problem.variables(), key=lambda variable: variable.id)
        atoms = {type(each.atom).__name__ for each in builder.placed if each.atom is not None}
        return Outline(
            {
                "objective": [type(problem.objective).__name__],
                "variable": [declaration(variable) for variable in variables],
                "constraint": [f"{type(one).__name__} {one.shape}" for one in problem.constraints],
                "nonlinear atom": sorted(atoms),
            }
        )

    def difference(self, other: "Outline") -> tuple[str, str] | None:
        """Describe the first part in which two outlines differ, as it is in each of them."""
        for topic, own in self.parts.items():
            theirs = other.parts[topic]
            if len(own) != len(theirs):
                one, two = (f"{len(p)} {topic}{'s' * (len(p) != 1)}" for p in (own, theirs))
                return one, two
            for index, pair in enumerate(zip(own, theirs, strict=True)):
                if pair[0] != pair[1]:
                    place = topic if len(own) == 1 else f"{topic} {index}"
                    return f"{pair[0]} as its {place}", pair[1]
        return None


def declaration(variable: cp.Variable) -> str:
    """Return the shape and the attributes of a variable."""
    attributes = [
        name
        for name, value in variable.attributes.items()
        if name not in DATA_ATTRIBUTES and value is not None and value is not False
    ]
    return " ".join([*attributes, str(variable.shape)])


@dataclass(frozen=True)
class Build:
    """The cone program at the time t, with a key for each row and each column.

    Builds of one `form` have the same columns and cones. One may lack rows that the other has: the
    imaginary parts of a constraint whose data happen to be real.
    """

    t: float
    outline: Outline
    form: Hashable
    has_patterns: bool
    row_keys: Array
    column_keys: Array
    tensor: Tensor

    @staticmethod
    def of(t: float, problem: cp.Problem, builder: ProgramBuilder) -> "Build":
        program, theta = builder.program, builder.extractor.terms(np.array([t]))[0]
        tensor = program.tensor.scaled(theta[program.tensor.term])
        tensor = Tensor(tensor.row, tensor.col, 0 * tensor.term, tensor.value).merged()
        rows, columns = np.full(program.size + 1, OBJECTIVE), column_keys(builder.columns)
        cones, start = [], 0
        for placed in in_lasting_order(problem, builder.placed):
            own, room = local_keys(placed)
            rows[placed.rows], start = start + own, start + room
            cones.append((type(placed.constraint), room, rigid_part(placed, own)))
        infinite = tensor[~np.isfinite(tensor.value)]
        bounds = frozenset(zip(rows[infinite.row], infinite.value, strict=True))
        form: Any = np.sort(columns).tobytes(), tuple(cones), bounds
        has_patterns = any(placed.pattern for placed in builder.placed)
        return Build(t, Outline.of(problem, builder), form, has_patterns, rows, columns, tensor)


def column_keys(columns: Columns) -> Array:
    """Return for each column a key from its variable, its part, and the first of its entries."""
    keys, start = np.zeros(columns.count, int), 1
    for variable in sorted(columns.parts, key=lambda variable: variable.id):
        for part in columns.parts[variable]:
            entries = np.arange(variable.size) if part.entries is None else part.entries
            is_used = part.weight != 0
            own, first = np.unique(part.column[is_used], return_index=True)
            keys[own] = start + 2 * entries[is_used][first] + np.iscomplexobj(part.weight)
        start += 2 * variable.size
    return keys


def in_lasting_order(problem: cp.Problem, placed: list[PlacedConstraint]) -> list[PlacedConstraint]:
    """Sort the user's constraints, then those of attributes, then those of atoms."""
    written = {id(constraint): k for k, constraint in enumerate(problem.constraints)}

    def place(each: PlacedConstraint) -> tuple[int, int]:
        if each.is_written:
            return 0, written[id(each.constraint)]
        return (2, 0) if each.subject is None else (1, each.subject.id)

    return sorted(placed, key=lambda each: (*place(each), each.constraint.id))


def local_keys(placed: PlacedConstraint) -> tuple[Array, int]:
    """Return keys for the rows of a constraint, and a bound on them that holds if it is complex."""
    constraint, count = placed.constraint, placed.rows.stop - placed.rows.start
    if isinstance(constraint, (SOC, *CURVED)) or not count:
        return np.arange(count), count
    expr = constraint.expr
    if not isinstance(constraint, PSD):
        return np.arange(count), 2 * expr.size
    n = expr.shape[-1]
    own = coordinates(n, expr.is_complex(), placed.pattern)
    layers = np.arange(expr.size // n**2)[:, None]
    return (2 * ((layers * n + own.i) * n + own.j) + own.imaginary).ravel(), 2 * expr.size


def rigid_part(placed: PlacedConstraint, keys: Array) -> Hashable:
    """Return what else two constraints must share to be one cone: a pattern, sizes or exponents."""
    if placed.pattern is not None:
        return keys[keys % 2 == 0].tobytes()
    if placed.triple is not None:
        return placed.triple.cone.fingerprint
    return placed.constraint.args[0].size if isinstance(placed.constraint, SOC) else None
