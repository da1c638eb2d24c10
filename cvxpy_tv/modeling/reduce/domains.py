"""Simplifications that follow from the domains of curved cones.

Such a cone keeps some of its entries nonnegative, or its matrix semidefinite. A constraint that
says so again only makes the problem larger, and degenerate where an entry is nearly zero.
"""

from dataclasses import replace

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones.curved import Exponential, LogDet
from cvxpy_tv.modeling.compile.program import Program

from .repeats import fingerprints, leading_coefficients


def without_implied(program: Program) -> tuple[Program, Array]:
    """Drop the bounds and matrix inequalities that a curved cone implies.

    Also returns the rows of those bounds, and of the diagonals of those matrices.
    """
    if not program.curved:
        return program, np.zeros(0, int)
    first = leading_coefficients(program)
    prints = fingerprints(program.tensor, np.where(first == 0, 1.0, np.abs(first)))
    exact = fingerprints(program.tensor, np.ones(len(first)))
    signed, matrices = [np.zeros(0, int)], set()
    for each in program.curved:
        if isinstance(each.cone, LogDet):
            kind = each.cone.order, each.cone.stack.hermitian
            matrices |= {(*kind, exact[rows].tobytes()) for rows in each.rows[:, 2:]}
        else:
            signed.append(each.rows[:, each.cone.signs > 0].ravel())
    is_implied = np.isin(prints[program.nonneg], prints[np.concatenate(signed)])
    loose, psd = [program.nonneg[is_implied]], []
    for block in program.psd:
        key = block.order, block.hermitian, exact[block.rows].tobytes()
        if block.pattern is None and key in matrices:
            own = block.coordinates()
            loose.append(block.rows[own.i == own.j])
        else:
            psd.append(block)
    return replace(program, nonneg=program.nonneg[~is_implied], psd=psd), np.concatenate(loose)


def with_flat_cones_as_bounds(program: Program, visible: Array) -> Program:
    """Read an exponential cone (u, 0, w) as u ≤ 0 and w ≥ 0, unless its multipliers are `visible`.

    That is the entropy of a probability that is zero. As a cone it would have no finite multiplier.
    """
    filled = np.bincount(program.tensor.row, minlength=program.size + 1) > 0
    curved, nonneg, sign = [], [program.nonneg], np.ones(program.size + 1)
    for each in program.curved:
        is_flat = ~filled[each.rows[:, 1]] & (visible[each.rows[:, 1]] == 0)
        if isinstance(each.cone, Exponential) and is_flat.any():
            nonneg.append(each.rows[is_flat][:, ::2].ravel())
            sign[each.rows[is_flat, 0]] = -1
            each = each.take(np.flatnonzero(~is_flat))
        curved += [each] if each.cone.count else []
    if len(nonneg) == 1:
        return program
    tensor = program.tensor.scaled(sign[program.tensor.row])
    return replace(program, tensor=tensor, nonneg=np.concatenate(nonneg), curved=curved)
