"""The search for the face of a problem without a Slater point, from one time to the next."""

from collections.abc import Sequence

from cvxpy_tv.conic.arrays import largest
from cvxpy_tv.conic.facial.exposing import BOTH_SIDES, Exposing, exposed_face
from cvxpy_tv.conic.facial.reduction import FacialReduction
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.sample import Sample

from .parametric import ParametricProblem
from .solvers.base import COLD_ITERATIONS

# A solution this many times its data may be one that grows without bound as its error shrinks.
SUSPECT_SIZE = 300.0


class FaceSearch:
    """The search for faces of one form. It `was_needed` if the last answer came from a face."""

    def __init__(self, parametric: ParametricProblem) -> None:
        self.tol, self.work, form = parametric.tol, parametric.work, parametric.form
        self._is_affordable = COLD_ITERATIONS * form.effort <= parametric.spare_budget().left
        self.was_needed = self._is_large_anyway = False
        self._last: Exposing | None = None

    def reduced(self, problem: Snapshot, sides: Sequence[bool] = BOTH_SIDES) -> ScaledForm | None:
        """Return the form on a face of X or of Z, or None if there is no such face.

        A face is taken to move once the same multipliers have exposed one at two times.
        """
        last, form, is_moving = self._last, problem.form, False
        if last and (projector := last.projector(problem)) is not None:
            exposing, is_moving = last, not last.of_z and not form.face
        elif (
            self._is_affordable and form.fits and (found := exposed_face(problem, self.work, sides))
        ):
            exposing, projector = found
            self._last = exposing
        else:
            return None
        reduction = FacialReduction(form, exposing, projector, self.tol, is_moving)
        return reduction.form(problem.data.theta[0])

    def suspected(self, problem: Snapshot, found: Sample) -> ScaledForm | None:
        """Return the form on a face, if an optimal sample is so large that it suggests one.

        Without a Slater point, a residual r can pass the certificate and change the value by √r.
        After one search in vain, such sizes are taken to be the problem's own.
        """
        assert found.partition is not None and found.point is not None
        if self._is_large_anyway or problem.form.layout.blocks.patterns:
            return None
        y, x = found.point[: problem.form.m], found.partition.x(found.point)
        sizes = largest(y) / (1 + largest(problem.c)), largest(x) / (1 + largest(problem.b))
        sides = [of_z for of_z, size in zip(BOTH_SIDES, sizes, strict=True) if size > SUSPECT_SIZE]
        form = self.reduced(problem, sides) if sides else None
        self._is_large_anyway = bool(sides) and form is None
        return form
