"""A compiled model together with the engine that answers for it."""

from collections import Counter
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.machine import blas_threads
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.compile.atoms import Untrackable
from cvxpy_tv.modeling.compile.terms import Terms
from cvxpy_tv.modeling.delegate.named_solver import NamedSolver
from cvxpy_tv.modeling.delegate.untracked import UntrackedModel
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.tracking.cold import ColdSolver
from cvxpy_tv.tracking.data.curve import Curve
from cvxpy_tv.tracking.data.interpolated import InterpolatedCurve
from cvxpy_tv.tracking.parametric import ParametricProblem
from cvxpy_tv.tracking.trajectory import PathSolver

from .arguments import Options

# A step looks at most this fraction of the span into a callback, which may fail or hide a spike.
CALLBACK_STEP = 1 / 8
# Fractions of the span at which sources are sampled for their size: off the round numbers, where
# zeros and poles like to be.
SIZE_PROBES = np.array([0.037, 0.113])


@dataclass(frozen=True)
class PreparedProblem:
    """`parametric` is None for a problem that cannot be tracked, and `obstacle` then says why."""

    model: Model | UntrackedModel
    path_solver: PathSolver
    options: Options
    parametric: ParametricProblem | None = None
    obstacle: str = ""

    @staticmethod
    def tracked(
        model: Model, curve: Curve, options: Options, keeps_terms: bool = False
    ) -> "PreparedProblem":
        parametric = ParametricProblem(model.form, curve, options.tol, keeps_terms=keeps_terms)
        named = NamedSolver(model.form, options.solver) if options.solver else None
        solve = ColdSolver(parametric, named, NamedSolver(model.form, cp.SCS, max_iters=5000))
        return PreparedProblem(
            model,
            PathSolver(solve, parametric.work, options.method._stepper(parametric)),
            options,
            parametric,
        )

    @property
    def order(self) -> int:
        """The side of the largest matrix that is factored."""
        if self.parametric is None:
            return 0
        form = self.parametric.form
        return max([form.m, *(n for n, _ in form.layout.blocks.psd)])

    def threads(self) -> AbstractContextManager[None]:
        return blas_threads(self.order)

    def notice(self, samples: list[Sample]) -> str:
        """All that the user should be warned of, for one warning."""
        notes = []
        if isinstance(self.model, UntrackedModel):
            solver = self.model.loop.solver
            notes.append(
                f"{self.obstacle}, which cannot be tracked: {solver} solves each time afresh."
            )
        if others := [sample for sample in samples if sample.status != OPTIMAL]:
            counts = ", ".join(f"{n} {s}" for s, n in Counter(s.status for s in others).items())
            notes.append(
                f"{len(others)} of {len(samples)} points are not optimal at tol = "
                f"{self.options.tol:g} ({counts}), the first at t = {others[0].t:g}. See their "
                "`status` and `residual`."
            )
        return " ".join(notes)


def compiled(
    problem: cp.Problem, t: cp.Parameter | None, options: Options, origin: float = 0.0
) -> Model | PreparedProblem:
    """The model; or, if it cannot be tracked, the finished setup that solves it plainly."""
    try:
        return Model(problem, t, origin)
    except Untrackable as obstacle:
        plain = UntrackedModel(problem, t, options.solver, options.tol)
        return PreparedProblem(
            plain,
            PathSolver(plain.solve, plain.work),
            options,
            obstacle=f"The problem's {obstacle}",
        )


def typical_terms(terms: Terms, span: tuple[float, float]) -> Array:
    theta = terms(np.array(span[:1]))
    with suppress(Exception):  # the run reports such a failure when it gets there
        theta = np.vstack((theta, terms(span[0] + SIZE_PROBES * (span[1] - span[0]))))
    return terms.typical(theta, max(span, key=lambda end: abs(end - terms.origin)))


def for_span(
    problem: cp.Problem, t: cp.Parameter, span: tuple[float, float], options: Options
) -> PreparedProblem:
    is_far = min(map(abs, span)) > abs(span[1] - span[0])
    if isinstance(model := compiled(problem, t, options, span[0] * is_far), PreparedProblem):
        return model
    terms = model.terms
    callbacks = any(
        isinstance(p, cp.CallbackParam) and not len(getattr(p, "knots", ()))
        for p in problem.parameters()
    )
    longest = CALLBACK_STEP * abs(span[1] - span[0]) if callbacks else np.inf
    return PreparedProblem.tracked(
        model.scaled(typical_terms(terms, span)), InterpolatedCurve(terms, longest), options
    )
