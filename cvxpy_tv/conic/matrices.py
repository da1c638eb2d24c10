"""The matrices of a form with dense blocks: as arrays, and on the pattern of their data."""

from dataclasses import replace

import numpy as np

from .arrays import Array, consecutive
from .cones.pattern import PATTERN_ORDER, PATTERN_SHARE, Pattern
from .cones.sparse.elimination import Elimination
from .form import ScaledForm, Snapshot
from .layout import Layout, stacks, svec_size
from .scaling import Scaling
from .vertex_cut import places


def matrix_blocks(form: ScaledForm, x: Array) -> dict[int, Array]:
    """Return views of the dense blocks of a flat x, by their index."""
    layout, found = form.layout, {}
    for group, span in zip(layout.groups, layout.spans, strict=True):
        n, hermitian = layout.blocks.psd[group[0]]
        stack = x[span].view(complex if hermitian else float).reshape(-1, n, n)
        for block, index in zip(stack, group, strict=True):
            found[index] = block[: layout.blocks.psd[index][0], : layout.blocks.psd[index][0]]
    return found


def with_matrices(form: ScaledForm, x: Array, matrices: dict[int, Array]) -> Array:
    """Write whole matrices into their dense blocks of a flat x."""
    blocks = matrix_blocks(form, x := x.copy())
    for index, X in matrices.items():
        blocks[index][...] = X
    return x


def in_sparse_blocks(problem: Snapshot) -> Snapshot | None:
    """Return a snapshot with each matrix on the pattern of its present data, if that is cheaper."""
    form, entries, blocks = problem.form, problem.form.layout.entries, problem.form.layout.blocks
    frozen = form.scaling.apply(form.coefficients).frozen(problem.data.theta[0])
    tensor, patterns, size = frozen.tensor[frozen.tensor.value != 0], {}, blocks.linear
    is_used, column = np.isin(np.arange(blocks.size), tensor.col), np.arange(blocks.size + 1)
    for index, span in enumerate(consecutive(blocks.matrix_sizes, size)):
        (n, hermitian), own = blocks.psd[index], span.start + np.flatnonzero(is_used[span])
        if n < PATTERN_ORDER or len(own) > PATTERN_SHARE * svec_size(n, hermitian):
            return None
        i, j = entries.i[own], entries.j[own]
        patterns[index] = pattern = Pattern.of(n, i, j)
        column[own] = size + places(pattern.triangle(hermitian), n, i, j, entries.imaginary[own])
        size += pattern.coordinate_count(hermitian)
    column[-1], blocks = size, replace(blocks, patterns=patterns)
    eliminations = {index: Elimination(pattern) for index, pattern in patterns.items()}
    layout = Layout(blocks, stacks(blocks.psd, eliminations), eliminations)
    moved = replace(frozen, tensor=tensor.moved(col=column[tensor.col]), blocks=blocks)
    sparse = ScaledForm(moved, np.ones(1), Scaling.identity(form.m, blocks), layout)
    return sparse.at(np.ones(1)) if sparse.effort < form.effort else None
