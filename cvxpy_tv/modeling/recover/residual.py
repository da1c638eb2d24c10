"""The residual of one of our samples, measured as that of any other solver is."""

from functools import partial

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.conic.cones.sparse.cone import SparseSemidefinite
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.compile.program import Block
from cvxpy_tv.modeling.delegate import cone_residual
from cvxpy_tv.modeling.model import Model

from .batch import Batch
from .completion import Outer, factored_eigenpairs
from .spectra import LARGEST_SPECTRUM


def sparse_violation(block: Block, rows: Array) -> float:
    """Return −λ_min of a matrix that is zero off its pattern, or for a large one an upper bound."""
    assert block.pattern is not None
    cone = SparseSemidefinite(block.pattern, block.hermitian, np.zeros(0, int))
    flat = block.pattern.triangle(block.hermitian).unpack(rows, cone.size)
    if block.order <= LARGEST_SPECTRUM:
        return -np.linalg.eigvalsh(cone.stack.matrix(flat).toarray())[0]
    return cone.shortfall(flat[None], np.zeros((1, 1))).item()


def completion_violation(model: Model, batch: Batch, index: int, rows: Array) -> float:
    """Return how far rows are from the entries of G·S·Gᴴ, plus how far that is from the cone."""
    own = model.presolved.program.psd[index].coordinates()
    (entries,) = Outer.of(batch, index).entries(own.i, own.j)
    mismatch = largest(rows * own.weight - np.where(own.imaginary, entries.imag, entries.real))
    return mismatch - factored_eigenpairs(batch, index)[0].min(initial=0.0)


def patterned_section(model: Model, batch: Batch, index: int) -> cone_residual.ConeSection:
    """Return the section of a matrix of the standard form that has a pattern."""
    presolved = model.presolved
    block = presolved.program.psd[index]
    sparse = partial(sparse_violation, block)
    completed = partial(completion_violation, model, batch, index)
    primal, dual = (completed, sparse) if model.program.completes else (sparse, completed)
    # The copies of a block have the same rows, and shares of one multiplier. Take the largest.
    copies = [own for own in presolved.patterned if presolved.twin[own.rows[0]] == block.rows[0]]
    rows = max((own.rows for own in copies), key=lambda rows: presolved.share[rows[0]])
    return cone_residual.ConeSection(rows, primal, lambda y: dual(y / presolved.share[rows[0]]))


def matrix_sections(model: Model, batch: Batch) -> list[cone_residual.ConeSection]:
    """Return the sections of the matrices. One with a pattern is judged by its diagonal blocks."""
    program, presolved = model.program, model.presolved
    sections = []
    is_patterned = np.zeros(program.size, bool)
    for block in program.psd:
        if block.pattern is None:
            sections.append(cone_residual.packed(block.rows, block.order, block.hermitian))
        else:
            is_patterned[block.rows] = True
    if not is_patterned.any():
        return sections
    is_original = np.zeros(program.size, bool)
    is_original[presolved.twin[is_patterned]] = True
    scalars = presolved.program.nonneg
    sections.append(cone_residual.nonneg(scalars[is_original[scalars]]))
    for index, block in enumerate(presolved.program.psd):
        if block.pattern is not None:
            sections.append(patterned_section(model, batch, index))
        elif is_original[block.rows[0]]:
            sections.append(cone_residual.packed(block.rows, block.order, block.hermitian))
    return sections


def audited(model: Model, sample: Sample) -> float:
    """Return a sample's residual in the cone program, by the routine that judges other solvers."""
    program = model.program
    (batch,) = model.batches([sample])
    theta = batch.solution.theta
    whole = program.tensor.at(theta[0], (program.size + 1, model.columns.count))
    sections = [
        cone_residual.zero(program.zero),
        cone_residual.nonneg(program.nonneg),
        *(cone_residual.second_order(block.rows, len(block.rows)) for block in program.soc),
        *(cone_residual.curved(each.rows.ravel(), each.cone) for each in program.curved),
        *matrix_sections(model, batch),
    ]
    c = whole[[-1], 1:].toarray()[0]
    h = whole[:-1, [0]].toarray()[:, 0]
    columns = model.presolved.with_epigraphs(theta, model.columns_of(batch))[0, 1:]
    rows = model.rows_of(batch)[0]
    return cone_residual.residual(None, c, whole[:-1, 1:], h, sections, columns, rows)
