"""Measures by which the assumptions of the theory hold at a solution of the scaled problem.

A is taken with rows of unit length. For an idempotent p of the cone, triple(p, ·, p) projects on
the face that p spans, so the Schur kernel gives A restricted to any face.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from .arrays import Array
from .coefficients import Coefficients
from .form import ScaledForm, Snapshot
from .layout import Blocks
from .linalg.dense import DenseAssembly
from .tensor import Tensor

# Gram matrices resolve singular values down to the root of the rounding error.
SINGULAR = 1e-6


@dataclass(frozen=True)
class Measures:
    """These numbers are positive where the assumption of the same name holds."""

    surjectivity: float  # the least singular value of A
    complementarity: float  # the lowest eigenvalue of x + z
    primal_nondegeneracy: float  # the sine of the least angle between range A* and x's kernel face
    dual_nondegeneracy: float  # the cosine of the largest angle from z's kernel face to range A*


def measures(problem: Snapshot, x: Array, y: Array, vanishing: float) -> Measures:
    """Measure the margins at the solution (x, y).

    Eigenvalues of x and z below `vanishing` count as zero.
    """
    cones = problem.cones
    z, identity = problem.c - problem.adjoint(y), cones.identity()
    everything = identity.copy()
    everything[: cones.free] = 1
    gram = problem.schur(everything, everything, DenseAssembly(len(y))).M
    empty = gram.diagonal() == 0  # the one row that a problem without equations is given
    scale = np.where(empty, 1.0, gram.diagonal()) ** -0.5
    normalized = scale[:, None] * gram * scale
    if len(gram) == 1 and empty[0]:
        normalized += 1
    values, vectors = np.linalg.eigh(normalized)
    kept = (values > SINGULAR**2) & ~empty.all()
    whitened = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])

    def squared_cosines(idempotent: Array) -> Array:
        """Return the squared cosines between the range of A* and a face."""
        M = problem.schur(idempotent, idempotent, DenseAssembly(len(y))).M
        return np.linalg.eigvalsh(whitened.T @ M @ whitened)

    x_partition, x_point = cones.split(y, x - vanishing * identity)
    kernel_of_x = everything - x_partition.unit(x_point)
    kernel_partition, kernel_point = cones.split(y, vanishing * identity - z)
    kernel_of_z = kernel_partition.unit(kernel_point)

    # A is injective on the kernel face of z if it has a positive cosine for each dimension.
    cosines = squared_cosines(kernel_of_z)[::-1]
    dimension = kernel_partition.dimension
    least_cosine = cosines[:dimension].min(initial=1.0) if dimension <= len(cosines) else 0.0
    return Measures(
        surjectivity=clipped_sqrt(values[0]),
        complementarity=float(cones.spectrum(identity, x + z).min(initial=np.inf)),
        primal_nondegeneracy=clipped_sqrt(1 - squared_cosines(kernel_of_x).max(initial=0.0)),
        dual_nondegeneracy=clipped_sqrt(least_cosine),
    )


def clipped_sqrt(square: float) -> float:
    return float(np.sqrt(max(square, 0.0)))


def slater_problems(problem: Snapshot) -> tuple[ScaledForm, ScaledForm]:
    """Build two problems whose optimal values tell whether there are Slater points.

    The largest τ ≤ 1 with a feasible X ⪰ τ·I is one minus the value of the first. The largest with
    a feasible Z ⪰ τ·I is the value of the second.
    """
    layout = problem.form.layout
    entries = layout.entries
    flat = problem.form.explicit(problem)
    mirrored = flat[:, entries.lower].multiply(entries.sign)
    A = (flat[:, entries.upper] + mirrored).multiply(0.5 / entries.weight)  # compact columns
    identity = entries.pack(problem.cones.identity())
    identity_image = np.reshape(A @ identity, (-1, 1))
    b = problem.b[:, None]
    c = entries.pack(problem.c)
    one = np.ones((1, 1))
    primal: list[list] = [[A, -identity_image, b - identity_image], [None, one, None]]
    dual: list[list] = [[A, None, 0 * b], [identity[None], one, one], [c[None], one, None]]
    blocks = layout.blocks
    return form_with_extra_variable(primal, blocks), form_with_extra_variable(dual, blocks)


def form_with_extra_variable(rows: list[list], blocks: Blocks) -> ScaledForm:
    """Build a constant standard form from a block matrix whose last row is the cost.

    Its three block columns belong to X, to one more nonnegative variable σ, and to b.
    """
    # σ joins the orthant, at the end of the linear variables.
    column = np.concatenate((np.arange(blocks.size), [blocks.linear, blocks.size + 1]))
    column[blocks.linear : blocks.size] += 1
    wider = replace(blocks, nonneg=blocks.nonneg + 1)
    sparse_rows = [[None if part is None else sp.coo_array(part) for part in row] for row in rows]
    whole = sp.block_array(sparse_rows).tocoo()
    row = whole.row.astype(int)
    tensor = Tensor(row, column[whole.col], np.zeros_like(row), whole.data)
    coefficients = Coefficients(tensor, whole.shape[0] - 1, wider, dual_reading=False)
    return ScaledForm(coefficients, typical=np.ones(2))
