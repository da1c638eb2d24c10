"""Where each block lives: in compact coordinates (svec), and in the cones' flat vectors."""

from collections import defaultdict
from dataclasses import dataclass, fields

import numpy as np

from cvxpy_tv.conic.cones.triangle import Triangle, triangle

from .arrays import Array
from .cones import Cone, ConeProduct, Linear, SecondOrder, Semidefinite
from .tensor import Tensor

# Blocks of one order up to this share a stack; larger ones do better with their own sparsity.
STACKED_ORDER = 40
# A further stack costs as much Python as this many entries do arithmetic, so smaller blocks are
# padded into a larger stack when that adds fewer.
PADDING = 300


@dataclass(frozen=True)
class Blocks:
    """The cone K. The compact vector holds its parts in this order, matrices as svec."""

    free: int
    nonneg: int
    soc: tuple[int, ...]
    psd: tuple[tuple[int, bool], ...]  # order, and whether the block is Hermitian

    @property
    def linear(self) -> int:
        return self.free + self.nonneg

    @property
    def vector_size(self) -> int:
        """Entries before the first matrix."""
        return self.linear + sum(self.soc)

    @property
    def size(self) -> int:
        return self.vector_size + sum(svec_size(*block) for block in self.psd)


def svec_size(n: int, hermitian: bool) -> int:
    return n * n if hermitian else n * (n + 1) // 2


def stacks(psd: tuple[tuple[int, bool], ...]) -> list[list[int]]:
    """Group the blocks; the first of each group has its largest order."""
    alike = defaultdict(list)
    for index, block in enumerate(psd):
        alike[block].append(index)
    groups: list[list[int]] = []
    for (n, hermitian), members in sorted(alike.items(), key=lambda kind: kind[0][::-1])[::-1]:
        host, host_hermitian = psd[groups[-1][0]] if groups else (0, not hermitian)
        if n > STACKED_ORDER:
            groups += [[index] for index in members]
        elif host_hermitian == hermitian and len(members) * (host**2 - n**2) <= PADDING:
            groups[-1] += members
        else:
            groups.append(members)
    return groups


class Layout:
    """The map `entries` between compact and flat vectors, for one grouping of the matrices.

    A padded block has the identity as its cost in the corner that it does not use, so X is zero
    there. `block` gives the position in the product of each block of `Blocks`.
    """

    def __init__(self, blocks: Blocks, groups: list[list[int]]) -> None:
        self.blocks, self.groups = blocks, groups
        index, ones = np.arange(blocks.vector_size), np.ones(blocks.vector_size)
        pieces = {-1: Triangle(index, index, ones < 0, index, index, ones, ones)}
        vectors = blocks.linear + len(blocks.soc)
        self.block = np.arange(vectors + len(blocks.psd))
        self.spans: list[slice] = []
        padding: list[int] = []
        self.size, position = blocks.vector_size, vectors
        for group in groups:
            order, hermitian = blocks.psd[group[0]]
            width, start = 1 + hermitian, self.size
            for member in group:
                n = blocks.psd[member][0]
                pieces[member] = triangle(n, hermitian, order).shifted(self.size)
                padding += [self.size + width * i * (order + 1) for i in range(n, order)]
                self.block[vectors + member] = position
                self.size, position = self.size + width * order**2, position + 1
            self.spans.append(slice(start, self.size))
        self.padding = np.array(padding, int)
        ordered = [pieces[key] for key in sorted(pieces)]
        self.entries = Triangle(
            *(np.concatenate([getattr(p, f.name) for p in ordered]) for f in fields(Triangle))
        )

    def product(self, touched: Array) -> ConeProduct:
        """The cones, for an A with entries in the flat columns `touched`."""
        blocks = self.blocks
        cones: list[Cone] = [Linear(blocks.free, blocks.nonneg)] if blocks.linear else []
        if blocks.soc:
            cones.append(SecondOrder(list(blocks.soc)))
        for group, span in zip(self.groups, self.spans, strict=True):
            n, hermitian = blocks.psd[group[0]]
            own = touched[(touched >= span.start) & (touched < span.stop)] - span.start
            cones.append(Semidefinite(n, len(group), hermitian, own))
        return ConeProduct(cones)

    def flattened(self, tensor: Tensor) -> Tensor:
        """The same rows, with flat columns in place of compact ones."""
        entries, col = self.entries, tensor.col
        upper = tensor.scaled(entries.weight[col]).moved(col=entries.upper[col])
        mirrored = np.flatnonzero((entries.upper != entries.lower)[col])
        lower = upper[mirrored].scaled(entries.sign[col[mirrored]])
        return Tensor.joined([upper, lower.moved(col=entries.lower[col[mirrored]])])
