"""The product of all cones of a problem, and the product of their faces."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from cvxpy_tv.conic.arrays import Array, consecutive
from cvxpy_tv.conic.linalg.base import Assembly

from .base import Cone, ConeRows, Face, Metric, Ruler
from .curved.triples import Triples
from .linear import Linear
from .second_order import SecondOrder


class ConeProduct:
    """The product of a problem's cones, laid end to end with the free variables first.

    Methods named like those of `Cone` apply them to every cone. For each cone, `slices` locates its
    entries in the flat vector, `blocks` its blocks among all blocks, and `supports` its entries in
    a vector that holds only the support.
    """

    def __init__(self, cones: list[Cone]) -> None:
        self.cones = cones
        self.slices = consecutive([cone.size for cone in cones])
        self.blocks = consecutive([cone.count for cone in cones])
        self.size, self.count = self.slices[-1].stop, self.blocks[-1].stop
        self.degree = sum(cone.degree for cone in cones)
        self.is_symmetric = all(cone.is_symmetric for cone in cones)
        self.free = cones[0].free if isinstance(cones[0], Linear) else 0
        self.pieces = list(zip(cones, self.slices, strict=True))
        supports = [
            at.start + (np.arange(cone.size) if cone.support is None else cone.support)
            for cone, at in self.pieces
        ]
        self.supports = consecutive([len(support) for support in supports])
        self._supported = list(zip(cones, self.supports, strict=True))
        self.support_size = self.supports[-1].stop
        self.support: Array | slice = slice(None)
        if self.support_size < self.size:
            self.support = np.concatenate(supports)

    def _each(self, operation: str, *vectors: Array) -> Array:
        """Call the named method of every cone on its own entries, and join the results."""
        results = [getattr(cone, operation)(*(v[at] for v in vectors)) for cone, at in self.pieces]
        return results[0] if len(results) == 1 else np.concatenate(results)

    @cached_property
    def signed(self) -> Array:
        """A mask of the entries that are not free."""
        return np.arange(self.size) >= self.free

    def identity(self) -> Array:
        return self._identity.copy()

    @cached_property
    def _identity(self) -> Array:
        return self._each("identity")

    def mapped(self, v: Array, function: Callable[[Array], Array]) -> Array:
        return side_by_side([cone.mapped(v[at], function) for cone, at in self.pieces])

    def triple(self, x: Array, v: Array, w: Array) -> Array:
        return self._each("triple", x, v, w)

    def spectrum(self, x: Array, dx: Array) -> Array:
        return self._each("spectrum", x, dx)

    def metric(self, x: Array, z: Array) -> "ProductMetric":
        return ProductMetric([(cone.metric(x[at], z[at]), at) for cone, at in self.pieces])

    def complementary(self, x: Array, z: Array) -> tuple[Array, Array]:
        return joined_pairs([cone.complementary(x[at], z[at]) for cone, at in self.pieces])

    def centred(self, x: Array, z: Array, mu: float) -> tuple[Array, Array]:
        return joined_pairs([cone.centred(x[at], z[at], mu) for cone, at in self.pieces])

    def nearest_ranks(self, x: Array, z: Array) -> Array:
        """Return the ranks of x in a complementary pair that is near x and z."""
        return self._each("nearest_ranks", x, z)

    def ruler(self, x: Array, dual: bool = False) -> Ruler:
        rulers = [(cone.ruler(x[at], dual), at) for cone, at in self.pieces]
        return lambda dx, limit, rough: min([ruler(dx[at], limit, rough) for ruler, at in rulers])

    def shortfall(self, z: Array, slack: Array) -> Array:
        pieces = zip(self.pieces, self.blocks, strict=True)
        return np.hstack([cone.shortfall(z[:, at], slack[:, own]) for (cone, at), own in pieces])

    def embedded(self, supported: Array) -> Array:
        """Return full vectors that have these entries on the support, and zeros elsewhere."""
        if isinstance(self.support, slice):
            return supported
        full = np.zeros((*supported.shape[:-1], self.size))
        full[..., self.support] = supported
        return full

    def block_of(self, entries: Array) -> Array:
        """Return the block that each of these entries of the flat vector belongs to."""
        return np.searchsorted(self._starts, entries, side="right") - 1

    @cached_property
    def _starts(self) -> Array:
        return np.concatenate([cone.starts + at.start for cone, at in self.pieces])

    def entry_sizes(self, magnitudes: Array) -> Array:
        return side_by_side([cone.entry_sizes(magnitudes[:, own]) for cone, own in self._supported])

    def gauge(self, sizes: Array, dual: bool = False, strict: bool = False) -> Array:
        return side_by_side(
            [cone.gauge(sizes[:, at], dual, strict) for cone, at in self._supported]
        )

    def divided(self, v: Array, gauge: Array) -> Array:
        pieces = zip(self.pieces, self.supports, strict=True)
        return side_by_side([cone.divided(v[:, at], gauge[:, own]) for (cone, at), own in pieces])

    @cached_property
    def diagonal(self) -> Array:
        return side_by_side([cone.diagonal for cone in self.cones])

    def traces(self, supported: Array) -> Array:
        """Return the trace of each block, for a batch of nonnegative vectors on the support."""
        return np.add.reduceat(supported * self.diagonal, self._supported_starts, axis=-1)

    @cached_property
    def _supported_starts(self) -> Array:
        return np.searchsorted(np.arange(self.size)[self.support], self._starts)

    def groups_of(self, entries: Array) -> tuple[Array, Array]:
        """Number the groups of entries that the Schur matrix couples, for these entries.

        A block of a matrix or of a curved cone is one group, and any other entry a group of its
        own. The second result tells for each group whether it holds a matrix.
        """
        vectors = sum(cone.size for cone in self.cones if isinstance(cone, Linear | SecondOrder))
        group = np.where(entries < vectors, entries, vectors + self.block_of(entries))
        is_matrix = [np.full(cone.count, not isinstance(cone, Triples)) for cone in self.cones]
        return group, np.concatenate([np.zeros(vectors, bool), *is_matrix])

    def block_norms(self, v: Array) -> Array:
        """Return the largest magnitude in each block of v, given in full or on the support."""
        spans = self.slices if v.shape[-1] == self.size else self.supports
        return side_by_side(
            [cone.magnitudes(v[..., at]) for cone, at in zip(self.cones, spans, strict=True)]
        )

    def split(self, y: Array, v: Array) -> tuple["Partition", Array]:
        """Return the partition and the point for multipliers y and v's projection on the cone."""
        return self.joined(y, [cone.split(v[at]) for cone, at in self.pieces])

    def whole(self, y: Array, x: Array) -> tuple["Partition", Array]:
        """Return the partition of full ranks, and the point in it that holds y and x."""
        return self.joined(y, [cone.whole(x[at]) for cone, at in self.pieces])

    def joined(self, y: Array, pieces: list[tuple[Face, Array]]) -> tuple["Partition", Array]:
        """Return the partition and the point for multipliers y and each cone's face and part."""
        faces, parts = zip(*pieces, strict=True)
        return Partition(self, len(y), list(faces)), np.concatenate((y, *parts))


class ProductMetric:
    """The metrics of all cones, each with the place of its entries."""

    def __init__(self, pieces: list[tuple[Metric, slice]]) -> None:
        self._pieces = pieces
        self.w = side_by_side([metric.w for metric, _ in pieces])

    def apply(self, v: Array) -> Array:
        return side_by_side([metric.apply(v[at]) for metric, at in self._pieces])

    def second_order(self, dx: Array, dz: Array) -> Array:
        return side_by_side([metric.second_order(dx[at], dz[at]) for metric, at in self._pieces])

    def add_schur(self, M: Assembly, rows: list[ConeRows]) -> None:
        for (metric, _), own in zip(self._pieces, rows, strict=True):
            metric.add_schur(M, own)


class Partition:
    """A choice of one face for every cone.

    A *point* on it is one vector: the m multipliers, then each face's part. Methods apply those of
    `Face` to every face, and take batches of points and of dual slacks along the first axis.
    """

    def __init__(self, product: ConeProduct, m: int, faces: list[Face]) -> None:
        self.product = product
        self.m = m
        self.faces = faces
        self.slices = consecutive([face.size for face in faces], m)
        self.size = self.slices[-1].stop
        self.dimension = sum(face.dimension for face in faces)
        self.pieces = list(zip(faces, self.slices, product.slices, strict=True))

    @cached_property
    def ranks(self) -> Array:
        return np.concatenate([face.ranks for face in self.faces])

    @property
    def least_nullity(self) -> int:
        """The null directions that a Newton system must have, by counting alone."""
        freedom = sum(face.freedom for face in self.faces)
        return max(self.dimension - self.m, self.m - freedom, 0)

    def x(self, points: Array) -> Array:
        return side_by_side([face.x(points[..., own]) for face, own, _ in self.pieces])

    def supported(self, points: Array) -> Array:
        return side_by_side([face.supported(points[..., own]) for face, own, _ in self.pieces])

    def unit(self, point: Array) -> Array:
        return side_by_side([face.unit(point[own]) for face, own, _ in self.pieces])

    def shortfall(self, points: Array, gauge: Array) -> Array:
        pieces = zip(self.pieces, self.product.supports, strict=True)
        return side_by_side(
            [face.shortfall(points[:, own], gauge[:, at]) for (face, own, _), at in pieces]
        )

    def vanishing(self, points: Array, z: Array | None, threshold: float) -> Array:
        counts = [
            face.vanishing(points[:, own], None if z is None else z[:, at], threshold)
            for face, own, at in self.pieces
        ]
        return side_by_side(counts)

    def weights(self, point: Array) -> Array:
        of_faces = [face.weights(point[own]) for face, own, _ in self.pieces]
        return np.concatenate([1 / (1 + np.abs(point[: self.m])), *of_faces])

    def flipped(self, point: Array, blocks: Array) -> tuple["Partition", Array] | None:
        pieces = []
        for (face, own, _), at in zip(self.pieces, self.product.blocks, strict=True):
            piece = face.flipped(point[own], blocks[at]) if blocks[at].any() else (face, point[own])
            if piece is None:
                return None
            pieces.append(piece)
        return self.product.joined(point[: self.m], pieces)

    def resplit(self, point: Array, z: Array, sticky: bool) -> tuple["Partition", Array, Array]:
        """Return the partition that x − z belongs to, the point on it, and a guide for z."""
        splits = [face.resplit(point[own], z[at], sticky) for face, own, at in self.pieces]
        partition, moved = self.product.joined(point[: self.m], [(s.face, s.part) for s in splits])
        return partition, moved, side_by_side([split.guide for split in splits])

    def defect(self, points: Array, z: Array) -> tuple[Array, Array]:
        found = [face.defect(points[:, own], z[:, at]) for face, own, at in self.pieces]
        blocks, inner = zip(*found, strict=True)
        return side_by_side(list(blocks)), np.add.reduce(inner)

    def margins(self, points: Array, z: Array, exact: Array | None = None) -> Array:
        """Return the margins of x in all blocks, then those of z; or just those `exact` marks."""
        wanted = None if exact is None else exact.reshape(2, -1)
        found = [
            face.margins(points[:, own], z[:, at], None if wanted is None else wanted[:, blocks])
            for (face, own, at), blocks in zip(self.pieces, self.product.blocks, strict=True)
        ]
        of_x, of_z = zip(*found, strict=True)
        margins = side_by_side([*of_x, *of_z])
        return margins if exact is None else margins[:, exact]


def joined_pairs(pairs: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    return side_by_side([x for x, _ in pairs]), side_by_side([z for _, z in pairs])


def side_by_side(arrays: list[Array]) -> Array:
    """Join arrays along their last axis; a single array is not copied."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=-1)
