"""The ranks of the standard form's blocks, as ranks and active sets of the user's objects."""

from collections.abc import Iterator
from itertools import groupby

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, Zero

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.layout import Layout
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.compile.program import PlacedConstraint
from cvxpy_tv.modeling.reduce.presolve import Presolved
from cvxpy_tv.modeling.reduce.reading import Reading


class RankMap:
    def __init__(
        self, placed: list[PlacedConstraint], presolved: Presolved, reading: Reading, layout: Layout
    ) -> None:
        self.placed, self.presolved, self.reading, self.layout = placed, presolved, reading, layout
        self._matrices = list(self._distinct_matrices())

    def row_ranks(self, ranks: Array) -> Array:
        """The rank of each cone of the program, at its first row; zero at the other rows."""
        program = self.presolved.program
        blocks = program.soc + program.psd
        first = np.concatenate((program.nonneg, [block.rows[0] for block in blocks])).astype(int)
        orders = np.array([1] * len(program.nonneg) + [block.order for block in blocks], int)
        own = np.minimum(ranks[self.layout.block[self.reading.free :]], orders)
        slack = self.reading.slack_ranks(own, orders)
        at_rows, pressed = np.zeros(program.size, np.int32), np.zeros(program.size, bool)
        at_rows[first] = slack
        if self.presolved.raised:
            sizes = [1] * len(program.nonneg) + [len(block.rows) for block in blocks]
            pressed[self.reading.cone_rows] = np.repeat(slack < orders, sizes)
        return self.presolved.original_ranks(at_rows, pressed)

    def _distinct_matrices(self) -> Iterator[PlacedConstraint]:
        """The user's matrix variables and inequalities; of two alike, the variable."""
        seen = set()
        for placed in sorted(self.placed, key=lambda placed: placed.is_written):
            if isinstance(placed.constraint, PSD):
                key = int(self.presolved.twin[placed.rows.start]), placed.constraint.shape
                if key not in seen:
                    seen.add(key)
                    yield placed

    def totals(self, samples: list[Sample]) -> Array:
        totals = []
        for _, group in groupby(samples, key=lambda sample: id(sample.ranks)):
            run = list(group)
            totals += [self._total_rank(self._matrices, run[0])] * len(run)
        return np.array(totals, int)

    def rank_of(self, subject: cp.Variable | cp.Constraint, sample: Sample) -> int:
        return self._total_rank(
            [p for p in self._matrices if matrix_subject(p) is subject][:1], sample
        )

    def _total_rank(self, matrices: list[PlacedConstraint], sample: Sample) -> int:
        if sample.ranks is None:
            return 0
        at_rows = self.row_ranks(sample.ranks)
        return int(sum(at_rows[placed.rows].sum() for placed in matrices))

    def changes(self, before: Array, after: Array) -> Iterator[tuple[str, object, object, object]]:
        """Kind, subject and both states, for each of the user's objects that the ranks change."""
        sides = self.row_ranks(before), self.row_ranks(after)
        changed = np.concatenate(([0], np.cumsum(sides[0] != sides[1])))
        for placed in self._matrices:
            if changed[placed.rows.stop] > changed[placed.rows.start]:
                old, new = (matrix_ranks(placed, side) for side in sides)
                if not np.array_equal(old, new):
                    yield "rank", matrix_subject(placed), old, new
        for placed in self.placed:
            is_bound = not isinstance(placed.constraint, PSD | Equality | Zero)
            if is_bound and changed[placed.rows.stop] > changed[placed.rows.start]:
                old, new = (binding(placed, side) for side in sides)
                if not np.array_equal(old, new):
                    yield "active_set", placed.subject, old, new


def matrix_subject(placed: PlacedConstraint) -> cp.Variable | cp.Constraint | None:
    """`X >> 0` speaks of the variable X; any other matrix inequality of itself."""
    expr = placed.constraint.expr
    if isinstance(expr, cp.atoms.affine.add_expr.AddExpression) and len(expr.args) == 2:
        expr = expr.args[0] if expr.args[1].is_zero() else expr
    return expr if isinstance(expr, cp.Variable) else placed.subject


def matrix_ranks(placed: PlacedConstraint, at_rows: Array) -> int | Array:
    stack = placed.constraint.shape[:-2]
    ranks = at_rows[placed.rows].reshape(*stack, -1).sum(axis=-1)
    return ranks if stack else int(ranks)


def binding(placed: PlacedConstraint, at_rows: Array) -> bool | Array:
    constraint, ranks = placed.constraint, at_rows[placed.rows]
    if isinstance(constraint, SOC):
        tight = ranks.reshape(constraint.args[0].size, -1)[:, 0] < 2
        return tight if len(tight) > 1 else bool(tight[0])
    return (ranks == 0).reshape(constraint.shape) if constraint.shape else bool(ranks[0] == 0)
