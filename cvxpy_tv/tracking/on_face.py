"""The cold solve of a problem without a Slater point, on the face of its feasible points."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.conic.facial.exposing import BOTH_SIDES, Exposing, exposed_face
from cvxpy_tv.conic.facial.reduction import FacialReduction
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import Sample

from .data.curve import LinearCurve
from .parametric import ParametricProblem

# A solution this many times its data may be one that grows without bound as its error shrinks.
SUSPECT_SIZE = 300.0


class LastingFace(Exception):
    """This stops a run whose face holds beyond one time, so that it goes on in the reduced form."""

    def __init__(self, exposing: Exposing, projector: Array) -> None:
        super().__init__(exposing, projector)
        self.exposing, self.projector = exposing, projector


class FaceSolver:
    """The face solver reduces the problem of one time, and gives that to `solve`.

    It `was_needed` if it answered at its last try.
    """

    def __init__(
        self, parametric: ParametricProblem, solve: Callable[[ParametricProblem], Sample]
    ) -> None:
        self.parametric, self.solve = parametric, solve
        self.was_needed = self._is_large_anyway = False
        self._last: Exposing | None = None

    def sample(
        self, t: float, problem: Snapshot, sides: Sequence[bool] = BOTH_SIDES
    ) -> Sample | None:
        """Return the solution at t, proved optimal on the face; None if that is not found."""
        found = self._face(problem, sides)
        sample = self._solved(t, problem, *found) if found else None
        self.was_needed = sample is not None
        return sample

    def in_place_of(self, problem: Snapshot, found: Sample) -> Sample | None:
        """Solve on a face if an optimal sample is so large that it suggests one.

        Without a Slater point, a residual r can pass the certificate and change the value by √r.
        After one search in vain, such sizes are taken to be the problem's own.
        """
        assert found.partition is not None and found.point is not None
        if self._is_large_anyway or problem.form.layout.blocks.patterns:
            return None
        y, x = found.point[: problem.form.m], found.partition.x(found.point)
        sizes = largest(y) / (1 + largest(problem.c)), largest(x) / (1 + largest(problem.b))
        sides = [of_z for of_z, size in zip(BOTH_SIDES, sizes, strict=True) if size > SUSPECT_SIZE]
        sample = self.sample(found.t, problem, sides) if sides else None
        self._is_large_anyway = bool(sides) and sample is None
        return sample

    def _face(self, problem: Snapshot, sides: Sequence[bool]) -> tuple[Exposing, Array] | None:
        parametric, last = self.parametric, self._last
        if last and (projector := last.projector(problem)) is not None:
            if parametric.stops_at_face and not last.of_z:
                raise LastingFace(last, projector)
            return last, projector
        if found := exposed_face(problem, parametric.work, sides):
            self._last = found[0]
            if parametric.stops_at_face and found[0].is_constant(parametric.form):
                raise LastingFace(*found)
        return found

    def _solved(
        self, t: float, problem: Snapshot, exposing: Exposing, projector: Array
    ) -> Sample | None:
        parametric, whole, theta = self.parametric, problem.form, np.array([1.0, 0.0])
        reduction = FacialReduction(whole, exposing, projector)
        frozen = whole.splitting.whole.frozen(problem.data.theta[0])
        reduced = ScaledForm(reduction.coefficients(frozen), np.ones(2))
        curve = LinearCurve(theta, theta)
        sample = self.solve(ParametricProblem(reduced, curve, parametric.tol, parametric.work))
        if sample.status != OPTIMAL or sample.partition is None or sample.point is None:
            return None
        x, y = sample.partition.x(sample.point), sample.point[: reduced.m]
        x, y = reduction.lifted(problem, *reduction.on_face(reduced, theta, x, y), parametric.tol)
        partition, point = problem.cones.whole(y, x)
        return replace(
            sample,
            t=t,
            partition=partition,
            point=point,
            ranks=reduction.whole_ranks(theta, sample.block_ranks),
            theta=problem.data.theta[0],
            is_lifted=True,
        )
