"""The factors of a matrix of X, glued together if it was tracked in pieces.

Two pieces with the joint v are completed by X[a, b] = X[a, v]·X[v, b] / X[v, v]. That is the
completion of the highest rank, which an interior-point method would also approach.
"""

from bisect import bisect_right

import numpy as np

from cvxpy_tv.conic.arrays import Array, adjoint, consecutive
from cvxpy_tv.conic.cones.factored import FactoredFace
from cvxpy_tv.modeling.validation import require_memory

from .batch import Batch


def unscaled_factors(batch: Batch, indices: list[int]) -> list[tuple[Array, Array]]:
    """Return G and S with X = G·S·Gᴴ in the user's units, for some matrices of the batch's form.

    Both are linear in the points, and have their batch on the first axis.
    """
    layout, partition = batch.form.layout, batch.partition
    blocks, entries = layout.blocks, layout.entries
    spans = consecutive(blocks.matrix_sizes, blocks.vector_size)
    firsts, x_units = [own.start for own in batch.form.cones.blocks], batch.form.scaling.x_units
    of_cone, found = {}, []
    for index in indices:
        position = layout.block[blocks.vector_count + index]
        cone = bisect_right(firsts, position) - 1
        face, member, own = partition.faces[cone], position - firsts[cone], spans[index]
        assert isinstance(face, FactoredFace)
        if cone not in of_cone:
            of_cone[cone] = face.factors(batch.points[:, partition.slices[cone]])
        G, S = (factor[:, member] for factor in of_cone[cone])
        units, rank = np.sqrt(x_units[own][entries.i[own] == entries.j[own]]), face.ranks[member]
        found.append((units[:, None] * G[:, : len(units), :rank], S[:, :rank, :rank]))
    return found


def whole_factors(batch: Batch, index: int) -> tuple[Array, Array]:
    """Return G and S with X = G·S·Gᴴ in the user's units, for matrix `index` of the whole form."""
    pieces = batch.form.cut.pieces.get(index)
    indices = [piece.index for piece in pieces] if pieces else [index]
    factors = unscaled_factors(batch, indices)
    if not pieces:
        return factors[0]

    def product(left: Array, right: Array) -> Array:
        if not batch.with_slope:
            return left @ right
        return np.array([left[0] @ right[0], left[1] @ right[0] + left[0] @ right[1]])

    def reciprocal(d: Array) -> Array:
        return np.array([1 / d[0], -d[1] / d[0] ** 2]) if batch.with_slope else 1 / d

    # A further piece of rank one is all in the columns of its joint.
    ranks = [G.shape[2] for G, _ in factors]
    count, n = len(batch.points), batch.form.coefficients.blocks.psd[index][0]
    total = ranks[0] + sum(rank for rank in ranks[1:] if rank > 1)
    dtype = factors[0][0].dtype
    size = count * (n + total) * total * dtype.itemsize
    require_memory(size, f"A factor of rank {total:,}", "Ask for entries that the problem uses.")
    whole_G, whole_S = np.zeros((count, n, total), dtype), np.zeros((count, total, total), dtype)
    done = 0
    for piece, (G, S), rank in zip(pieces, factors, ranks, strict=True):
        if piece.joint >= 0:
            g = G[:, [piece.joint]]
            towards = product(S, adjoint(g))
            along = product(towards, reciprocal(product(g, towards)))
            joint_row = whole_G[:, [piece.vertices[piece.joint]], :done]
            whole_G[:, piece.vertices, :done] = product(product(G, along), joint_row)
            if rank == 1:
                continue
            S = S - product(along, adjoint(towards))
        own = slice(done, done + rank)
        whole_G[:, piece.vertices, own], whole_S[:, own, own] = G, S
        done += rank
    return whole_G, whole_S
