"""The fill of a pattern under Cholesky's elimination, and the cliques that it makes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones.pattern import Pattern
from cvxpy_tv.conic.linalg.cost import envelope_flops
from cvxpy_tv.conic.linalg.pivoted import upper_triangle
from cvxpy_tv.conic.machine import available_memory

# With more entries of the Schur matrix than this for each vertex, a start in low-rank factors is
# many times cheaper than one in cliques.
WIDE_CLIQUES = 1500.0
# Within seconds, qdldl does the first number of flops, and SuperLU's minimum degree method orders
# a matrix that takes the second.
BRIEF_FLOPS, BRIEFLY_ORDERED = 3e9, 3e11
# Up to twice this many vertices, COLAMD takes a second at most.
SMALLEST_PART = 25_000
# A Newton system takes about 100 bytes for each flop of the elimination.
# The rough order is allowed 30 times the flops of qdldl's, so that nothing that fits is refused.
FLOPS_PER_BYTE = 30 / 100


def rough_order(matrix: sp.csr_array, hub_degree: int, method: str) -> Array:
    """Order a matrix by one of SuperLU's methods, with the vertices above `hub_degree` last."""
    degrees = np.diff(matrix.indptr)
    rest, hubs = np.split(degrees.argsort(kind="stable"), [np.sum(degrees <= hub_degree)])
    # SciPy gives the order only with factors, so all their entries are dropped.
    factors = spilu(matrix[rest][:, rest].T, drop_tol=1, fill_factor=1, permc_spec=method)
    return np.append(rest[factors.perm_c.argsort()], hubs)


def column_counts(matrix: sp.csr_array, order: Array) -> Array:
    """Count the entries below the diagonal in the columns of a Cholesky factor, symbolically."""
    later = sp.triu(matrix[order][:, order], 1, format="csr")
    counts = np.zeros(len(order), int)
    children: dict[int, list[set[int]]] = {}  # their columns, by parent in the elimination tree
    for step, own in enumerate(np.split(later.indices, later.indptr[1:-1])):
        *smaller, column = sorted([set(own.tolist()), *children.pop(step, [])], key=len)
        column.update(*smaller)
        column.discard(step)
        if column:
            counts[step] = len(column)
            children.setdefault(step + 1 if step + 1 in column else min(column), []).append(column)
    return counts


def flops_of(counts: Array) -> float:
    return float(np.sum((counts + 1.0) ** 2))


def hopeless_counts(matrix: sp.csr_array) -> Array | None:
    """Return column counts that show a factor to be far too large for the memory, or else None."""
    if matrix.shape[0] ** 3 / 3 <= BRIEF_FLOPS or envelope_flops(matrix) <= BRIEF_FLOPS:
        return None
    hopeful = max(BRIEF_FLOPS, FLOPS_PER_BYTE * available_memory())
    degrees, tried = np.diff(matrix.indptr), []
    # Ordering slows down as the fill grows, and a part that is hopeless makes the whole so.
    half = degrees.argsort(kind="stable")[len(degrees) // 2 :]
    if len(half) > SMALLEST_PART and (found := hopeless_counts(matrix[half][:, half])) is not None:
        return found
    # COLAMD is quick, but hubs mislead it. So more and more vertices are put last.
    hub_degree = degrees.max()
    while hub_degree >= degrees.min():
        tried.append(column_counts(matrix, rough_order(matrix, hub_degree, "COLAMD")))
        if flops_of(tried[-1]) <= hopeful:
            return None
        hub_degree = degrees[degrees <= hub_degree].max() // 4
    best = min(tried, key=flops_of)
    if flops_of(best) <= BRIEFLY_ORDERED:
        best = column_counts(matrix, rough_order(matrix, degrees.max(), "MMD_AT_PLUS_A"))
    return best if flops_of(best) > hopeful else None


@dataclass(frozen=True)
class Clique:
    """A set of sorted `vertices` whose entries are all in the filled pattern.

    It has the vertices that are `shared` in common with its `parent`, and no others with any clique
    before it. A root has the parent −1.
    """

    vertices: Array
    shared: Array
    parent: int


class Elimination:
    """The symbolic Cholesky factorization of a pattern, in an order of little fill.

    `order` lists the vertices as they are eliminated, and `counts` the entries that each then has
    below the diagonal. If the pattern `is_hopeless`, its factor is far too large for the memory,
    and the `counts` are an estimate for the refusal.
    """

    def __init__(self, pattern: Pattern) -> None:
        graph = pattern.graph
        self._dominant = graph + sp.diags_array(np.diff(graph.indptr), dtype=float, format="csr")
        # qdldl orders a matrix only as it factors it, which can take hours and ignores Ctrl-C.
        rough = hopeless_counts(self._dominant)
        self.is_hopeless = rough is not None
        self.counts = np.diff(self._L.indptr).astype(int) if rough is None else rough

    @cached_property
    def _factors(self) -> tuple[sp.csc_array, Array]:
        L, _, order = qdldl.Solver(upper_triangle(self._dominant), upper=True).factors()
        return sp.csc_array(L), np.asarray(order)

    @property
    def _L(self) -> sp.csc_array:
        return self._factors[0]

    @property
    def order(self) -> Array:
        return self._factors[1]

    @cached_property
    def step_of(self) -> Array:
        return np.argsort(self.order)

    @property
    def flops(self) -> float:
        return flops_of(self.counts)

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
        return self.is_hopeless or self.clique_entries(hermitian) > WIDE_CLIQUES * len(self.counts)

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
