"""Tests and inverses for stacks of Hermitian matrices.

NumPy loops over a stack in C, which suits small matrices. Large ones go to LAPACK one at a time,
which saves copies and tells which matrix failed.
"""

import numpy as np
import scipy.linalg as sla

from cvxpy_tv.conic.arrays import Array, adjoint

SMALL = 24


def add_to_diagonal(A: Array, shift: Array | float) -> None:
    np.einsum("...ii->...i", A)[...] += shift


def lowest(A: Array) -> Array:
    """The lowest eigenvalue of each matrix."""
    n = A.shape[-1]
    if n <= 2 * SMALL:
        return np.linalg.eigvalsh(A)[..., 0]
    values = [
        sla.eigh(one, eigvals_only=True, subset_by_index=(0, 0), check_finite=False)[0]
        for one in A.reshape(-1, n, n)
    ]
    return np.reshape(values, A.shape[:-2])


def is_definite(A: Array) -> bool:
    """Whether every matrix has a Cholesky factor. Overwrites A."""
    n = A.shape[-1]
    if n > SMALL:
        potrf = sla.get_lapack_funcs("potrf", (A,))
        return not any(potrf(one.T, 1, 0, 1)[1] for one in A.reshape(-1, n, n))
    try:
        np.linalg.cholesky(A)
    except np.linalg.LinAlgError:
        return False
    return True


def lowest_bound(A: Array, slack: Array) -> Array:
    """−slack where a Cholesky factor proves that bound, else the lowest eigenvalue itself."""
    n = A.shape[-1]
    if n <= SMALL:
        shifted = A.copy()
        add_to_diagonal(shifted, slack[..., None])
        return -slack if is_definite(shifted) else lowest(A)
    potrf = sla.get_lapack_funcs("potrf", (A,))
    bound, work = -slack.ravel(), np.empty((n, n), A.dtype)
    diagonal = work.reshape(-1)[:: n + 1]
    for index, one in enumerate(A.reshape(-1, n, n)):
        work[...] = one
        diagonal -= bound[index]
        if potrf(work.T, 1, 0, 1)[1]:
            bound[index] = lowest(one)
    return bound.reshape(slack.shape)


def inverse_factor(A: Array) -> Array:
    """L⁻¹ for A = L·Lᴴ; raises `LinAlgError` unless every matrix is definite."""
    if A.shape[-1] <= SMALL and len(A) > 1:
        return np.linalg.inv(np.linalg.cholesky(A))
    potrf, trtri = sla.get_lapack_funcs(("potrf", "trtri"), (A,))
    result = np.empty_like(A)
    for index, one in enumerate(A):
        factor, failed = potrf(one, 1)
        if failed:
            raise np.linalg.LinAlgError("not positive definite")
        result[index] = trtri(factor, 1, 0, 1)[0]
    return result


def inverse(A: Array) -> Array:
    """Raises `LinAlgError` unless every matrix is definite."""
    if len(A) > 1 or A.shape[-1] <= SMALL:
        root = inverse_factor(A)
        return adjoint(root) @ root
    potrf, potri = sla.get_lapack_funcs(("potrf", "potri"), (A,))
    factor, failed = potrf(A[0].T)
    if failed:
        raise np.linalg.LinAlgError("not positive definite")
    half = potri(factor, overwrite_c=True)[0].T
    half.flat[:: len(half) + 1] /= 2
    return (half + adjoint(half))[None]
