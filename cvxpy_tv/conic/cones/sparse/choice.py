"""The choice whether blocks with a pattern are kept sparse, by the estimated cost of a step."""

import numpy as np

from cvxpy_tv.conic.cones.pattern import Pattern
from cvxpy_tv.conic.linalg.choice import BAND_EXCESS
from cvxpy_tv.conic.linalg.cost import dense_cost, envelope_flops, sparse_cost

from .elimination import Elimination

# Beyond this order, a dense matrix is out of the question.
LARGEST_DENSE_ORDER = 10_000


def sparse_eliminations(blocks: list[tuple[Pattern, bool]], m: int) -> list[Elimination] | None:
    """Return the elimination of each pattern, or None if dense blocks are cheaper.

    Each block comes with whether it is Hermitian.
    """
    as_dense = dense_cost(1.5 * m)
    as_dense += sum(2.0 * (1 + hermitian) ** 2 * pattern.n**3 for pattern, hermitian in blocks)
    if max(pattern.n for pattern, _ in blocks) > LARGEST_DENSE_ORDER:
        return [Elimination(pattern) for pattern, _ in blocks]
    # An elimination with much fill would itself take long, so a bound comes first.
    if sparse_cost(sum(envelope_flops(p.graph) for p, _ in blocks) / BAND_EXCESS, m) > as_dense:
        return None
    eliminations = [Elimination(pattern) for pattern, _ in blocks]
    flops = entries = 0.0
    for (pattern, hermitian), elimination in zip(blocks, eliminations, strict=True):
        # The rank is at most the order of the largest clique, and usually about its root.
        unknowns = (1 + hermitian) * np.sqrt(elimination.counts.max() + 1)
        flops += elimination.flops * (unknowns + 1) ** 3
        entries += pattern.graph.nnz * unknowns
    return eliminations if sparse_cost(flops, entries + m) < as_dense else None
