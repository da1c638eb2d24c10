"""Which solvers do the cold solves of a model: the one that the user named, and our own."""

from dataclasses import dataclass

import cvxpy as cp

from cvxpy_tv.conic.outcome import OPTIMAL, SOLVER_ERROR
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.delegate.capabilities import takes_cones, takes_problem
from cvxpy_tv.modeling.delegate.named_solver import NamedSolver
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.tracking.cold import ColdSolver
from cvxpy_tv.tracking.corrector.state import State
from cvxpy_tv.tracking.parametric import ParametricProblem
from cvxpy_tv.tracking.trajectory import Solve

from .arguments import Options


@dataclass(frozen=True)
class NamedSolverFirst:
    """This asks the named solver, and then our own unless its answer was certified as optimal.

    So a loose tolerance, an iteration limit or a breakdown of the named solver changes no status.
    """

    named: Solve
    own: Solve

    def __call__(self, t: float, resume: bool) -> tuple[Sample, State | None]:
        first, state = self.named(t, resume)
        if first.status == OPTIMAL:
            return first, state
        second, state = self.own(t, resume)
        if second.status == SOLVER_ERROR or first.residual < second.residual:
            return first, None
        return second, state


def can_start(solver: str, model: Model) -> bool:
    """Tell whether a solver takes the model's standard form, or only CVXPY's form of the problem.

    A solver for quadratic programs is of the second kind, since we compile squares to cones.
    """
    if takes_cones(solver, model.form.layout.blocks):
        return True
    if takes_problem(solver, model.problem):
        return False
    raise cp.error.SolverError(
        f"The solver {solver} does not support this problem's cones. Name a conic solver such as "
        "cp.CLARABEL, or None for the built-in one."
    )


def cold_solver(parametric: ParametricProblem, named: str | None, options: Options) -> Solve:
    """Return the cold solver for a problem, in which the `named` solver goes first."""
    own = ColdSolver(parametric)
    if named is None:
        return own
    first = ColdSolver(parametric, NamedSolver(named, options.solver_options))
    return NamedSolverFirst(first, own)
