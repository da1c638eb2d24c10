"""Changing columns so that the slacks of an atom's bounds are variables of their own.

CVXPY writes |a| as a new variable u with u − a ≥ 0 and u + a ≥ 0. Read as they are, those cost a
free variable and two equations. With p = u − a as the column in place of u, one equation is left.
If a is a single free variable, q = p + 2·a takes its place too, and none is left.
"""

from dataclasses import replace

import numpy as np

from cvxpy_tv.conic.arrays import Array, positions
from cvxpy_tv.conic.reduction import Reduction, Solution, Weights
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.compile.extractor import CONSTANT
from cvxpy_tv.modeling.compile.program import Program
from cvxpy_tv.modeling.compile.rounding import CANCELLED
from cvxpy_tv.modeling.indexing import matches

# An atom's variable is changed only if it stands in this many rows at most, or it would fill them:
# its two bounds, the objective, and one constraint that uses it.
FEW_ROWS = 4


class SlacksAsColumns(Reduction):
    """The reduction that changes the `auxiliary` columns, and then the variables that they bound.

    A column that some row `is_defined` by already is left alone.
    """

    def __init__(self, auxiliary: Array, is_defined: Array) -> None:
        self._auxiliary, self._is_defined = auxiliary, is_defined
        self._changes: list[Tensor] = []  # each gives the old values of some columns from the new

    def apply(self, problem: Program) -> Program:
        tensor, size, auxiliary = problem.tensor, problem.size + 1, self._auxiliary
        is_rare = np.bincount(tensor.col, minlength=len(auxiliary)) <= FEW_ROWS
        is_bound = np.zeros(size, bool)
        is_bound[problem.nonneg] = True
        is_bound[tensor.row[(tensor.col != CONSTANT) & (tensor.term > 0)]] = False
        first = chosen_entries(tensor, is_bound, auxiliary & is_rare & ~self._is_defined)
        if not len(first):
            return problem
        tensor = self._changed(tensor, first)

        is_slack = positions(len(auxiliary), first.col) >= 0
        variables = np.bincount(tensor.row[tensor.col != CONSTANT], minlength=size)
        slacks = np.bincount(tensor.row[is_slack[tensor.col]], minlength=size)
        is_pair = is_bound & (variables == 2) & (slacks == 1)
        if len(second := chosen_entries(tensor, is_pair, ~auxiliary & ~self._is_defined)):
            tensor = self._changed(tensor, second)
        return replace(problem, tensor=tensor)

    def invert(self, solution: Solution) -> Solution:
        x = solution.x
        for change in reversed(self._changes):
            x[:, change.row] = change.apply(np.ones((len(x), 1)), x, x.shape[1])[:, change.row]
        return solution

    def transposed(self, weights: Weights) -> Weights:
        x = weights.x
        for change in self._changes:
            passed = change.T.apply(np.ones((1, 1)), x[None], len(x))[0]
            x[change.row] = 0.0
            x += passed
        return weights

    def _changed(self, tensor: Tensor, entries: Tensor) -> Tensor:
        """Let the column of each entry stand for all the variables' terms in that entry's row."""
        in_row, which = matches(tensor.row, entries.row)
        terms, column = tensor[in_row], entries.col[which]
        ratio = np.where(terms.col == column, 1.0, -terms.value / entries.value[which])
        values = replace(terms, row=column, value=ratio)[terms.col != CONSTANT]
        self._changes.append(values)
        uses, which = matches(tensor.col, values.row)
        substituted = tensor[uses].scaled(values.value[which]).moved(col=values.col[which])
        others = tensor[~np.isin(tensor.col, entries.col)]
        return Tensor.joined([others, substituted]).merged(CANCELLED)


def chosen_entries(tensor: Tensor, rows: Array, columns: Array) -> Tensor:
    """Return one entry for each marked column, in a marked row that holds no other such column."""
    entries = tensor[rows[tensor.row] & columns[tensor.col] & (tensor.col != CONSTANT)]
    entries = entries[np.bincount(entries.row, minlength=1)[entries.row] == 1]
    return entries[np.unique(entries.col, return_index=True)[1]]
