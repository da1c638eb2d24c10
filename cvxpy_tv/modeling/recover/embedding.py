"""A form with sparse blocks as one with dense blocks, for diagnoses that need a Jordan algebra."""

import numpy as np

from cvxpy_tv.conic.arrays import Array, adjoint, reals
from cvxpy_tv.conic.cones.factored import FactoredFace
from cvxpy_tv.conic.form import ScaledForm
from cvxpy_tv.conic.layout import Layout, stacks
from cvxpy_tv.modeling.validation import require_memory

from .batch import Batch

# A diagnosis holds about this many dense copies of each block, and of the Schur matrix.
DIAGNOSIS_COPIES = 12


def dense_form(form: ScaledForm) -> ScaledForm:
    """Return a form in the same scaling with dense blocks, or refuse if it cannot fit."""
    blocks = form.layout.blocks
    entries = form.m**2 + sum(2 * n * n if hermitian else n * n for n, hermitian in blocks.psd)
    require_memory(
        8.0 * DIAGNOSIS_COPIES * entries,
        "regularity() works on dense matrices, and here it",
        "Test a smaller instance; point.factor(X) gives the rank and the eigenvalues of this one.",
    )
    if not form.layout.sparse:
        return form
    layout = Layout(blocks, stacks(blocks.psd, form.layout.sparse))
    return ScaledForm(form.cut.split, form.typical, form.scaling, layout)


def dense_point(batch: Batch) -> tuple[Array, Array]:
    """Return the first x and y of a batch in the `dense_form` of its whole form."""
    if batch.form.face:
        found = batch.form.whole.scaled(batch.solution)
        return found.x[0], found.y[0]
    partition, pieces = batch.partition, []
    for face, own in zip(partition.faces, partition.slices, strict=True):
        part = batch.points[0, own]
        if isinstance(face, FactoredFace):
            G, S = face.factors(part)
            pieces.append(reals(G @ S @ adjoint(G), 3))
        else:
            pieces.append(face.x(part))
    return np.concatenate(pieces), batch.points[0, : batch.form.m]
