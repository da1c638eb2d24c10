"""The fill of a pattern under Cholesky's elimination, and the cliques that it makes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import qdldl
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones.pattern import Pattern
from cvxpy_tv.conic.linalg.pivoted import upper_triangle

# With more entries of the Schur matrix than this for each vertex, a start in low-rank factors is
# many times cheaper than one in cliques.
WIDE_CLIQUES = 1500.0


@dataclass(frozen=True)
class Clique:
    """A clique is a set of sorted `vertices` whose entries are all in the filled pattern.

    It has the vertices that are `shared` in common with its `parent`, and no others with any clique
    before it. A root has the parent −1.
    """

    vertices: Array
    shared: Array
    parent: int


class Elimination:
    """This is the symbolic Cholesky factorization of a pattern, in an order of little fill.

    `order` lists the vertices as they are eliminated, and `counts` the entries that each then has
    below the diagonal.
    """

    def __init__(self, pattern: Pattern) -> None:
        graph = pattern.graph
        dominant = graph + sp.diags_array(np.diff(graph.indptr), dtype=float, format="csr")
        L, _, order = qdldl.Solver(upper_triangle(dominant), upper=True).factors()
        self._L = sp.csc_array(L)
        self.order = np.asarray(order)
        self.step_of = np.argsort(self.order)
        self.counts = np.diff(self._L.indptr).astype(int)

    @property
    def flops(self) -> float:
        return float(np.sum((self.counts + 1.0) ** 2))

    @cached_property
    def _tree(self) -> tuple[Array, Array]:
        """For each step, its parent (or −1), and the first step of the clique that contains it."""
        L, counts = self._L, self.counts
        parent = np.full(len(counts), -1)
        parent[counts > 0] = np.minimum.reduceat(L.indices, L.indptr[:-1][counts > 0])
        first = np.arange(len(counts))
        for child in np.flatnonzero((parent >= 0) & (counts == counts[parent] + 1)):
            first[parent[child]] = first[child]
        return parent, first

    def clique_entries(self, hermitian: bool) -> float:
        """Estimate the entries of the Schur matrix of an interior-point method on the cliques."""
        orders = self.counts[np.unique(self._tree[1])] + 1.0
        return float(np.sum((orders**2 if hermitian else orders * (orders + 1) / 2) ** 2))

    def is_wide(self, hermitian: bool) -> bool:
        """Whether the cliques cost an interior-point method far more than the factor costs."""
        return self.clique_entries(hermitian) > WIDE_CLIQUES * len(self.order)

    def cliques(self) -> tuple[list[Clique], Array]:
        """Return the maximal cliques, parents first, and the one that each vertex is new in.

        Cliques that share the same vertices form a chain, so that none has very many children.
        """
        L, (parent, first) = self._L, self._tree
        steps = np.arange(len(first))
        last = np.zeros(len(first), int)
        last[first] = steps
        heads = np.unique(first)
        heads = heads[np.argsort(-last[heads])]
        number = np.zeros(len(first), int)
        number[heads] = np.arange(len(heads))
        cliques: list[Clique] = []
        latest: dict[bytes, int] = {}  # by the vertices that it shares
        for head in heads:
            own = np.append(L.indices[L.indptr[head] : L.indptr[head + 1]], head)
            own = own[np.argsort(self.order[own])]
            after = parent[last[head]]
            above = int(number[first[after]]) if after >= 0 else -1
            shared = own > last[head]
            if above >= 0:
                key = own[shared].tobytes()
                above, latest[key] = latest.get(key, above), len(cliques)
            cliques.append(Clique(self.order[own], shared, above))
        return cliques, number[first][self.step_of]
