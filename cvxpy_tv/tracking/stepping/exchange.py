"""Passing a faint crossing of a huge block of rank one, by exchanging its vector for Z's mode.

In a long chain or ring, the eigenvalues of Z that decide the rank shrink with the square of its
length. When one crosses zero, X has rank two only for an instant, and then lies along that mode.
The Newton system of that instant is nearly singular and several times as large, so it is skipped.
"""

from collections.abc import Iterable

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones import NOISE, Partition
from cvxpy_tv.conic.cones.sparse.cone import SparseFace
from cvxpy_tv.conic.effort import Budget
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.solvers.factorized import FIRST_PROJECTION, Factors, has_factors
from cvxpy_tv.conic.solvers.staircase import Staircase
from cvxpy_tv.tracking.corrector.newton import Corrector
from cvxpy_tv.tracking.corrector.state import State
from cvxpy_tv.tracking.methods.base import Segment
from cvxpy_tv.tracking.parametric import ParametricProblem
from cvxpy_tv.tracking.solvers.base import ignore


def exchanged(parametric: ParametricProblem, last: Segment, times: Iterable[float]) -> State | None:
    """Return the state at the first of these times at which the crossing after `last` is clear.

    Return None unless a sparse block of rank one has a negative mode, and the optimum is along it.
    """
    if not parametric.form.layout.sparse:
        return None
    for t in times:
        problem, work = parametric.at(t), parametric.work
        if not (start := along_modes(problem, last.partition, last.guess(parametric, t))):
            return None
        found = Staircase(problem, ignore, Budget(work)).settled(start, NOISE / 10)
        if found is None:
            return None
        partition, point = found
        z = problem.c - problem.adjoint(point[: partition.m])
        faces = [piece for piece in partition.pieces if isinstance(piece[0], SparseFace)]
        if not any(face.vanishing(point[None, own], z[None, at], NOISE) for face, own, at in faces):
            state = Corrector(problem, Budget(work)).polish(t, partition, point)
            return state.with_jump(True) if state else None
    return None


def along_modes(problem: Snapshot, partition: Partition, point: Array) -> Factors | None:
    """Return feasible factors in which each block of rank one lies along a negative mode of Z."""
    if not has_factors(problem.form):
        return None
    z = problem.c - problem.adjoint(point[: partition.m])
    linear, matrices, is_changed = np.zeros(0), [], False
    for face, own, at in partition.pieces:
        if not isinstance(face, SparseFace):
            linear = face.x(point[own])
            continue
        values, U = face.eigenpairs(point[own])
        if face.rank == 1:
            lowest, modes = face.cone.algebra.lowest_modes(z[at], U, NOISE)
            if lowest[0] < 0:
                U, is_changed = modes[:, :1], True
        matrices.append(U * np.sqrt(np.abs(values)))
    if not is_changed:
        return None
    return Factors.of(problem, linear, matrices).on_manifold(FIRST_PROJECTION)
