"""What CVXPY's solvers can do: whether they run, and which problems and options they take."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import cvxpy as cp
from cvxpy.error import SolverError
from cvxpy.problems.problem_form import ProblemForm, pick_default_solver
from cvxpy.reductions.solvers.defines import (
    COMMERCIAL_SOLVERS,
    INSTALLED_SOLVERS,
    SOLVER_MAP_CONIC,
    SOLVER_MAP_QP,
)

from cvxpy_tv.conic.layout import Blocks
from cvxpy_tv.conic.silence import Silence
from cvxpy_tv.modeling.leaves import LOCK

# CVXPY's own solve. Calling it directly cannot lead back here, even if `Problem.solve` is wrapped.
cvxpy_solve = cp.Problem._solve

# The options by which each solver takes its tolerance.
TOLERANCES = {
    cp.CLARABEL: ("tol_feas", "tol_gap_abs", "tol_gap_rel"),
    cp.SCS: ("eps_abs", "eps_rel"),
    cp.OSQP: ("eps_abs", "eps_rel"),
    cp.CVXOPT: ("feastol", "abstol", "reltol"),
    cp.ECOS: ("feastol", "abstol", "reltol"),
    cp.SDPA: ("epsilonStar", "epsilonDash"),
    # CVXPY's `eps` would also set MOSEK's simplex tolerances, which may not be below 1e-9.
    cp.MOSEK: tuple(
        f"MSK_DPAR_INTPNT_{method}_{measure}"
        for method in ("CO_TOL", "TOL")
        for measure in ("PFEAS", "DFEAS", "REL_GAP")
    ),
}
# Clarabel factors a dense matrix of side n(n+1)/2 for a block of order n; beyond this SCS wins.
CLARABEL_ORDER = 60


def tolerance_options(solver: str, tol: float, /, **given: Any) -> dict[str, Any]:
    """Return the `given` options, over those that ask a solver for this tolerance."""
    names = TOLERANCES.get(solver, ())
    if solver != cp.MOSEK:
        return dict.fromkeys(names, tol) | given
    ours = dict.fromkeys(names, max(tol, 1e-14))  # MOSEK refuses a smaller gap
    return (
        given if "eps" in given else given | {"mosek_params": ours | given.get("mosek_params", {})}
    )


@contextmanager
def quiet() -> Iterator[None]:
    """Silence CVXPY's warnings: our certificate decides on accuracy, and the run warns itself."""
    with LOCK, warnings.catch_warnings():  # the filters are global to the process
        warnings.simplefilter("ignore")
        yield


def run_solver(problem: cp.Problem, solver: str, options: Mapping[str, Any]) -> None:
    """Solve a problem of our own making, in silence unless the options ask for the solver's log."""
    # CVXPY writes into the dictionaries among the options, such as `mosek_params`.
    own = {name: dict(one) if isinstance(one, dict) else one for name, one in options.items()}
    with quiet(), nullcontext() if own.get("solver_verbose") else Silence():
        cvxpy_solve(problem, solver, **own)


def trial_failure(solver: str, options: Mapping[str, Any]) -> Exception | None:
    """Run a solver on a trivial problem, and return the exception that it raises, if any."""
    x = cp.Variable()
    silent = {**options, "solver_verbose": False}
    try:
        run_solver(cp.Problem(cp.Minimize(x), [x >= 1]), solver, silent)
    except Exception as error:  # a missing licence or a bad option raises the solver's own type
        return error
    return None


def is_installed(solver: object) -> bool:
    """Tell whether this is the name of an installed solver, in any case."""
    return isinstance(solver, str) and solver.upper() in INSTALLED_SOLVERS


def checked_solver(solver: object) -> str:
    """Return the name of the solver in capitals, or raise unless it is installed and runs."""
    if not is_installed(solver):
        raise SolverError(
            f"The solver {solver!r} is not installed. Choose one of "
            f"{', '.join(sorted(INSTALLED_SOLVERS))}, or None for the built-in one."
        )
    name = str(solver).upper()
    if name not in (cp.CLARABEL, cp.SCS) and (error := trial_failure(name, {})):
        raise SolverError(
            f"The solver {name} is installed but does not run: {error} Check its license, or "
            "pass solver=None for the built-in one."
        ) from error
    return name


def takes_problem(solver: str, problem: cp.Problem) -> bool:
    """Tell whether CVXPY would let the solver have the problem."""
    form = ProblemForm(problem, eval_params=True)
    interfaces = SOLVER_MAP_CONIC.get(solver), SOLVER_MAP_QP.get(solver)
    return any(interface is not None and interface.can_solve(form) for interface in interfaces)


def takes_cones(solver: str, blocks: Blocks) -> bool:
    """Tell whether the solver has the cones of a standard form, in which squares are cones too."""
    X = cp.Variable((2, 2))
    constraints = [X >= 0]
    if blocks.soc:
        constraints.append(cp.SOC(X[0, 0], X[1]))
    names = {cone.name for cone in blocks.curved}
    if "power" in names:
        constraints.append(cp.PowCone3D(X[0, 0], X[0, 1], X[1, 1], 0.3))
    if names - {"power"}:
        constraints.append(cp.ExpCone(X[0, 0], X[0, 1], X[1, 1]))
    if blocks.psd or names - {"power", "exp"}:
        constraints.append(X >> 0)
    return takes_problem(solver, cp.Problem(cp.Minimize(0), constraints))


def general_solver(problem: cp.Problem) -> str:
    """Choose between Clarabel and SCS, which come with CVXPY and take every cone."""
    matrices = problem.variables() + [c.expr for c in problem.constraints if isinstance(c, cp.PSD)]
    orders = [M.shape[-1] for M in matrices if M.ndim > 1 and M.shape[-1] == M.shape[-2]]
    return cp.CLARABEL if max(orders, default=0) <= CLARABEL_ORDER else cp.SCS


@contextmanager
def without_unlicensed() -> Iterator[None]:
    """Keep CVXPY from picking a commercial solver, if its first choice among them does not run."""
    first = next(filter(is_installed, COMMERCIAL_SOLVERS), None)
    if first is None or not trial_failure(first, {}):
        yield
        return
    with LOCK:  # the setting is global to the process
        before = cp.settings.DEFAULT_TO_COMMERCIAL_SOLVERS
        try:
            cp.settings.DEFAULT_TO_COMMERCIAL_SOLVERS = False
            yield
        finally:
            cp.settings.DEFAULT_TO_COMMERCIAL_SOLVERS = before


def default_solver(problem: cp.Problem) -> str:
    """Return the solver that CVXPY picks for a continuous convex problem, among those that run."""
    with without_unlicensed():
        picked = pick_default_solver(ProblemForm(problem, eval_params=True))
    return general_solver(problem) if picked is None else picked.name()
