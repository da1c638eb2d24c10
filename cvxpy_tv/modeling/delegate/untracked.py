"""A problem with cones that cannot be tracked: CVXPY solves it at each time."""

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD
from cvxpy.expressions.constants.parameter import is_param_affine

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.outcome import OPTIMAL, OPTIMAL_INACCURATE, SOLVER_ERROR
from cvxpy_tv.conic.sample import USABLE, Sample, WorkCounts, without_solution
from cvxpy_tv.modeling.compile.terms import new_terms, not_finite
from cvxpy_tv.modeling.expressions import dense_value
from cvxpy_tv.modeling.recover.solutions import SolutionReader

from .loop import CvxpyLoop
from .named_solver import options

# Clarabel factors a dense matrix of side n(n+1)/2 for a block of order n; beyond this SCS wins.
CLARABEL_ORDER = 60
# An interior-point solver leaves eigenvalues that should vanish below this fraction of the largest.
RANK_CUTOFF = 1e-6


class ParameterLifting:
    """The lifting replaces what is nonlinear in the Parameters alone by Parameters of its own.

    Otherwise CVXPY would compile at every time, or read y ≥ t³ as a cone constraint on t. If
    `signed`, a new Parameter has the sign that CVXPY infers for the expression that it replaces.
    """

    def __init__(self, signed: bool) -> None:
        self.signed = signed
        self.lifted: list[tuple[cp.Parameter, cp.Expression]] = []

    def __call__(self, node: cp.Expression) -> cp.Expression:
        if not node.args or not node.parameters():
            return node
        if isinstance(node, cp.Expression) and not node.variables():
            return node if is_param_affine(node) else self._parameter(node)
        return node.copy([self(arg) for arg in node.args])

    def _parameter(self, expr: cp.Expression) -> cp.Parameter:
        attributes = {"complex": expr.is_complex()}
        if self.signed and not expr.is_complex():
            attributes = {
                "nonneg": expr.is_nonneg(),
                "nonpos": expr.is_nonpos() and not expr.is_nonneg(),
            }
        parameter = cp.Parameter(expr.shape, **attributes)
        self.lifted.append((parameter, expr))
        return parameter


class UntrackedModel(SolutionReader):
    """An untracked model has CVXPY solve at each time, and checks the residual of each answer."""

    def __init__(self, problem: cp.Problem, t: cp.Parameter | None, solver: str | None, tol: float):
        super().__init__(problem, new_terms(problem, t))
        self.tol = tol
        self.work = WorkCounts()
        self.matrices = [v for v in problem.variables() if v.attributes["PSD"]]
        self.matrices += [c.expr for c in problem.constraints if isinstance(c, PSD)]
        orders = [
            m.shape[-1]
            for m in problem.variables() + self.matrices
            if m.ndim > 1 and m.shape[-1] == m.shape[-2]
        ]
        solver = solver or (cp.CLARABEL if max(orders, default=0) <= CLARABEL_ORDER else cp.SCS)
        for signed in (False, True):
            lifting = ParameterLifting(signed)
            lifted = cp.Problem(lifting(problem.objective), list(map(lifting, problem.constraints)))
            if lifted.is_dpp():
                self.loop, self.lifted = CvxpyLoop(lifted, solver), lifting.lifted
                return
        self.loop, self.lifted = CvxpyLoop(problem, solver, ignore_dpp=True), []

    def solve(self, t: float, resume: bool = False) -> tuple[Sample, None]:
        """Return the answer at t. There is never a state from which tracking could resume."""
        with self.terms.borrowed(t), np.errstate(all="ignore"):
            for parameter, expr in self.lifted:
                if not np.isfinite(value := dense_value(expr.value)).all():
                    raise not_finite(expr, f" at t = {t:.12g}")
                parameter.value = value
            # Solvers measure their errors differently, so they are asked for more at first.
            for accuracy in (self.tol / 30, max(self.tol, 1e-8)):
                if (sample := self._attempt(t, accuracy)).status != SOLVER_ERROR:
                    break
        return sample, None

    def _attempt(self, t: float, accuracy: float) -> Sample:
        """Ask the solver for this accuracy, and give its answer the status that it deserves."""
        self.work.ipm_solves += 1
        answer = self.loop.solve(options(self.loop.solver, accuracy))
        if answer.raw.status not in cp.settings.SOLUTION_PRESENT:
            return without_solution(t, answer.raw.status)
        residual = self.loop.residual(answer)
        if residual > max(USABLE, self.tol):
            return without_solution(t, SOLVER_ERROR)
        status = OPTIMAL if residual <= self.tol else OPTIMAL_INACCURATE
        return Sample(t, status, float(answer.raw.opt_val), residual, foreign=answer)

    def ranks(self, samples: list[Sample]) -> Array:
        solved = np.array([sample.solved for sample in samples], bool)
        total = np.zeros(len(samples), int)
        for matrix in self.matrices:
            spectra = np.linalg.eigvalsh(self.values(samples, matrix)[solved])
            counted = spectra > RANK_CUTOFF * np.maximum(spectra[..., -1:], 1e-2)
            total[solved] += counted.sum(axis=tuple(range(1, counted.ndim)))
        return total

    def _stored(self, samples: list[Sample], key: int) -> list[Array]:
        return [dense_value(sample.foreign.values[key]) for sample in samples]

    def _variables(self, samples: list[Sample], variables: list[cp.Variable]) -> list[Array]:
        return [
            np.reshape(self._stored(samples, v.id), (len(samples), *v.shape)) for v in variables
        ]

    def _duals(self, samples: list[Sample], constraints: list[cp.Constraint]) -> list[Array]:
        found = [np.array(self._stored(samples, constraint.id)) for constraint in constraints]
        return [
            values.reshape(len(samples), *c.shape) if len(c.dual_variables) == 1 else values
            for values, c in zip(found, constraints, strict=True)
        ]
