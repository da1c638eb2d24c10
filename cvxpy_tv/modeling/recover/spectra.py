"""The eigenvalues of the matrices of a solution, for plots and diagnoses."""

import numpy as np

from cvxpy_tv.conic.arrays import Array, consecutive
from cvxpy_tv.conic.cones.curved import LogDet
from cvxpy_tv.conic.form import ScaledForm
from cvxpy_tv.conic.layout import Blocks
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.model import Model

from .batch import Batch
from .completion import factored_eigenpairs

# The eigenvalues of a sparse Z are computed up to this order, and left out beyond it.
LARGEST_SPECTRUM = 500


def block_eigenvalues(blocks: Blocks, compact: Array, indices: list[int]) -> list[Array]:
    """Return the eigenvalues of some matrices of a batch of compact vectors; zero off a pattern."""
    spans = consecutive(blocks.matrix_sizes, blocks.vector_size)
    found = []
    for index in indices:
        n, hermitian = blocks.psd[index]
        coordinates = blocks.coordinates(index, n)
        own, values = compact[:, spans[index]], []
        # A batch is sized for the pattern, so such matrices are made dense one at a time.
        for group in own[:, None] if index in blocks.patterns else [own]:
            flat = coordinates.unpack(group, 2 * n * n if hermitian else n * n)
            matrices = flat.view(complex) if hermitian else flat
            values.append(np.linalg.eigvalsh(matrices.reshape(-1, n, n)))
        found.append(np.concatenate(values))
    return found


def sorted_together(count: int, values: list[Array]) -> Array:
    return np.sort(np.hstack([np.zeros((count, 0)), *values]))


def eigenvalues_of_x(batch: Batch) -> Array:
    """Return the eigenvalues of all matrices of X in the user's units, sorted together.

    The zeros of a matrix with a pattern are left out.
    """
    blocks = batch.form.whole.coefficients.blocks
    whole = [index for index in range(len(blocks.psd)) if index not in blocks.patterns]
    values = block_eigenvalues(blocks, batch.solution.x, whole)
    values += [factored_eigenpairs(batch, index)[0] for index in blocks.patterns]
    return sorted_together(len(batch), values)


def eigenvalues_of_z(batch: Batch) -> Array:
    """Return the eigenvalues of the matrices of Z in the user's units, sorted together."""
    blocks = batch.form.whole.coefficients.blocks
    small = [
        index
        for index, (n, _) in enumerate(blocks.psd)
        if n <= LARGEST_SPECTRUM or index not in blocks.patterns
    ]
    z = batch.form.whole.coefficients.slack(batch.solution)
    return sorted_together(len(z), block_eigenvalues(blocks, z, small))


def vector_eigenvalues(form: ScaledForm, v: Array) -> Array:
    """Return the eigenvalues of the log-determinants' matrices, or else of the symmetric cones."""
    v = form.layout.rotated(v)
    pieces = [(cone, v[at]) for cone, at in form.cones.pieces]
    found = [
        np.linalg.eigvalsh(cone.parts(cone.blocks(own))[2]).ravel()
        for cone, own in pieces
        if isinstance(cone, LogDet)
    ] or [cone.spectrum(cone.identity(), own) for cone, own in pieces if cone.is_symmetric]
    return np.sort(np.concatenate([np.zeros(0), *found]))


def eigenvalues(model: Model, samples: list[Sample]) -> tuple[Array, Array]:
    """Return by time the eigenvalues of the model's matrices, and those of their duals.

    They are in the user's units. A model without matrices has those of its other cones.
    """
    of_x: list[Array] = []
    of_z: list[Array] = []
    for batch in model.batches(samples):
        form = batch.form.whole
        if form.layout.blocks.psd:
            of_x.extend(eigenvalues_of_x(batch))
            of_z.extend(eigenvalues_of_z(batch))
        else:
            z = batch.form.whole.coefficients.slack(batch.solution)
            of_x.extend(vector_eigenvalues(form, x) for x in batch.solution.x)
            of_z.extend(vector_eigenvalues(form, one) for one in z)
    most = max(map(len, of_x))
    X = np.array([np.pad(values, (most - len(values), 0)) for values in of_x])
    Z = np.array(of_z)
    return (Z, X) if model.reading.coefficients.dual_reading else (X, Z)
