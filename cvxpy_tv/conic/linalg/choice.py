"""The choice between the dense and the sparse Newton system, by their estimated cost."""

import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array

from .cost import SPARSE_SETUP, dense_cost, envelope_flops, sparse_cost
from .sparse import DENSE_COLUMN

# An order that follows a band has about this many times the flops of a good one.
BAND_EXCESS = 4.0
# A product of two entries of a column costs this share of one that a matrix block lists.
SUMMED_PRODUCT = 0.1
# If more rows than this meet in one matrix block, their clique is counted and not listed.
LARGE_CLIQUE = 1000


def sparse_entries(
    row: Array, group: Array, is_matrix: Array, m: int, columns: int
) -> float | None:
    """Return about how many entries a sparse system's factors have, or None if dense is cheaper.

    The entries of A are at `row`, in columns that belong to `group`. All rows that touch one group
    meet in M. A group that `is_matrix` is a semidefinite block, and any other has few columns.
    The system of every face has at least about so many `columns`.
    """
    # The system of a face has up to m more columns, of which some are slacks.
    as_dense = dense_cost(max(1.5 * m, m + columns))
    if as_dense < SPARSE_SETUP:
        return None
    touches = sp.csc_array((np.ones(len(row)), (row, group)), shape=(m, len(is_matrix)))
    counts = np.diff(touches.indptr).astype(float)
    is_lifted = ~is_matrix & (counts > DENSE_COLUMN)
    products = counts**2 * np.where(is_matrix, 1.0, SUMMED_PRODUCT)
    entries = np.sum(products[~is_lifted]) + 2 * counts.sum()
    if sparse_cost(counts[~is_lifted].max(initial=0) ** 3 / 3, entries) > as_dense:
        return None
    is_clique = is_matrix & (counts > LARGE_CLIQUE)
    formed, lifted = touches[:, ~(is_lifted | is_clique)], touches[:, is_lifted | is_clique]
    graph = sp.block_array([[formed @ formed.T, lifted], [lifted.T, None]], format="csr")
    flops = envelope_flops(graph) / BAND_EXCESS + np.sum(counts[is_clique] ** 3) / 3
    entries = max(entries, graph.nnz)
    if sparse_cost(flops, entries) > as_dense:
        return None
    return float(entries + np.sqrt(flops * m))
