"""Any installed CVXPY solver, as a source of cold solves of the standard form."""

import math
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
    """Return the options that ask a solver for this tolerance, if they are known."""
    return dict.fromkeys(TOLERANCES.get(solver, ()), tol)


@contextmanager
def quiet() -> Iterator[None]:
    """Silence CVXPY's warnings: our certificate decides on accuracy, and the run warns itself."""
    with LOCK, warnings.catch_warnings():  # the filters are global to the process
        warnings.simplefilter("ignore")
        yield


def checked_solver(solver: object) -> str:
    """Return the name of the solver in capitals, or raise unless it is installed and runs."""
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


def in_cone(kind: str, z: cp.Expression) -> cp.Constraint:
    """Constrain a vector to a cone, with the sign that makes its dual a part of x."""
    if kind == "zero":
        return cp.Zero(-z)
    if kind == "nonneg":
        return cp.NonNeg(z)
    if kind == "soc":
        return cp.SOC(z[0], z[1:])
    order = math.isqrt(z.size)
    return cp.PSD(cp.reshape(z, (order, order), order="C"))


class NamedSolver:
    """A named solver answers a snapshot by its dual, max bᵀy with C − A*(y) in the cones."""

    def __init__(self, form: ScaledForm, name: str, **extra: Any) -> None:
        self.form = form
        self.name = name
        self.extra = extra
        self._compiled: tuple | None = None

    def __getstate__(self) -> dict:
        return {**self.__dict__, "_compiled": None}

    def _compile(self, problem: Snapshot) -> tuple:
        """Write the dual as a CVXPY problem, in which b and C are Parameters."""
        export = ExportedForm(self.form, packed=False)
        A = export.A(problem).tocsr()
        y = cp.Variable(A.shape[1])
        b, c = cp.Parameter(A.shape[1]), cp.Parameter(A.shape[0])
        blocks = export.blocks
        cones = [("zero", blocks.free), ("nonneg", blocks.nonneg)]
        cones += [("soc", n) for n in blocks.soc] + [("psd", n * n) for n in export.orders]
        spans = consecutive([size for _, size in cones])
        constraints = [
            in_cone(kind, c[rows] - A[rows] @ y)
            for (kind, size), rows in zip(cones, spans, strict=True)
            if size
        ]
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
