"""The cold solve of a problem without a Slater point, on the face of its feasible points."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.facial.exposing import Exposing, exposed_face
from cvxpy_tv.conic.facial.reduction import FacialReduction
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import Sample

from .data.curve import LinearCurve
from .parametric import ParametricProblem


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
        self.was_needed = False
        self._last: Exposing | None = None

    def sample(self, t: float, problem: Snapshot) -> Sample | None:
        """Return the solution at t, proved optimal on the face; None if that is not found."""
        found = self._face(problem)
        sample = self._solved(t, problem, *found) if found else None
        self.was_needed = sample is not None
        return sample

    def _face(self, problem: Snapshot) -> tuple[Exposing, Array] | None:
        parametric, last = self.parametric, self._last
        if last and (projector := last.projector(problem)) is not None:
            if parametric.stops_at_face and not last.of_z:
                raise LastingFace(last, projector)
            return last, projector
        if found := exposed_face(problem, parametric.work):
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
        )
