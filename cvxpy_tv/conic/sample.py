"""The answer at one time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import Array
from .cones import Face, Partition
from .cones.sparse.cone import SparseFace, SparseSemidefinite
from .form import ScaledForm
from .outcome import INFEASIBLE, OPTIMAL, UNBOUNDED, SolverAnswer, kind
from .scaling import Scaling

# An answer with a larger residual is no approximation of a solution.
USABLE = 1e-3
# The gears that can give a sample: following faces, the central path, splitting and a cold solve.
GEARS = FACES, CENTRAL, SPLITTING, COLD = "faces", "central", "splitting", "cold"
# Only stored paths have samples of this gear, but programs may read its count.
STORED_GEAR = "scs"


@dataclass(frozen=True)
class Sample:
    """The certified answer at one time, as numbers of a scaled `form`.

    `value` is the user's objective, negated if that is a maximum.
    `point` holds the multipliers and the factors of X, on the faces of `partition`.
    `ranks` are those of X per block, for a point whose partition makes no claim about them.
    `theta` is None where keeping it would cost as much as a matrix.
    `ray` is the Farkas ray of a time without a solution, if the solver gave one.
    `foreign` is the answer of CVXPY's solver to a problem that has no standard form.
    `gear` is the one that gave it.
    """

    t: float
    status: str
    value: float
    residual: float
    partition: Partition | None = None
    point: Array | None = None
    ranks: Array | None = None
    theta: Array | None = None
    foreign: Any = None
    ray: SolverAnswer | None = None
    gear: str = COLD
    form: ScaledForm | None = None

    @property
    def solved(self) -> bool:
        """Whether the sample holds a solution, accurate or not."""
        return kind(self.status) == OPTIMAL

    @property
    def is_certain(self) -> bool:
        """Whether the status has been proved."""
        return self.status in (OPTIMAL, INFEASIBLE, UNBOUNDED)

    @property
    def is_start(self) -> bool:
        """Whether the solution at other times can be sought from this one."""
        return self.status == OPTIMAL and self.form is not None and self.form.lasts

    @property
    def block_ranks(self) -> Array:
        """The ranks of X in a solution: those that it states, or else those of its partition."""
        assert self.partition is not None
        return self.partition.ranks if self.ranks is None else self.ranks

    def in_form(self, form: ScaledForm) -> "Sample | None":
        """Return a solution in the units of another form of its run, if that has its cones."""
        own = self.form
        if own is None or own.face is not form.face or own.cones.size != form.cones.size:
            return None
        return self if own is form else self.moved(own.scaling, form)

    def moved(self, scaling: Scaling, form: ScaledForm) -> "Sample":
        """Return a solution that has this scaling as a point of another form with its cones."""
        assert self.partition is not None and self.point is not None
        gauge = form.on_support(form.scaling.x_units / scaling.x_units)[None]
        pieces: list[tuple[Face, Array]] = []
        for (face, own, _), (cone, at) in zip(
            self.partition.pieces,
            zip(form.cones.cones, form.cones.supports, strict=True),
            strict=True,
        ):
            if isinstance(face, SparseFace) and isinstance(cone, SparseSemidefinite):
                values, U = face.eigenpairs(self.point[own])
                roots = cone.stack.roots(gauge[:, at]).reshape(-1, 1)
                pieces.append(cone.of_factor(U * np.sqrt(np.abs(values)) / roots))
            else:
                pieces.append(
                    cone.whole(cone.divided(face.x(self.point[None, own]), gauge[:, at])[0])
                )
        y = self.point[: form.m] * scaling.y_units / form.scaling.y_units
        partition, point = form.cones.joined(y, pieces)
        return replace(self, partition=partition, point=point, ranks=self.block_ranks, form=form)


def without_solution(t: float, status: str) -> Sample:
    """Return the sample for a time that has no solution, with CVXPY's value for a minimum."""
    values = {INFEASIBLE: np.inf, UNBOUNDED: -np.inf}
    return Sample(t, status, values.get(kind(status), np.nan), np.nan)
