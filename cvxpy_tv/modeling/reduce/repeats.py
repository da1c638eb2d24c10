"""Rows of a cone program that repeat or mirror each other, found by hashing."""

from dataclasses import replace

import numpy as np

from cvxpy_tv.conic.arrays import Array, positions
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.compile.program import Block, Program

# Rows repeat each other if they agree in all but this many of the last bits of each coefficient.
IGNORED_BITS = 8


def scrambled(bits: Array) -> Array:
    """Mix the bits of 64-bit integers, so that their sum is a good hash."""
    bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return (bits ^ (bits >> np.uint64(29))) * np.uint64(0xD1B54A32D192ED03)


def fingerprints(tensor: Tensor, divisor: Array) -> Array:
    """Return a 64-bit hash of each row, after dividing it by its `divisor`."""
    bits = (tensor.value / divisor[tensor.row]).view(np.uint64)
    rounded = (bits + np.uint64(1 << (IGNORED_BITS - 1))) >> np.uint64(IGNORED_BITS)
    place = scrambled(((tensor.col << 32) + tensor.term + 1).astype(np.uint64))
    prints = np.zeros(len(divisor), np.uint64)
    np.add.at(prints, tensor.row, scrambled(place + scrambled(rounded)))
    return prints


def first_alike(rows: Array, prints: Array) -> Array:
    """Return for each of the rows the first among them that has its fingerprint."""
    _, index, which = np.unique(prints[rows], return_index=True, return_inverse=True)
    return rows[index[which]]


def leading_coefficients(program: Program) -> Array:
    """Return the first coefficient of each row, and zero for an empty one."""
    first = np.zeros(program.size + 1)
    first[program.tensor.row[::-1]] = program.tensor.value[::-1]
    return first


def without_repeats(program: Program, filled: Array) -> tuple[Program, Array, Array]:
    """Drop empty rows, rows that are multiples of others, and second copies of a matrix.

    Also returns for each row the one that stays in its place, and their ratio.
    """
    tensor = program.tensor
    twin = np.arange(program.size)
    ratio = np.ones(program.size + 1)
    zero, nonneg = (rows[filled[rows]] for rows in (program.zero, program.nonneg))
    first = leading_coefficients(program)
    ratio[zero], ratio[nonneg] = first[zero], np.abs(first[nonneg])
    compared = np.zeros(program.size + 1, bool)
    compared[zero] = compared[nonneg] = True
    if len(program.psd) > 1:
        for block in program.psd:
            compared[block.rows] = True
    prints = fingerprints(tensor[compared[tensor.row]], ratio)
    for rows in (zero, nonneg):
        twin[rows] = first_alike(rows, prints)
    originals: dict[tuple, Block] = {}
    for block in program.psd:
        places = block.pattern and (block.pattern.i.tobytes(), block.pattern.j.tobytes())
        key = block.order, places, prints[block.rows].tobytes()
        twin[block.rows] = originals.setdefault(key, block).rows
    zero, nonneg = (rows[twin[rows] == rows] for rows in (zero, nonneg))
    program = replace(program, zero=zero, nonneg=nonneg, psd=list(originals.values()))
    return program, twin, ratio[:-1] / ratio[twin]


def with_norms_shortened(program: Program, filled: Array) -> tuple[Program, Array, Array]:
    """Drop the empty rows of second-order cones, and make one row of those that repeat in a cone.

    A mask leaves the former, and a symmetric matrix the latter.
    Also returns for each row the one that stays in its place, and the factor on that one.
    """
    tensor, twin = program.tensor, np.arange(program.size)
    # The first two rows of a cone are left alone, since they may become its p and q.
    tails = [block.rows[2:] for block in program.soc]
    cone = np.repeat(np.arange(len(tails)), [len(tail) for tail in tails])
    if not len(cone):
        return program, twin, np.ones(program.size)
    rows = np.concatenate(tails)
    in_tails = positions(program.size + 1, rows)[tensor.row] >= 0
    prints = fingerprints(tensor[in_tails], np.ones(program.size))
    prints[rows] += scrambled(cone.astype(np.uint64))
    twin[rows[filled[rows]]] = first_alike(rows[filled[rows]], prints)
    factor, soc = np.sqrt(np.bincount(twin, minlength=program.size + 1).clip(1)), list(program.soc)
    is_kept = np.ones(program.size, bool)
    is_kept[rows] = filled[rows] & (twin[rows] == rows)
    for k in np.unique(cone[~is_kept[rows]]):
        soc[k] = Block(soc[k].rows[is_kept[soc[k].rows]])
    return replace(program, tensor=tensor.scaled(factor[tensor.row]), soc=soc), twin, factor[twin]


def with_opposites_joined(program: Program, bounds: Array) -> tuple[Program, Array, Array]:
    """Make one equation of two `bounds` that leave no room between them, such as 1 ≤ x ≤ 1.

    As inequalities they would leave no interior point, and multipliers that are not unique.
    Also returns for each row the one that stays in its place, and their ratio.
    """
    tensor = program.tensor
    twin, ratio = np.arange(program.size), np.ones(program.size)
    first = leading_coefficients(program)
    rows = np.intersect1d(bounds, program.nonneg)
    if not (first[rows] < 0).any():
        return program, twin, ratio
    prints = fingerprints(tensor[positions(program.size + 1, rows)[tensor.row] >= 0], first)
    twin[rows] = first_alike(rows, prints)
    ratio[rows] = first[rows] / first[twin[rows]]
    joined = np.flatnonzero(ratio < 0)
    nonneg = program.nonneg[~np.isin(twin[program.nonneg], twin[joined])]
    zero = np.concatenate((program.zero, twin[joined]))
    return replace(program, zero=zero, nonneg=nonneg), twin, ratio
