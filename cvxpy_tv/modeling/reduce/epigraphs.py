"""Removing the epigraph variable of an atom that is only bounded.

CVXPY turns ‖x‖ ≤ r into ‖x‖ ≤ s ≤ r. While the bound is slack, s is anywhere between, and the
Newton system is singular. Raising s to r harms nothing, so s is replaced by r.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvxpy_tv.conic.arrays import Array, sums
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.compile.program import Program
from cvxpy_tv.modeling.compile.rounding import CANCELLED
from cvxpy_tv.modeling.indexing import matches


@dataclass(frozen=True)
class EpigraphSubstitution:
    """The record of one pass in which variables were replaced by their bounds.

    `rows` were the bounds. `values` gives the variables from the other columns, and `multipliers`
    gives the multipliers of the bounds from those of the other rows.
    """

    rows: Array
    values: Tensor
    multipliers: Tensor


def blocking(program: Program, entries: Tensor) -> Array:
    """Mark the entries whose row could leave its cone if their variable alone were raised."""
    inward = np.zeros(program.size + 1)  # the sign of a move of one row that its cone allows
    inward[program.nonneg] = 1
    for block in program.psd:
        own = block.coordinates()
        inward[block.rows[own.i == own.j]] = 1
    for each in program.curved:
        inward[each.rows] = each.cone.inward
    blocked = ~(inward[entries.row] * entries.value > 0)

    # A second-order cone is safe if the variable's own column lies in the cone.
    head = np.full(program.size + 1, -1)
    for block in program.soc:
        head[block.rows] = block.rows[0]
    inside = np.flatnonzero(head[entries.row] >= 0)
    cone = entries[inside]
    pairs, which = np.unique((head[cone.row] << 32) + cone.col, return_inverse=True)
    is_head = head[cone.row] == cone.row
    bound = sums(which[is_head], cone.value[is_head], len(pairs))
    norm = np.sqrt(sums(which[~is_head], cone.value[~is_head] ** 2, len(pairs)))
    blocked[inside] = (bound < norm)[which]
    return blocked | (entries.term > 0)


def sole_bounds(program: Program, auxiliary: Array) -> Tensor:
    """Return the entry of each auxiliary variable in the only inequality that bounds it.

    A row that holds two such variables is left for a later pass.
    """
    entries = program.tensor[auxiliary[program.tensor.col]]
    if not len(entries):
        return entries
    stops = entries[blocking(program, entries)]
    alone = np.bincount(stops.col)[stops.col] == 1
    stops = stops[alone & (stops.term == 0) & np.isin(stops.row, program.nonneg)]
    chosen = entries[np.isin(entries.col, stops.col)]
    return stops[np.bincount(chosen.row)[stops.row] == 1]


def with_epigraphs_raised(
    program: Program, auxiliary: Array
) -> tuple[Program, list[EpigraphSubstitution]]:
    """Replace auxiliary variables by their sole bounds, in several passes where atoms nest.

    `auxiliary` marks the columns that the user cannot see.
    """
    passes = []
    while len(stops := sole_bounds(program, auxiliary)):
        tensor = program.tensor
        in_bound = np.isin(tensor.row, stops.row)
        on_variable = np.isin(tensor.col, stops.col)
        rest = tensor[in_bound & ~on_variable]
        uses = tensor[on_variable & ~in_bound]
        # Solve each bound for its variable.
        left, right = matches(rest.row, stops.row)
        values = rest[left].scaled(-1 / stops.value[right]).moved(row=stops.col[right])
        # The variable's dual equation gives the multiplier of its bound.
        left, right = matches(uses.col, stops.col)
        multipliers = uses[left].T.scaled(-1 / stops.value[right]).moved(row=stops.row[right])
        # Substitute wherever else the variable stands.
        left, right = matches(uses.col, values.row)
        added = values[right].scaled(uses.value[left]).moved(row=uses.row[left])
        tensor = Tensor.joined([tensor[~in_bound & ~on_variable], added]).merged(CANCELLED)
        program = replace(program, tensor=tensor, nonneg=np.setdiff1d(program.nonneg, stops.row))
        passes.append(EpigraphSubstitution(stops.row, values, multipliers))
    return program, passes
