"""Looks inside a compiled model, for plots, diagnoses and comparisons."""

import numpy as np
from cvxpy.constraints import Equality, Zero

from cvxpy_tv.conic.arrays import Array, consecutive
from cvxpy_tv.conic.form import ScaledForm
from cvxpy_tv.conic.layout import svec_size
from cvxpy_tv.conic.sample import Sample

from .delegate import cone_residual
from .model import Model


def matrix_eigenvalues(form: ScaledForm, compact: Array) -> Array:
    """Of all matrix blocks of one vector together, sorted."""
    blocks = form.layout.blocks
    spans = consecutive([svec_size(*block) for block in blocks.psd], blocks.vector_size)
    values = [
        np.linalg.eigvalsh(cone_residual.from_svec(n, hermitian, compact[span])[0])
        for (n, hermitian), span in zip(blocks.psd, spans, strict=True)
    ]
    return np.sort(np.concatenate([np.zeros(0), *values]))


def eigenvalues(model: Model, samples: list[Sample]) -> tuple[Array, Array]:
    """By time, those of the model's matrices and those of their duals, in the user's units.

    A model without matrices has those of its other cones.
    """
    form = model.form

    def spectrum(compact: Array) -> Array:
        if form.layout.blocks.psd:
            return matrix_eigenvalues(form, compact)
        return np.sort(form.cones.spectrum(form.cones.identity(), compact))

    found: tuple[list[Array], list[Array]] = [], []
    for theta, x, _, points in model.batches(samples):
        found[0].extend(map(spectrum, form.unscaled_x(x)))
        found[1].extend(map(spectrum, form.unscaled_z(form.slack(theta, points))))
    X, Z = (np.array(side).reshape(len(samples), -1) for side in found)
    return (Z, X) if form.dual_reading else (X, Z)


def repeats_equations(model: Model) -> bool:
    """Whether the user wrote an equation twice. Mirrored matrix entries do not count."""
    twin = model.presolved.twin
    for placed in model.placed:
        if isinstance(placed.constraint, Equality | Zero):
            rows, shape = np.arange(placed.rows.start, placed.rows.stop), placed.constraint.shape
            is_square = len(shape) >= 2 and shape[-1] == shape[-2]
            mirror = rows.reshape(-1, *shape[-2:]).swapaxes(1, 2).ravel() if is_square else rows
            if ((twin[rows] != rows) & (twin[rows] != mirror)).any():
                return True
    return False


def audited(model: Model, sample: Sample) -> float:
    """The residual by the routine that judges other solvers, in the model's cone program."""
    program = model.program
    ((theta, x, y, points),) = model.batches([sample])
    whole = program.tensor.at(theta[0], (program.size + 1, model.columns.count))
    sections = [
        cone_residual.zero(program.zero),
        cone_residual.nonneg(program.nonneg),
        *(cone_residual.second_order(block.rows, len(block.rows)) for block in program.soc),
        *(cone_residual.packed(block.rows, block.order, block.hermitian) for block in program.psd),
    ]
    c, h = whole[[-1], 1:].toarray()[0], whole[:-1, [0]].toarray()[:, 0]
    columns = model.presolved.with_epigraphs(theta, model.columns_of(theta, x, y))[0, 1:]
    rows = model.rows_of(theta, x, points)[0]
    return cone_residual.residual(None, c, whole[:-1, 1:], h, sections, columns, rows)
