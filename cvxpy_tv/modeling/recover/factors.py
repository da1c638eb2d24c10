"""Factors Y of semidefinite matrices X = Y·Yᴴ, from their eigenpairs."""

import numpy as np

from cvxpy_tv.conic.arrays import Array, adjoint
from cvxpy_tv.modeling.expressions import brief
from cvxpy_tv.modeling.validation import require_memory

from .completion import Eigenpairs

# An eigenvalue below this fraction of the largest is left out of a factor, unless the rank that was
# tracked includes it; one below minus its root makes a matrix indefinite.
FACTOR_CUTOFF = 1e-7


def dense_eigenpairs(matrix: Array) -> list[Eigenpairs]:
    return [Eigenpairs(np.arange(len(matrix)), *np.linalg.eigh((matrix + adjoint(matrix)) / 2))]


def factor(blocks: list[Eigenpairs], n: int, dtype: type, rank: int, subject: object) -> Array:
    """Return a factor of at least this rank, with its longest column first."""
    values = np.concatenate([np.zeros(0), *(block.values for block in blocks)])
    size = abs(values).max(initial=FACTOR_CUTOFF)
    if values.min(initial=0.0) < -np.sqrt(FACTOR_CUTOFF) * max(size, 1.0):
        raise ValueError(
            f"{brief(subject)} has the eigenvalue {values.min():.3g}, and so no factor. Pass a "
            "matrix that the problem keeps positive semidefinite."
        )
    rank = max(rank, int(np.count_nonzero(values > FACTOR_CUTOFF * size)))
    require_memory(
        n * rank * np.dtype(dtype).itemsize, f"A factor of rank {rank:,}", "Ask for a few entries."
    )
    column = np.empty(len(values), int)
    column[values.argsort(kind="stable")[::-1]] = np.arange(len(values))
    Y: Array = np.zeros((n, rank), dtype)
    start = 0
    for block in blocks:
        own = column[start : start + len(block.values)]
        scaled = block.vectors * np.sqrt(block.values.clip(0))
        Y[np.ix_(block.vertices, own[own < rank])] = scaled[:, own < rank]
        start += len(own)
    return Y


def aligned(factors: list[Array | None]) -> list[Array]:
    """Turn each factor Y into the Y·Q that is nearest to the one before, and None into NaN.

    That is the orthogonal Procrustes problem. Its answer makes Yᴴ·ΔY Hermitian, so it also recovers
    a step in the horizontal space. All get the columns of the widest: where the rank falls, the
    direction that vanishes is in general no single column, and dropping one would be a jump.
    """
    known = [Y for Y in factors if Y is not None]
    n, dtype, width = len(known[0]), known[0].dtype, max(1, *(Y.shape[1] for Y in known))
    needed = len(factors) * n * width * dtype.itemsize
    require_memory(needed, f"A list of factors of rank {width:,}", "Ask path(times) for fewer.")
    turned, last, used = np.zeros((len(factors), n, width), dtype), None, 0
    for own, Y in zip(turned, factors, strict=True):
        if Y is None:
            own[...] = np.nan
        elif Y.shape[1]:
            used = max(used, Y.shape[1])
            if last is not None:
                U, _, Vh = np.linalg.svd(adjoint(Y) @ last[:, :used], full_matrices=False)
                Y = Y @ (U @ Vh)
            own[:, :used], last = Y, own
    return list(turned)
