"""Margins by which the assumptions of the theory hold at a solution of the equilibrated problem.

A is taken with rows of unit length. For an idempotent p of the cone, triple(p, ·, p) projects on
the face that p spans, so the Schur kernel gives A restricted to any face.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from .arrays import Array
from .form import Coefficients, ScaledForm, Snapshot
from .tensor import Tensor

# Gram matrices resolve singular values down to the root of the rounding error.
SINGULAR = 1e-6


@dataclass(frozen=True)
class Margins:
    surjectivity: float
    complementarity: float
    primal_nondegeneracy: float
    dual_nondegeneracy: float


def margins(problem: Snapshot, x: Array, y: Array, vanishing: float) -> Margins:
    """Eigenvalues of x and z below `vanishing` count as zero."""
    cones = problem.cones
    z, identity = problem.c - problem.adjoint(y), cones.identity()
    everything = identity.copy()
    everything[: cones.free] = 1
    gram = problem.schur(everything, everything)
    empty = gram.diagonal() == 0  # the one row that a problem without equations is given
    scale = np.where(empty, 1.0, gram.diagonal()) ** -0.5
    values, vectors = np.linalg.eigh(
        scale[:, None] * gram * scale + np.diag(empty & (len(gram) == 1))
    )
    kept = (values > SINGULAR**2) & ~empty.all()
    whitened = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])

    def spectrum(idempotent: Array) -> Array:
        """The squared cosines between the range of A* and a face."""
        return np.linalg.eigvalsh(whitened.T @ problem.schur(idempotent, idempotent) @ whitened)

    of_x, on_x = cones.split(y, x - vanishing * identity)
    off_z, on_kernel = cones.split(y, vanishing * identity - z)
    kernel_of_x = everything - of_x.unit(on_x)
    injective = spectrum(off_z.unit(on_kernel))[::-1]
    dimension = off_z.dimension
    return Margins(
        root(values[0]),
        float(cones.spectrum(identity, x + z).min(initial=np.inf)),
        root(1 - spectrum(kernel_of_x).max(initial=0.0)),
        root(injective[:dimension].min(initial=1.0)) if dimension <= len(injective) else 0.0,
    )


def root(square: float) -> float:
    return float(np.sqrt(max(square, 0.0)))


def slater_problems(problem: Snapshot) -> tuple[ScaledForm, ScaledForm]:
    """Two problems with one more nonnegative variable σ. The largest τ ≤ 1 with a feasible X ⪰ τ·I
    is 1 − min σ; the largest with a feasible Z ⪰ τ·I is the value of the second."""
    form, entries = problem.form, problem.form.layout.entries
    blocks, flat = form.layout.blocks, form.explicit(problem)
    A = (flat[:, entries.upper] + flat[:, entries.lower].multiply(entries.sign)).multiply(
        0.5 / entries.weight
    )
    identity, c = entries.pack(problem.cones.identity()), entries.pack(problem.c)
    pull, b, one = np.reshape(A @ identity, (-1, 1)), problem.b[:, None], np.ones((1, 1))
    primal: list[list] = [[A, -pull, b - pull], [None, one, None]]
    dual: list[list] = [[A, None, 0 * b], [identity[None], one, one], [c[None], one, None]]
    # σ joins the orthant, at the end of the linear variables.
    column = np.concatenate((np.arange(blocks.size), [blocks.linear, blocks.size + 1]))
    column[blocks.linear : blocks.size] += 1
    wider, forms = replace(blocks, nonneg=blocks.nonneg + 1), []
    for rows in (primal, dual):
        whole = sp.block_array(
            [[None if e is None else sp.coo_array(e) for e in row] for row in rows]
        ).tocoo()
        row = whole.row.astype(int)
        tensor = Tensor(row, column[whole.col], 0 * row, whole.data)
        forms.append(ScaledForm(Coefficients(tensor, whole.shape[0] - 1, wider, False), np.ones(2)))
    return forms[0], forms[1]
