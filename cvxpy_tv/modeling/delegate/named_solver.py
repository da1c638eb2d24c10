"""Any installed CVXPY solver, as a source of cold solves of the standard form."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.error import SolverError
from cvxpy.reductions.solvers.defines import INSTALLED_SOLVERS

from cvxpy_tv.conic.arrays import consecutive
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.outcome import OPTIMAL, SOLVER_ERROR, SolverAnswer, dualized
from cvxpy_tv.conic.solvers.export import ExportedForm
from cvxpy_tv.modeling.compile.terms import LOCK

# The options by which each solver takes its tolerance.
TOLERANCES = {
    cp.CLARABEL: ("tol_feas", "tol_gap_abs", "tol_gap_rel"),
    cp.SCS: ("eps_abs", "eps_rel"),
    cp.OSQP: ("eps_abs", "eps_rel"),
    cp.CVXOPT: ("feastol", "abstol", "reltol"),
    cp.ECOS: ("feastol", "abstol", "reltol"),
    cp.SDPA: ("epsilonStar", "epsilonDash"),
    cp.MOSEK: ("eps",),
}


def options(solver: str, tol: float) -> dict[str, Any]:
    return dict.fromkeys(TOLERANCES.get(solver, ()), tol)


@contextmanager
def quiet() -> Iterator[None]:
    """Our own certificate decides on accuracy, and the run gives its own warning."""
    with LOCK, warnings.catch_warnings():  # the filters are global to the process
        warnings.simplefilter("ignore")
        yield


def checked_solver(solver: object) -> str:
    """The name of a solver that is installed and runs."""
    name = solver.upper() if isinstance(solver, str) else None
    if name is None or name not in INSTALLED_SOLVERS:
        raise SolverError(
            f"The solver {solver!r} is not installed. Choose one of "
            f"{', '.join(sorted(INSTALLED_SOLVERS))}, or None for the built-in one."
        )
    if name not in (cp.CLARABEL, cp.SCS):
        x = cp.Variable()
        try:
            with quiet():
                cp.Problem(cp.Minimize(x), [x >= 1]).solve(solver=name)
        except Exception as error:  # a missing licence raises the solver's own type
            raise SolverError(
                f"The solver {name} is installed but does not run: {error} Check its license, or "
                "pass solver=None for the built-in one."
            ) from error
    return name


class NamedSolver:
    """Hands the dual problem, max bᵀy with C − A*(y) in the cone, to CVXPY."""

    def __init__(self, form: ScaledForm, name: str, **extra: Any) -> None:
        self.form, self.name, self.extra = form, name, extra
        self._compiled: tuple | None = None

    def __getstate__(self) -> dict:
        return {**self.__dict__, "_compiled": None}

    def _compile(self, problem: Snapshot) -> tuple:
        export = ExportedForm(self.form, packed=False)
        A, blocks = export.A(problem).tocsr(), export.blocks
        y, b, c = cp.Variable(A.shape[1]), cp.Parameter(A.shape[1]), cp.Parameter(A.shape[0])
        sizes = [blocks.free, blocks.nonneg, *blocks.soc, *(n * n for n in export.orders)]
        constraints = []
        for index, rows in enumerate(consecutive(sizes)):
            if size := sizes[index]:
                z = c[rows] - A[rows] @ y
                if index < 2:
                    constraints.append(cp.NonNeg(z) if index else cp.Zero(-z))
                elif index < 2 + len(blocks.soc):
                    constraints.append(cp.SOC(z[0], z[1:]))
                else:
                    constraints.append(cp.PSD(cp.reshape(z, (round(size**0.5),) * 2, order="C")))
        return export, cp.Problem(cp.Maximize(b @ y), constraints), y, b, c

    def __call__(self, problem: Snapshot, accuracy: float) -> SolverAnswer:
        if self._compiled is None or self.form.moving:
            self._compiled = self._compile(problem)
        export, dual, y, b, c = self._compiled
        b.value, c.value = problem.b, export.map @ problem.c
        try:
            with quiet():
                dual.solve(solver=self.name, **options(self.name, accuracy), **self.extra)
        except (SolverError, ArithmeticError) as error:
            if "cannot solve" in str(error):
                raise SolverError(
                    f"The solver {self.name} does not support this problem's cones. Name a conic "
                    "solver such as cp.CLARABEL, or None for the built-in one."
                ) from error
            return SolverAnswer(SOLVER_ERROR)
        if y.value is None:
            return SolverAnswer(dualized(dual.status))
        pieces = [np.ravel(v.value) for con in dual.constraints for v in con.dual_variables]
        return SolverAnswer(OPTIMAL, export.x(np.concatenate(pieces)), y.value)
