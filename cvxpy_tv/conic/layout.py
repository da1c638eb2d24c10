"""Where each block lives: in compact coordinates (svec), and in the cones' flat vectors."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from cvxpy_tv.conic.cones.pattern import Pattern
from cvxpy_tv.conic.cones.triangle import Triangle, triangle

from .arrays import Array
from .cones import Cone, ConeProduct, Linear, SecondOrder, Semidefinite
from .cones.curved import Curved
from .cones.second_order_algebra import rotated_pairs
from .cones.sparse.choice import sparse_eliminations
from .cones.sparse.cone import SparseSemidefinite
from .cones.sparse.elimination import Elimination
from .tensor import Tensor

# Blocks of one order up to this share a stack; larger ones do better with their own sparsity.
STACKED_ORDER = 40
# A further stack costs as much Python as this many entries do arithmetic, so smaller blocks are
# padded into a larger stack when that adds fewer.
PADDING_ENTRIES = 300


@dataclass(frozen=True)
class Blocks:
    """The sizes of the blocks of the cone K.

    The compact vector holds the free, nonnegative, second-order and curved blocks, which are the
    *vectors*, and then the svec of each matrix. A matrix whose index is in `patterns` has only the
    coordinates of that pattern. The second-order cones whose indices are in `rotated` have the
    compact coordinates (p, q, w), with 2·p·q ≥ ‖w‖². Unless they `may_be_sparse`, all matrices
    are stored with every entry.
    """

    free: int
    nonneg: int
    soc: tuple[int, ...]
    psd: tuple[tuple[int, bool], ...]  # order, and whether the block is Hermitian
    patterns: dict[int, Pattern] = field(default_factory=dict)
    curved: tuple[Curved, ...] = ()
    rotated: tuple[int, ...] = ()
    may_be_sparse: bool = True

    @property
    def linear(self) -> int:
        return self.free + self.nonneg

    @property
    def cone_sizes(self) -> list[int]:
        """This is the number of entries of each vector that is not linear."""
        return [*self.soc, *(cone.width for cone in self.curved for _ in range(cone.count))]

    @property
    def vector_count(self) -> int:
        """This is the number of blocks before the first matrix."""
        return self.linear + len(self.soc) + sum(cone.count for cone in self.curved)

    @property
    def vector_size(self) -> int:
        """This is the number of entries before the first matrix."""
        return self.linear + sum(self.soc) + sum(cone.size for cone in self.curved)

    @property
    def is_quadratic(self) -> bool:
        """Whether there are no cones but bounds and squares."""
        return not (self.psd or self.curved) and len(self.rotated) == len(self.soc)

    @cached_property
    def rotated_heads(self) -> Array:
        """The place of p in each rotated cone."""
        return np.cumsum([self.linear, *self.soc])[list(self.rotated)]

    @cached_property
    def matrix_sizes(self) -> list[int]:
        """This is the number of coordinates of each matrix."""
        sizes = [svec_size(*block) for block in self.psd]
        for index, pattern in self.patterns.items():
            sizes[index] = pattern.coordinate_count(self.psd[index][1])
        return sizes

    @property
    def size(self) -> int:
        return self.vector_size + sum(self.matrix_sizes)

    def coordinates(self, index: int, stride: int) -> Triangle:
        """Return those of one matrix, kept in the corner of a dense one with `stride` columns."""
        n, hermitian = self.psd[index]
        if index in self.patterns:
            return self.patterns[index].triangle(hermitian, stride)
        return triangle(n, hermitian, stride)


def svec_size(n: int, hermitian: bool) -> int:
    """Return the number of real coordinates of a symmetric or Hermitian matrix of order n."""
    return n * n if hermitian else n * (n + 1) // 2


def stacks(psd: tuple[tuple[int, bool], ...], alone: Collection[int] = ()) -> list[list[int]]:
    """Group the indices of the matrices into stacks, each with its largest matrix first.

    Those that must stand `alone` come last.
    """
    alike = defaultdict(list)
    for index, block in enumerate(psd):
        if index not in alone:
            alike[block].append(index)
    groups: list[list[int]] = []
    # Hermitian matrices come first, and within each kind the largest.
    for n, hermitian in sorted(alike, key=lambda block: (block[1], block[0]), reverse=True):
        members = alike[n, hermitian]
        fits_last_group = False
        if groups:
            host_order, host_hermitian = psd[groups[-1][0]]
            added = len(members) * (host_order**2 - n**2)
            fits_last_group = host_hermitian == hermitian and added <= PADDING_ENTRIES
        if n > STACKED_ORDER:
            groups += [[index] for index in members]
        elif fits_last_group:
            groups[-1] += members
        else:
            groups.append(members)
    return groups + [[index] for index in sorted(alone)]


class Layout:
    """The places of the blocks in the flat vector, for one grouping of matrices into stacks.

    `pack` and `unpack` map between flat and compact vectors. `spans` locates each stack in the flat
    vector, and `block` gives the position in the cone product of each block of `Blocks`.

    A matrix smaller than its stack is padded. `padding` lists the diagonal entries that it does not
    use; they get the cost one, so that X is zero there.

    A matrix with a pattern still takes n² entries, unless it is among the `sparse` ones.
    """

    def __init__(
        self, blocks: Blocks, groups: list[list[int]], sparse: dict[int, Elimination] | None = None
    ) -> None:
        self.blocks, self.groups, self.sparse = blocks, groups, sparse or {}
        index, ones = np.arange(blocks.vector_size), np.ones(blocks.vector_size)
        imaginary = np.zeros(blocks.vector_size, bool)
        # The vector blocks are the same in both coordinates, like the diagonal of a matrix.
        vector_entries = Triangle(index, index, imaginary, index, index, ones, ones)
        pieces = {}
        vectors = blocks.vector_count
        self.block = np.arange(vectors + len(blocks.psd))
        self.spans: list[slice] = []
        padding: list[int] = []
        self.size = blocks.vector_size
        position = vectors
        for group in groups:
            order, hermitian = blocks.psd[group[0]]
            width = 2 if hermitian else 1  # reals per entry
            start = self.size
            for member in group:
                n = blocks.psd[member][0]
                if member in self.sparse:
                    pattern = blocks.patterns[member]
                    coordinates, entries = pattern.triangle(hermitian), pattern.graph.nnz
                else:
                    coordinates, entries = blocks.coordinates(member, order), order**2
                pieces[member] = coordinates.shifted(self.size)
                padding += [self.size + width * i * (order + 1) for i in range(n, order)]
                self.block[vectors + member] = position
                self.size += width * entries
                position += 1
            self.spans.append(slice(start, self.size))
        self.padding = np.array(padding, int)
        ordered = [vector_entries] + [pieces[member] for member in sorted(pieces)]
        self.entries = Triangle(
            *(np.concatenate([getattr(p, f.name) for p in ordered]) for f in fields(Triangle))
        )

    @staticmethod
    def cheapest(blocks: Blocks, m: int) -> "Layout":
        """Return the layout that suits a form of m equations."""
        sparse: dict[int, Elimination] = {}
        indices = sorted(blocks.patterns)
        patterned = [(blocks.patterns[index], blocks.psd[index][1]) for index in indices]
        if indices and blocks.may_be_sparse and (eliminations := sparse_eliminations(patterned, m)):
            sparse = dict(zip(indices, eliminations, strict=True))
        return Layout(blocks, stacks(blocks.psd, sparse), sparse)

    @property
    def has_wide_cliques(self) -> bool:
        return any(one.is_wide(self.blocks.psd[k][1]) for k, one in self.sparse.items())

    def product(self, touched: Array) -> ConeProduct:
        """Build the cones for an A with entries in the flat columns `touched`."""
        blocks = self.blocks
        cones: list[Cone] = [Linear(blocks.free, blocks.nonneg)] if blocks.linear else []
        if blocks.soc:
            cones.append(SecondOrder(list(blocks.soc), blocks.rotated))
        cones += blocks.curved
        for group, span in zip(self.groups, self.spans, strict=True):
            n, hermitian = blocks.psd[group[0]]
            own = touched[(touched >= span.start) & (touched < span.stop)] - span.start
            if group[0] in self.sparse:
                cones.append(SparseSemidefinite(blocks.patterns[group[0]], hermitian, own))
            else:
                cones.append(Semidefinite(n, len(group), hermitian, own))
        return ConeProduct(cones)

    def rotated(self, v: Array) -> Array:
        """Exchange (p, q) and (x₀, x₁) in the rotated cones of flat or supported vectors."""
        return rotated_pairs(v, self.blocks.rotated_heads)

    def pack(self, flat: Array) -> Array:
        return self.rotated(self.entries.pack(flat))

    def unpack(self, compact: Array) -> Array:
        return self.entries.unpack(self.rotated(compact), self.size)

    def flattened(self, tensor: Tensor) -> Tensor:
        """Return the same rows with flat columns in place of compact ones."""
        return self.unrotated(tensor).with_pairs_rotated(self.blocks.rotated_heads)

    def unrotated(self, tensor: Tensor) -> Tensor:
        """Return the same rows with flat columns, except that rotated cones keep p and q."""
        entries, col = self.entries, tensor.col
        upper = tensor.scaled(entries.weight[col]).moved(col=entries.upper[col])
        mirrored = np.flatnonzero((entries.upper != entries.lower)[col])
        lower = upper[mirrored].scaled(entries.sign[col[mirrored]])
        return Tensor.joined([upper, lower.moved(col=entries.lower[col[mirrored]])])
