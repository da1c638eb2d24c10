"""Estimates of what a factorization costs, from patterns alone, to choose between the two kinds.

Costs are in flops of dense linear algebra, so that the choice does not depend on a clock.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

# A flop of a sparse factorization takes as long as this many dense ones.
SPARSE_FLOP = 20.0
# Assembling, scaling and ordering a sparse system cost this much for each entry, and this at least.
SPARSE_ENTRY, SPARSE_SETUP = 3000.0, 4e7
# The same for a flop with pivoting, and for an entry of the two factors.
PIVOTED_FLOP, FACTOR_ENTRY = 9.0, 900.0
# A node with this many times the root of the order as neighbours is eliminated last.
HUB_DEGREE = 10.0


def dense_cost(order: float) -> float:
    return 2 * order**3 / 3


def envelope_flops(graph: sp.csr_array) -> float:
    """Bound the flops of factoring a symmetric pattern, by those within its narrowest band."""
    degrees = np.diff(graph.indptr)
    ordinary = np.flatnonzero(degrees <= HUB_DEGREE * np.sqrt(len(degrees)))
    hubs = len(degrees) - len(ordinary)
    if not len(ordinary):
        return hubs**3 / 3
    graph = graph[ordinary][:, ordinary]
    order = reverse_cuthill_mckee(sp.csr_matrix(graph), symmetric_mode=True)
    entries = graph[order][:, order].tocoo()
    first = np.arange(len(order))
    np.minimum.at(first, entries.row, entries.col)
    widths = np.arange(len(order)) - first + hubs
    return float(np.sum(widths.astype(float) ** 2) + hubs**3 / 3)


def sparse_cost(flops: float, entries: float) -> float:
    return SPARSE_SETUP + SPARSE_ENTRY * entries + SPARSE_FLOP * flops


def pivoted_cost(flops: float, entries: float) -> float:
    """Return the effort of SuperLU on a saddle system, from the size of its factor."""
    return PIVOTED_FLOP * flops + FACTOR_ENTRY * entries
