"""The eigenvalues of the matrices of a solution, for plots and diagnoses."""

import numpy as np

from cvxpy_tv.conic.arrays import Array, consecutive
from cvxpy_tv.conic.form import ScaledForm
from cvxpy_tv.conic.layout import svec_size
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.delegate import cone_residual
from cvxpy_tv.modeling.model import Model


def matrix_eigenvalues(form: ScaledForm, compact: Array) -> Array:
    """Return the eigenvalues of all matrix blocks of a compact vector, sorted together."""
    blocks = form.layout.blocks
    spans = consecutive([svec_size(*block) for block in blocks.psd], blocks.vector_size)
    values = [
        np.linalg.eigvalsh(cone_residual.from_svec(n, hermitian, compact[span])[0])
        for (n, hermitian), span in zip(blocks.psd, spans, strict=True)
    ]
    return np.sort(np.concatenate([np.zeros(0), *values]))


def eigenvalues(model: Model, samples: list[Sample]) -> tuple[Array, Array]:
    """Return by time the eigenvalues of the model's matrices, and those of their duals.

    They are in the user's units. A model without matrices has those of its other cones.
    """
    form = model.form

    def spectrum(compact: Array) -> Array:
        if form.layout.blocks.psd:
            return matrix_eigenvalues(form, compact)
        return np.sort(form.cones.spectrum(form.cones.identity(), compact))

    of_x: list[Array] = []
    of_z: list[Array] = []
    for theta, x, _, points in model.batches(samples):
        of_x.extend(map(spectrum, form.unscaled_x(x)))
        of_z.extend(map(spectrum, form.unscaled_z(form.slack(theta, points))))
    X, Z = (np.array(side).reshape(len(samples), -1) for side in (of_x, of_z))
    return (Z, X) if form.dual_reading else (X, Z)
