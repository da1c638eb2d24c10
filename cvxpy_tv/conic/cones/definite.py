"""Tests and inverses for stacks of Hermitian matrices.

NumPy loops over a stack in C, which suits small matrices. Large ones go to LAPACK one at a time,
which saves copies and tells which matrix failed.
"""

import numpy as np
import scipy.linalg as sla

from cvxpy_tv.conic.arrays import Array, adjoint, reals

# Up to this order, NumPy's loop over a stack is used for Cholesky factors.
SMALL_ORDER = 24
# Up to this order, computing all eigenvalues is too cheap to be worth avoiding.
FULL_SPECTRUM_ORDER = 48
# Of a longer stack, this many matrices are tried first for the lowest eigenvalue of all.
LIKELY_LOWEST = 16


def add_to_diagonal(A: Array, shift: Array | float) -> None:
    np.einsum("...ii->...i", A)[...] += shift


def lowest(A: Array) -> Array:
    """Return the lowest eigenvalue of each matrix."""
    n = A.shape[-1]
    if A.size == n * n:  # LAPACK itself is twice as fast as through NumPy
        eigenvalues = sla.lapack.zheevr if A.dtype == complex else sla.lapack.dsyevr
        values, *_, failed = eigenvalues(A.reshape(n, n), compute_v=0, range="I", il=1, iu=1)
        if failed or not np.isfinite(values[0]):
            raise np.linalg.LinAlgError("the eigenvalues did not converge")
        return values[:1].reshape(A.shape[:-2])
    if n <= FULL_SPECTRUM_ORDER:
        return np.linalg.eigvalsh(A)[..., 0]
    values = [
        sla.eigh(one, eigvals_only=True, subset_by_index=(0, 0), check_finite=False)[0]
        for one in A.reshape(-1, n, n)
    ]
    return np.reshape(values, A.shape[:-2])


def lowest_of_all(A: Array, ceiling: float) -> Array:
    """Return some eigenvalues of a stack, among them the lowest if that is below the ceiling.

    The mean and the deviation of a matrix's eigenvalues bound its lowest (Wolkowicz and Styan).
    Most matrices of a long stack are ruled out by that.
    """
    count, n = len(A), A.shape[-1]
    if count <= LIKELY_LOWEST:
        return lowest(A)
    entries, mean = reals(A, 2), np.einsum("kii->k", A).real / n
    variance = (np.vecdot(entries, entries) / n - mean**2).clip(0)
    bound = mean - np.sqrt((n - 1) * variance)
    first = lowest(A[bound.argpartition(LIKELY_LOWEST)[:LIKELY_LOWEST]])
    return np.append(first, lowest(A[~(bound >= min(first.min(), ceiling))]))


def is_definite(A: Array) -> bool:
    """Tell whether every matrix has a Cholesky factor. A may be overwritten."""
    n = A.shape[-1]
    if n > SMALL_ORDER:
        potrf = sla.get_lapack_funcs("potrf", (A,))
        for one in A.reshape(-1, n, n):
            _, failed = potrf(one.T, lower=1, clean=0, overwrite_a=1)
            if failed:
                return False
        return True
    try:
        np.linalg.cholesky(A)
    except np.linalg.LinAlgError:
        return False
    return True


def lowest_bound(A: Array, slack: Array) -> Array:
    """Bound the lowest eigenvalue of each matrix from below.

    The bound is −slack where a Cholesky factor proves that, and else the eigenvalue itself.
    """
    n = A.shape[-1]
    if n <= SMALL_ORDER:
        shifted = A.copy()
        add_to_diagonal(shifted, slack[..., None])
        return -slack if is_definite(shifted) else lowest(A)
    potrf = sla.get_lapack_funcs("potrf", (A,))
    bound = -slack.ravel()
    work = np.empty((n, n), A.dtype)
    diagonal = work.reshape(-1)[:: n + 1]
    for index, one in enumerate(A.reshape(-1, n, n)):
        work[...] = one
        diagonal -= bound[index]
        _, failed = potrf(work.T, lower=1, clean=0, overwrite_a=1)
        if failed:
            bound[index] = lowest(one)
    return bound.reshape(slack.shape)


def count_below(A: Array, threshold: float) -> Array:
    """Count the eigenvalues of each matrix that are at most the threshold."""
    counts = np.zeros(A.shape[:-2], int)
    doubtful = lowest_bound(A, np.full(A.shape[:-2], -threshold)) < threshold
    counts[doubtful] = (np.linalg.eigvalsh(A[doubtful]) <= threshold).sum(axis=-1)
    return counts


def inverse_factor(A: Array) -> Array:
    """Return L⁻¹ for each A = L·Lᴴ; raise `LinAlgError` unless every matrix is definite."""
    if A.shape[-1] <= SMALL_ORDER and len(A) > 1:
        return np.linalg.inv(np.linalg.cholesky(A))
    potrf, trtri = sla.get_lapack_funcs(("potrf", "trtri"), (A,))
    result = np.empty_like(A)
    for index, one in enumerate(A):
        factor, failed = potrf(one, lower=1)
        if failed:
            raise np.linalg.LinAlgError("not positive definite")
        result[index] = trtri(factor, lower=1, overwrite_c=1)[0]
    return result


def inverse(A: Array) -> Array:
    """Invert each matrix; raise `LinAlgError` unless every one is definite."""
    if len(A) > 1 or A.shape[-1] <= SMALL_ORDER:
        factor_inverse = inverse_factor(A)
        return adjoint(factor_inverse) @ factor_inverse
    potrf, potri = sla.get_lapack_funcs(("potrf", "potri"), (A,))
    factor, failed = potrf(A[0].T)
    if failed:
        raise np.linalg.LinAlgError("not positive definite")
    # LAPACK fills one triangle; adding its mirror image counts the diagonal twice.
    half = potri(factor, overwrite_c=True)[0].T
    half.flat[:: len(half) + 1] /= 2
    return (half + adjoint(half))[None]
