"""A log-determinant cone in the cones of outside solvers, with further variables.

For a real W of order N, u ≤ v·log det(W / v) holds exactly when some upper triangular L, with the
diagonal D, and some numbers tᵢ satisfy

    [D L; Lᵀ W] ⪰ 0,     (tᵢ, v, Dᵢᵢ) in the exponential cone,     u ≤ Σ tᵢ.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones.curved import LogDet


@dataclass(frozen=True)
class DoubledRows:
    """The rows of the three conditions, with the matrix listed in full."""

    matrix: sp.csr_array
    exponentials: sp.csr_array
    bound: sp.csr_array


def real_entries(n: int, hermitian: bool, stride: int) -> tuple[Array, Array]:
    """Return the place in the flat block, and the sign, of each entry of a block's real form."""
    width = 2 if hermitian else 1  # reals per entry
    place = (np.arange(n)[:, None] * stride + np.arange(n)) * width
    if not hermitian:
        return place, np.ones((n, n))
    sign = np.kron([[1.0, -1.0], [1.0, 1.0]], np.ones((n, n)))
    return np.block([[place, place + 1], [place + 1, place]]), sign


def further_variables(cone: LogDet) -> int:
    """Return how many variables one block adds."""
    order = cone.stack.width * cone.order
    return order * (order + 3) // 2


def doubled(cone: LogDet, entries: sp.csr_array, further: sp.csr_array) -> DoubledRows:
    """Combine the rows that give the `entries` of one block with those of its further variables."""
    width = cone.stack.width
    order = width * cone.order
    place, sign = real_entries(cone.order, cone.stack.hermitian, cone.order)

    # Each entry of the result is a multiple of one of these rows.
    rows, first = sp.vstack([entries, further], format="csr"), entries.shape[0]
    upper, is_upper = np.zeros((order, order), int), np.triu(np.ones((order, order)))
    upper[np.triu_indices(order)] = first + order + np.arange(order * (order + 1) // 2)
    source = np.block([[upper, upper], [upper.T, cone.source[place]]])
    factor = np.block([[np.eye(order), is_upper], [is_upper.T, sign * cone.factor[place]]])
    matrix = sp.diags_array(factor.ravel()) @ rows[source.ravel()]
    logs = first + np.arange(order)
    triples = np.column_stack((logs, np.ones(order, int), upper.diagonal()))
    bound = sp.csr_array(np.ones((1, order))) @ rows[logs] - width * rows[[0]]
    return DoubledRows(sp.csr_array(matrix), rows[triples.ravel()], bound)
