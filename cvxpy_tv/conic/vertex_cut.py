"""Sparse matrices cut into pieces that have single vertices in common, and the way back.

The pieces of X can be turned against each other about such a vertex, and no constraint sees it. As
one matrix X would then have no unique optimum, whereas each of its pieces has one.
"""

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array, consecutive, sums
from .coefficients import Coefficients
from .cones.pattern import PATTERN_ORDER, Pattern
from .cones.sparse.elimination import Elimination
from .cones.triangle import Triangle, triangle
from .reduction import Reduction, Solution, Weights
from .tensor import Tensor


@dataclass(frozen=True)
class MatrixPiece:
    """The part of a matrix on sorted `vertices`, which is matrix `index` of the split form.

    Its vertex number `joint` belongs to an earlier piece too. The first piece has the joint −1.
    """

    index: int
    vertices: Array
    joint: int


class VertexCut(Reduction):
    """The reduction that cuts sparse matrices into `pieces`, by their eliminations.

    A matrix keeps its index for its first piece. Further pieces follow all matrices, and each adds
    an equation that gives its joint the same diagonal entry on both sides.
    """

    def __init__(self, eliminations: dict[int, Elimination]) -> None:
        self._eliminations = eliminations
        self.pieces: dict[int, list[MatrixPiece]] = {}

    def apply(self, problem: Coefficients) -> Coefficients:
        self.whole = self.split = problem
        if self._eliminations:
            self._cut(problem)
        return self.split

    def invert(self, solution: Solution) -> Solution:
        if not self.pieces:
            return solution
        return replace(solution, x=solution.x[:, self._column], y=solution.y[:, : self.whole.m])

    def transposed(self, weights: Weights) -> Weights:
        if not self.pieces:
            return weights
        x = sums(self._column, weights.x, self.split.blocks.size)
        return replace(weights, x=x, y=np.pad(weights.y, (0, len(self._joints))))

    def _cut(self, whole: Coefficients) -> None:
        blocks = whole.blocks
        spans = consecutive(blocks.matrix_sizes, blocks.vector_size)
        is_positive = positive_columns(whole)
        psd, patterns = list(blocks.psd), dict(blocks.patterns)
        # Each coordinate goes to a `place` in a `matrix`; the vector blocks count as matrix −1.
        matrix = np.repeat(np.arange(-1, len(psd)), [blocks.vector_size, *blocks.matrix_sizes])
        place = np.arange(blocks.size) - np.array([*(own.start for own in spans), 0])[matrix]
        joints = []  # the column of a joint's diagonal entry, and the matrix and place of its copy
        for index, elimination in self._eliminations.items():
            hermitian = psd[index][1]
            entries = patterns[index].triangle(hermitian)
            diagonal = spans[index].start + np.flatnonzero(entries.i == entries.j)
            pieces, owner = cut(elimination, is_positive[diagonal], entries, index, len(psd))
            if len(pieces) == 1:
                continue
            self.pieces[index] = pieces
            psd += [psd[index]] * (len(pieces) - 1)
            del patterns[index]
            by_owner = np.split(owner.argsort(kind="stable"), np.bincount(owner).cumsum()[:-1])
            for piece, own in zip(pieces, by_owner, strict=True):
                n, columns = len(piece.vertices), spans[index].start + own
                psd[piece.index] = n, hermitian
                i, j = piece.vertices.searchsorted((entries.i[own], entries.j[own]))
                if n >= PATTERN_ORDER:
                    patterns[piece.index] = Pattern.of(n, i, j)
                    target = patterns[piece.index].triangle(hermitian)
                else:
                    target = triangle(n, hermitian)
                matrix[columns] = piece.index
                place[columns] = places(target, n, i, j, entries.imaginary[own])
                if (joint := piece.joint) >= 0:
                    copy = places(target, n, joint, joint, False)
                    joints.append((diagonal[piece.vertices[joint]], piece.index, copy))
        if not joints:
            return
        blocks = replace(blocks, psd=tuple(psd), patterns=patterns)
        starts = np.append(np.cumsum([blocks.vector_size, *blocks.matrix_sizes[:-1]]), 0)
        self._column = starts[matrix] + place
        self._joints, copy_matrix, copy_place = np.array(joints).T
        self._copies = starts[copy_matrix] + copy_place
        self.split = Coefficients(
            self._tensor(blocks.size), whole.m + len(joints), blocks, whole.dual_reading
        )

    def _tensor(self, size: int) -> Tensor:
        """Return the data on the pieces, with the equations of the joints."""
        tensor, m, count = self.whole.tensor, self.whole.m, len(self._joints)
        row = np.where(tensor.row == m, m + count, tensor.row)
        moved = tensor.moved(row, np.append(self._column, size)[tensor.col])
        copies = Tensor(m + np.arange(count), self._copies, np.zeros(count, int), np.ones(count))
        # Each copy of an entry is tied to the one before, so that no piece is in many equations.
        partners, order = self._column[self._joints], self._joints.argsort(kind="stable")
        follows = np.flatnonzero(np.diff(self._joints[order]) == 0)
        partners[order[follows + 1]] = self._copies[order[follows]]
        return Tensor.joined([moved, copies, copies.scaled(-1).moved(col=partners)])

    def whole_ranks(self, ranks: Array) -> Array:
        """Return the rank of each block of the whole form; the matrices are the last of `ranks`."""
        first = len(ranks) - len(self.split.blocks.psd)
        whole = ranks[: first + len(self.whole.blocks.psd)].copy()
        for index, pieces in self.pieces.items():
            further = ranks[first + pieces[1].index : first + pieces[-1].index + 1]
            whole[first + index] += np.maximum(further - 1, 0).sum()
        return whole


def places(target: Triangle, n: int, i: Array | int, j: Array | int, part: Array | bool) -> Array:
    """Return where the real or imaginary parts of entries are among the coordinates of a matrix."""
    keys = (target.imaginary * n + target.i) * n + target.j
    return keys.searchsorted((part * n + i) * n + j)


def positive_columns(form: Coefficients) -> Array:
    """Mark the columns that a constant equation keeps positive: x = b or x − s = b, with b > 0.

    Only there is a matrix cut. At a joint with a zero diagonal, the pieces' Z would not be unique.
    """
    A, b, _, _ = form.pieces()
    blocks, m = form.blocks, form.m
    constant = sums(b.row, b.value, m)
    is_steady = np.ones(m, bool)
    is_steady[A.row[A.term > 0]] = is_steady[b.row[b.term > 0]] = False
    pull = A.value * constant[A.row]
    is_slack = (A.col >= blocks.free) & (A.col < blocks.linear) & (pull < 0)
    is_alone = np.bincount(A.row[~is_slack], minlength=m) == 1
    is_positive = np.zeros(blocks.size, bool)
    is_positive[A.col[(is_steady & is_alone)[A.row] & (pull > 0)]] = True
    return is_positive


def cut(
    elimination: Elimination, may_join: Array, entries: Triangle, index: int, next_index: int
) -> tuple[list[MatrixPiece], Array]:
    """Cut a connected pattern wherever its cliques have just one vertex that `may_join` in common.

    Returns the pieces, and for each of the `entries` the number of its piece.
    """
    cliques, home = elimination.cliques()
    piece_of = np.zeros(len(cliques), int)
    members: list[list[Array]] = [[]]
    joints = [-1]
    for number, clique in enumerate(cliques):
        shared = clique.vertices[clique.shared]
        if len(shared) == 1 and may_join[shared[0]]:
            piece_of[number] = len(members)
            members.append([])
            joints.append(shared[0])
        elif clique.parent >= 0:
            piece_of[number] = piece_of[clique.parent]
        members[piece_of[number]].append(clique.vertices)
    pieces = [MatrixPiece(index, np.unique(np.concatenate(members[0])), -1)]
    for own, joint in zip(members[1:], joints[1:], strict=True):
        vertices = np.unique(np.concatenate(own))
        own_index = next_index + len(pieces) - 1
        pieces.append(MatrixPiece(own_index, vertices, int(vertices.searchsorted(joint))))
    step_of = elimination.step_of
    earlier = np.where(step_of[entries.i] < step_of[entries.j], entries.i, entries.j)
    return pieces, piece_of[home[earlier]]
