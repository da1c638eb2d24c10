"""A compiled model together with the solver that answers for it at any time."""

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.form import ScaledForm
from cvxpy_tv.conic.machine import blas_threads
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import GEARS, Sample
from cvxpy_tv.modeling.compile.atoms import Untrackable
from cvxpy_tv.modeling.compile.terms import Terms
from cvxpy_tv.modeling.delegate.capabilities import takes_cones, takes_problem
from cvxpy_tv.modeling.delegate.named_solver import NamedSolver
from cvxpy_tv.modeling.delegate.untracked import UntrackedModel
from cvxpy_tv.modeling.expressions import all_parameters
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.validation import naming_largest_term, require_memory, within_memory
from cvxpy_tv.report.log import described
from cvxpy_tv.report.tables import counted
from cvxpy_tv.tracking.cold import ColdSolver
from cvxpy_tv.tracking.data.curve import Curve
from cvxpy_tv.tracking.data.interpolated import InterpolatedCurve
from cvxpy_tv.tracking.parametric import ParametricProblem
from cvxpy_tv.tracking.solvers.base import ignore
from cvxpy_tv.tracking.span import Span
from cvxpy_tv.tracking.trajectory import PathSolver

from .arguments import Options

# A step looks at most this fraction of the span into a callback, which may fail or hide a spike.
CALLBACK_STEP = 1 / 8
# Fractions of the span at which sources are sampled for their size: off the round numbers, where
# zeros and poles like to be.
SIZE_PROBES = np.array([0.037, 0.113])


@dataclass(frozen=True)
class PreparedProblem:
    """A compiled model with everything that is needed to solve it.

    `obstacle` says why a problem cannot be tracked, if it cannot.
    `skips_solver` means that the solver which the user named cannot take the standard form.
    """

    model: Model | UntrackedModel
    path_solver: PathSolver
    options: Options
    obstacle: str = ""
    skips_solver: bool = False

    @staticmethod
    def tracked(
        model: Model, typical: Array, curve: Curve, options: Options, keeps_terms: bool = False
    ) -> "PreparedProblem":
        """Prepare a model whose terms θ move along the curve, and start in units for `typical`."""
        name = options.solver if options.solver and can_start(options.solver, model) else None
        named = NamedSolver(name, options.solver_options) if name else None
        with naming_largest_term(model.problem):
            form = ScaledForm(model.reading.coefficients, typical)
            parametric = ParametricProblem(form, curve, options.tol, keeps_terms=keeps_terms)
            cold = ColdSolver(parametric, named, options.method._cold_gear)
            require_memory(cold.portfolio.least_memory(), "A solve of this problem")
        stepper = options.method._stepper(parametric)
        warm = GEARS if options.chooses else options.method._warm_gears
        path_solver = PathSolver(cold, parametric.work, stepper, warm, options.chooses)
        return PreparedProblem(model, path_solver, options, skips_solver=name != options.solver)

    def detached(self) -> "PreparedProblem":
        """Return a copy that keeps the present data and form, whatever the run does next."""
        path_solver = replace(self.path_solver, solve=copy.copy(self.path_solver.solve))
        return replace(self, path_solver=path_solver)

    @property
    def parametric(self) -> ParametricProblem | None:
        """The problem in its present form, or None if it cannot be tracked."""
        return self.path_solver.parametric if self.path_solver.cold else None

    @property
    def order(self) -> int:
        """The order of the largest matrix that is factored."""
        cold = self.path_solver.cold
        return cold.portfolio.order if cold else 0

    @contextmanager
    def threads(self) -> Iterator[None]:
        """Work with as many BLAS threads as pay at this size, and report a lack of memory."""
        with blas_threads(self.order), within_memory():
            yield

    @contextmanager
    def listened_to(self, listener: Callable[[float], None]) -> Iterator[None]:
        """Let the solvers report the error of each iteration."""
        if cold := self.path_solver.cold:
            cold.report = listener
        try:
            yield
        finally:
            if cold:
                cold.report = ignore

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
        return [("problem", size), ("form", described(self.parametric.form))]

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


def can_start(solver: str, model: Model) -> bool:
    """Tell whether a solver takes the model's standard form, or only CVXPY's form of the problem.

    A solver for quadratic programs is of the second kind, since we compile squares to cones.
    """
    if takes_cones(solver, model.reading.coefficients.blocks):
        return True
    if takes_problem(solver, model.problem):
        return False
    raise cp.error.SolverError(
        f"The solver {solver} does not support this problem's cones. Name a conic solver such as "
        "cp.CLARABEL, or None for the built-in one."
    )


def compiled(
    problem: cp.Problem,
    t: cp.Parameter | None,
    options: Options,
    origin: float = 0.0,
    live: Iterable[cp.Parameter] = (),
) -> Model | PreparedProblem:
    """Compile the problem to a model that has yet to be scaled.

    A problem that cannot be tracked needs no scaling, and comes back prepared for CVXPY to solve.
    """
    try:
        with naming_largest_term(problem):
            return Model(problem, t, origin, live=live)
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
    curve = InterpolatedCurve(model.terms, longest_step)
    return PreparedProblem.tracked(model, typical_terms(model.terms, span), curve, options)
