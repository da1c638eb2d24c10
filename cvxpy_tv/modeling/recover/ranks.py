"""The ranks of the standard form's blocks, as ranks and active sets of the user's objects."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, Zero

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.modeling.compile.program import Block, PlacedConstraint
from cvxpy_tv.modeling.reduce.presolve import Presolve
from cvxpy_tv.modeling.reduce.reading import Reading

from .breakpoints import Breakpoints, nullity


@dataclass(frozen=True)
class Change:
    """A change of one of the user's objects, in the words of an `Event`."""

    kind: str
    subject: cp.Expression | cp.Constraint | None
    before: Any
    after: Any


class RankMap:
    """The translation of the ranks of X into those of the user's matrices and constraints.

    `placed` are the constraints that the user wrote or that attributes stand for, and `of_atoms`
    those that atoms brought in.
    """

    def __init__(
        self,
        placed: list[PlacedConstraint],
        of_atoms: list[PlacedConstraint],
        presolved: Presolve,
        reading: Reading,
    ) -> None:
        self.placed, self.of_atoms = placed, of_atoms
        self.presolved, self.reading = presolved, reading

    def total(self, ranks: Array) -> int:
        """Add up the ranks of the user's semidefinite variables and matrix inequalities."""
        return int(self._at_rows(ranks)[self._matrix_rows].sum())

    def rank_of(self, subject: cp.Variable | cp.Constraint, ranks: Array) -> int:
        """Return the rank of one of the user's matrices, or zero if it is not in a cone."""
        own = next((p for p in self._matrices if matrix_subject(p) is subject), None)
        return int(self._at_rows(ranks)[own.rows].sum()) if own else 0

    def differ(self, before: Array, after: Array) -> bool:
        """Whether the user would see any change between these ranks of X."""
        return not np.array_equal(before, after) and any(self.changes(before, after))

    def changes(self, before: Array, after: Array) -> Iterator[Change]:
        """Yield what changes for the user between these ranks of X."""
        old, new = self._at_rows(before), self._at_rows(after)
        changed = np.flatnonzero(old != new)
        touched = set(self._owners[changed].tolist())

        def is_touched(placed: PlacedConstraint) -> bool:
            return placed.rows.start in touched and placed.rows.stop > placed.rows.start

        for placed in filter(is_touched, self._matrices):
            sides = matrix_ranks(placed, old), matrix_ranks(placed, new)
            if not np.array_equal(*sides):
                yield Change("rank", matrix_subject(placed), *sides)
        for placed in filter(is_touched, self._bounds):
            sides = binding(placed, old), binding(placed, new)
            if not np.array_equal(*sides):
                yield Change("active_set", placed.subject, *sides)
        for atom in self._atoms:
            if any(map(is_touched, atom.placed)) and (states := atom.change(old, new)):
                yield Change("breakpoint", atom.atom, *map(unboxed, states))

    def _at_rows(self, ranks: Array) -> Array:
        """Return the rank of each cone of the program at its first row, and zero at other rows."""
        first_rows, orders, sizes = self._cones
        of_x = np.minimum(ranks[self.reading.free :], orders)
        own = self.reading.slack_ranks(of_x, orders)
        size = self.presolved.program.size
        at_rows, pressed = np.zeros(size, np.int32), np.zeros(size, bool)
        at_rows[first_rows] = own
        if self.presolved.raised:
            pressed[self.reading.cone_rows] = np.repeat(own < orders, sizes)
        return self.presolved.original_ranks(at_rows, pressed)

    @cached_property
    def _cones(self) -> tuple[Array, Array, Array]:
        """The first row, the number of eigenvalues and the number of rows of each cone."""
        program = self.presolved.program
        curved = [Block(rows) for each in program.curved for rows in each.rows]
        blocks, ones = program.soc + curved + program.psd, [1] * len(program.nonneg)
        first_rows = np.concatenate((program.nonneg, [block.rows[0] for block in blocks]))
        orders = ones + [block.order for block in blocks]
        sizes = ones + [len(block.rows) for block in blocks]
        return first_rows.astype(int), np.array(orders, int), np.array(sizes, int)

    @cached_property
    def _matrices(self) -> list[PlacedConstraint]:
        """The user's matrix variables and inequalities; of two that are the same, the variable."""
        distinct: dict[tuple, PlacedConstraint] = {}
        for placed in sorted(self.placed, key=lambda placed: placed.is_written):
            if isinstance(placed.constraint, PSD):
                # The zeros between the diagonal blocks of a matrix belong to no cone.
                rows = self.presolved.twin[placed.rows]
                key = placed.constraint.shape, rows[self._in_cone[rows]].tobytes()
                distinct.setdefault(key, placed)
        return list(distinct.values())

    @cached_property
    def _owners(self) -> Array:
        """For each row, the first row of its constraint, or −1 if the user cannot see that."""
        owners = np.full(self.presolved.program.size, -1)
        for placed in self.placed + self.of_atoms:
            owners[placed.rows] = placed.rows.start
        return owners

    @cached_property
    def _in_cone(self) -> Array:
        mask = np.zeros(self.presolved.program.size, bool)
        mask[self.reading.cone_rows] = mask[self.presolved.loose] = True
        return mask

    @cached_property
    def _matrix_rows(self) -> Array:
        mask = np.zeros(self.presolved.program.size, bool)
        for placed in self._matrices:
            mask[placed.rows] = True
        return mask

    @cached_property
    def _bounds(self) -> list[PlacedConstraint]:
        return [p for p in self.placed if not isinstance(p.constraint, PSD | Equality | Zero)]

    @cached_property
    def _atoms(self) -> list[Breakpoints]:
        by_atom: dict[int, list[PlacedConstraint]] = {}
        for placed in self.of_atoms:
            by_atom.setdefault(id(placed.atom), []).append(placed)
        return [Breakpoints(placed[0].atom, placed) for placed in by_atom.values()]


def matrix_subject(placed: PlacedConstraint) -> cp.Variable | cp.Constraint | None:
    """Return what a matrix inequality speaks of: X for `X >> 0`, and else the inequality."""
    expr = placed.constraint.expr
    is_sum = isinstance(expr, cp.atoms.affine.add_expr.AddExpression) and len(expr.args) == 2
    if is_sum and expr.args[1].is_zero():
        expr = expr.args[0]
    return expr if isinstance(expr, cp.Variable) else placed.subject


def matrix_ranks(placed: PlacedConstraint, at_rows: Array) -> Any:
    return unboxed(placed.constraint.shape[-1] - nullity(placed, at_rows))


def binding(placed: PlacedConstraint, at_rows: Array) -> Any:
    """Return where an inequality or a second-order cone binds."""
    binds = nullity(placed, at_rows) > 0
    is_one_cone = isinstance(placed.constraint, SOC | cp.PowConeND) and len(binds) == 1
    return unboxed(binds[0] if is_one_cone else binds)


def unboxed(values: Array) -> Any:
    """Return an array as it is, and a scalar as a Python number."""
    return values if np.ndim(values) else values.item()
