"""Measures by which the assumptions of the theory hold at a solution of the scaled problem.

A is taken with rows of unit length. For an idempotent p of the cone, triple(p, ·, p) projects on
the face that p spans, so the Schur kernel gives A restricted to any face.
"""

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .form import Snapshot
from .linalg.dense import DenseAssembly

# Gram matrices resolve singular values down to the root of the rounding error.
SINGULAR = 1e-6


@dataclass(frozen=True)
class Measures:
    """Numbers that are positive where the assumption of the same name holds."""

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
