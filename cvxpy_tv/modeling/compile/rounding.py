"""Removing rounding noise from the data, before it can become a constraint.

Scaling brings any row to size 1. A row that should have cancelled, such as the imaginary part of
trace(D·Z) for a Hermitian D, would then count like any other. So what is symmetric, real or zero
but for rounding is made exactly so. Data that are merely small are never touched.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace

from cvxpy_tv.conic.arrays import Array, Matrix
from cvxpy_tv.modeling.evaluation import Evaluator, numeric
from cvxpy_tv.modeling.expressions import dense_value
from cvxpy_tv.modeling.sparse_values import entrywise, is_uniform

# A sum that cancels to this fraction of its terms is a rounding error.
CANCELLED = 1e-14
# Products and inverses leave mirrored entries this far apart, relative to the largest entry.
ASYMMETRY = 1e-13
# But the rows of a matrix may be equations in units of their own. So none is changed by more than
# this fraction of its largest entry, unless the change is below CANCELLED in the user's units.
ROW_CHANGE = 1e-12


def denoised(value: Matrix) -> Matrix:
    """Return the value with the structure that it has to within rounding, exactly.

    An entry may be real or imaginary. A square matrix, or each one of a stack, may be symmetric or
    Hermitian, or the skew kind of either.
    """
    is_complex = value.dtype.kind == "c"
    if is_complex and not sp.issparse(value):
        value = without_stray_parts(value)
    if value.ndim < 2 or value.shape[-1] != value.shape[-2] or 0 in value.shape:
        return value
    transpose = value.T if sp.issparse(value) else value.swapaxes(-1, -2)
    noise = ASYMMETRY * abs(value).max()
    for mirror in (transpose.conj(), transpose) if is_complex else (transpose,):
        for image in (mirror, -mirror):
            gap = abs(value - image)
            largest_gap = gap.max()
            if largest_gap == 0:
                return value
            if largest_gap <= noise < np.inf and spares_rows(value, gap):
                return (value + image) / 2
    return value


def without_stray_parts(value: Array) -> Array:
    """Drop each real or imaginary part that is a rounding error beside the other part."""
    real, imaginary = abs(value.real), abs(value.imag)
    cleaned = np.array(value)
    cleaned.real[real < CANCELLED * imaginary] = 0
    cleaned.imag[imaginary < CANCELLED * real] = 0
    return cleaned


def spares_rows(value: Matrix, change: Matrix) -> bool:
    """Tell whether a change of this size is negligible in every row of a matrix."""
    sizes = dense_value(abs(value).max(axis=-1))
    changes = dense_value(change.max(axis=-1))
    return bool(np.all(changes <= np.maximum(ROW_CHANGE * sizes, CANCELLED)))


class DenoisingEvaluator(Evaluator):
    """An evaluator that removes the rounding noise from the value of every node."""

    def compute(self, node: cp.Expression) -> Matrix:
        value = super().compute(node)
        if isinstance(node, Promote) or is_uniform(value) or not node.size:
            return value
        is_sum = isinstance(node, AddExpression | Sum | Trace) or type(node) is MulExpression
        if is_sum and not sp.issparse(value):
            sizes = [entrywise(np.abs, self(arg)) for arg in node.args]
            summed = dense_value(numeric(node, sizes))
            value = np.where(abs(value) < CANCELLED * summed, 0.0, value)
        return denoised(value)
