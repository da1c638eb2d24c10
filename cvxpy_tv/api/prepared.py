"""A compiled model together with the solver that answers for it at any time."""

from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.machine import blas_threads
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import CENTRAL, SCS, Sample
from cvxpy_tv.modeling.compile.atoms import Untrackable
from cvxpy_tv.modeling.compile.terms import Terms
from cvxpy_tv.modeling.delegate.untracked import UntrackedModel
from cvxpy_tv.modeling.expressions import all_parameters
from cvxpy_tv.modeling.face_model import FaceModel
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.recover.objective import direct_values
from cvxpy_tv.report.log import described
from cvxpy_tv.report.tables import counted
from cvxpy_tv.tracking.data.curve import Curve
from cvxpy_tv.tracking.data.interpolated import InterpolatedCurve
from cvxpy_tv.tracking.on_face import LastingFace
from cvxpy_tv.tracking.parametric import ParametricProblem
from cvxpy_tv.tracking.span import Span
from cvxpy_tv.tracking.trajectory import PathSolver

from .arguments import Options
from .cold_solvers import can_start, cold_solver

# A step looks at most this fraction of the span into a callback, which may fail or hide a spike.
CALLBACK_STEP = 1 / 8
# Fractions of the span at which sources are sampled for their size: off the round numbers, where
# zeros and poles like to be.
SIZE_PROBES = np.array([0.037, 0.113])


@dataclass(frozen=True)
class PreparedProblem:
    """A prepared problem is a compiled model with everything that is needed to solve it.

    `parametric` is None for a problem that cannot be tracked, and `obstacle` then says why.
    `skips_solver` means that the solver which the user named cannot take the standard form.
    """

    model: Model | UntrackedModel
    path_solver: PathSolver
    options: Options
    parametric: ParametricProblem | None = None
    obstacle: str = ""
    skips_solver: bool = False

    @staticmethod
    def tracked(
        model: Model, curve: Curve, options: Options, keeps_terms: bool = False
    ) -> "PreparedProblem":
        """Prepare a scaled model to be tracked while its terms θ move along the curve."""
        parametric = ParametricProblem(
            model.tracked_form, curve, options.tol, keeps_terms=keeps_terms
        )
        if model.rotation:
            parametric.direct_values = partial(direct_values, model)
        named = options.solver if options.solver and can_start(options.solver, model) else None
        solve = cold_solver(parametric, named, options)
        stepper = options.method._stepper(parametric)
        warm = (CENTRAL, SCS) if options.chooses else options.method._warm_gears
        path_solver = PathSolver(solve, parametric.work, parametric, stepper, warm, options.chooses)
        return PreparedProblem(
            model, path_solver, options, parametric, skips_solver=named != options.solver
        )

    def rescaled(self, span: Span) -> "PreparedProblem":
        """Prepare the same tracked problem in units that suit a part of its span."""
        assert isinstance(self.model, Model) and self.parametric is not None
        assert isinstance(curve := self.parametric.curve, InterpolatedCurve)
        with self.threads():
            scaled = self.model.scaled(typical_terms(self.model.terms, span))
        curve = InterpolatedCurve(scaled.terms, curve.longest)
        return PreparedProblem.tracked(scaled, curve, self.options)

    def watching_faces(self) -> AbstractContextManager[None]:
        """Return a context in which a cold solve raises `LastingFace`, unless we are on one."""
        if self.parametric is None or isinstance(self.model, FaceModel):
            return nullcontext()
        return self.parametric.stopping_at_face()

    def on_face(self, face: LastingFace) -> "PreparedProblem":
        """Prepare the same problem to be tracked on a face; the work so far stays counted."""
        assert isinstance(self.model, Model) and self.parametric is not None
        with self.threads():
            model = FaceModel(self.model, face.exposing, face.projector, self.options.tol)
        curve = self.parametric.curve
        if isinstance(curve, InterpolatedCurve):
            curve = InterpolatedCurve(model.tracked_terms, curve.longest)
        prepared = PreparedProblem.tracked(model, curve, self.options, self.parametric.keeps_terms)
        vars(prepared.path_solver.work).update(vars(self.path_solver.work))
        return prepared

    @property
    def order(self) -> int:
        """The order of the largest matrix that is factored."""
        if self.parametric is None:
            return 0
        form = self.parametric.form
        return max([form.m, *(n for n, _ in form.layout.blocks.psd)])

    def threads(self) -> AbstractContextManager[None]:
        """Return a context in which BLAS uses as many threads as pay at this size."""
        return blas_threads(self.order)

    def listened_to(self, listener: Callable[[float], None] | None) -> AbstractContextManager[None]:
        """Return a context in which the built-in solvers report the error of each iteration."""
        return self.parametric.listened_to(listener) if self.parametric else nullcontext()

    def description(self) -> list[tuple[str, str]]:
        """Return the size of the problem and its form, each with a topic for the log."""
        problem = self.model.problem
        entries = sum(variable.size for variable in problem.variables())
        size = (
            f"{counted(len(problem.variables()), 'variable')} of total size {entries:,}, "
            f"{counted(len(problem.constraints), 'constraint')}"
        )
        if self.parametric is None:
            return [("problem", size), ("form", f"none. {self.obstacle}.")]
        on_face = "; reduced to a face" * isinstance(self.model, FaceModel)
        return [("problem", size), ("form", described(self.parametric.form) + on_face)]

    def notice(self, samples: list[Sample]) -> str:
        """Return the text of the one warning that these samples call for, or an empty string."""
        notes = []
        if isinstance(self.model, UntrackedModel):
            solver = self.model.loop.solver
            notes.append(
                f"{self.obstacle}, which cannot be tracked: {solver} solves each time afresh."
            )
        if self.skips_solver:
            notes.append(
                f"{self.options.solver} lacks the cones in which the problem is tracked, so the "
                "built-in solver takes its place."
            )
        if others := [sample for sample in samples if sample.status != OPTIMAL]:
            statuses = Counter(sample.status for sample in others)
            counts = ", ".join(f"{count} {status}" for status, count in statuses.items())
            notes.append(
                f"{len(others)} of {len(samples)} points are not optimal at tol = "
                f"{self.options.tol:g} ({counts}), the first at t = {others[0].t:g}. See their "
                "`status` and `residual`."
            )
        return " ".join(notes)


def compiled(
    problem: cp.Problem, t: cp.Parameter | None, options: Options, origin: float = 0.0
) -> Model | PreparedProblem:
    """Compile the problem to a model that has yet to be scaled.

    A problem that cannot be tracked needs no scaling, and comes back prepared for CVXPY to solve.
    """
    try:
        return Model(problem, t, origin)
    except Untrackable as obstacle:
        model = UntrackedModel(problem, t, options.solver, options.tol)
        path_solver = PathSolver(model.solve, model.work)
        return PreparedProblem(model, path_solver, options, obstacle=f"The problem's {obstacle}")


def typical_terms(terms: Terms, span: Span) -> Array:
    """Estimate the magnitudes of θ over the span, from its values near the start.

    Those of a logarithmic span differ so much that its middle serves better.
    """
    theta = terms(np.array([span.start]))
    shares = SIZE_PROBES + 0.45 * span.is_log
    with suppress(Exception):  # the run reports such a failure when it gets there
        probed = terms(np.array([span.between(span.start, span.end, share) for share in shares]))
        theta = probed if span.is_log else np.vstack((theta, probed))
    farthest = max(span, key=lambda time: abs(time - terms.origin))
    return terms.typical(theta, span.between(*span) if span.is_log else farthest)


def for_span(problem: cp.Problem, t: cp.Parameter, span: Span, options: Options) -> PreparedProblem:
    """Compile and scale the problem for a run over the span."""
    # Far from zero, powers of t would cancel, so the data are expanded about the start.
    origin = span.start if min(map(abs, span)) > span.length else 0.0
    model = compiled(problem, t, options, origin)
    if isinstance(model, PreparedProblem):
        return model
    has_opaque_callback = any(
        isinstance(parameter, cp.CallbackParam) and not len(getattr(parameter, "knots", ()))
        for parameter in all_parameters(problem)
    )
    longest_step = CALLBACK_STEP * span.length if has_opaque_callback else np.inf
    scaled = model.scaled(typical_terms(model.terms, span))
    return PreparedProblem.tracked(scaled, InterpolatedCurve(model.terms, longest_step), options)
