"""The plain loop: CVXPY's own compile and one of its solvers, taken apart to audit the answer."""

import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, ExpCone, NonNeg, PowCone3D, SvecPSD, Zero
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from cvxpy_tv.conic.arrays import Array, Matrix, consecutive
from cvxpy_tv.conic.cones.curved import Exponential
from cvxpy_tv.conic.cones.triangle import triangle
from cvxpy_tv.conic.silence import Silence

from . import cone_residual
from .capabilities import quiet


@dataclass(frozen=True)
class CvxpyAnswer:
    """An answer of a CVXPY solver, together with the way back to the user's variables.

    `raw` solves CVXPY's cone program, which is always a minimum.
    """

    raw: Solution
    reductions: list
    inverse: list  # what each reduction needs to be undone

    @cached_property
    def values(self) -> dict[int, Array]:
        """The user's variables and duals by id; if it is infeasible, the ray as duals."""
        solution = copy.copy(self.raw)
        for reduction, own in zip(self.reductions[::-1], self.inverse[::-1], strict=True):
            solution = reduction.invert(solution, own)
        return {**solution.primal_vars, **solution.dual_vars}


class CvxpyLoop:
    """CVXPY's solves for the present values of the Parameters, which leave the variables alone."""

    def __init__(self, problem: cp.Problem, solver: str, ignore_dpp: bool = False) -> None:
        self.problem = cp.Problem(problem.objective, problem.constraints)
        self.solver = solver
        self.ignore_dpp = ignore_dpp

    def __reduce__(self) -> tuple:
        """Pickle the loop without CVXPY's caches, in which a solver may have left its workspace."""
        fresh = cp.Problem(self.problem.objective, self.problem.constraints)
        return CvxpyLoop, (fresh, self.solver, self.ignore_dpp)

    def compile(self, options: dict[str, Any]) -> tuple[dict, Any, list]:
        """Return CVXPY's data for the solver, its chain of reductions, and their inverse data."""
        with quiet():
            return self.problem.get_problem_data(
                self.solver, ignore_dpp=self.ignore_dpp, solver_opts=dict(options)
            )

    def solve(self, options: dict[str, Any]) -> CvxpyAnswer:
        """Solve with these solver options, warm where the solver can."""
        # A solver that is kept warm takes new data, but keeps the exponents of its old cones.
        is_warm = not self.ignore_dpp
        self.data, chain, inverse = self.compile(options)
        self.interface = chain.solver
        with quiet(), Silence():
            result = chain.solve_via_data(
                self.problem, self.data, is_warm, verbose=False, solver_opts=dict(options)
            )
            raw = chain.solver.invert(result, inverse[-1])
        raw.attr = {}  # it may hold objects of the solver that cannot be pickled
        answer = CvxpyAnswer(raw, chain.reductions[:-1], inverse[:-1])
        if self.problem._cache.param_prog is None and raw.status not in cp.settings.ERROR:
            # CVXPY will compile again, and its reductions then forget this compile's variables.
            _ = answer.values
        return answer

    def residual(self, answer: CvxpyAnswer) -> float:
        """Return the residual of the last solve, or NaN if the solver gave no duals.

        The Parameters must still have the values of that solve.
        """
        program, raw = self.data["param_prob"], answer.raw
        P, c, G, h = self._program_data(self.data)
        constraints = program.constraints
        if any(raw.dual_vars.get(constraint.id) is None for constraint in constraints):
            return np.nan
        duals = [np.ravel(raw.dual_vars[constraint.id], order="F") for constraint in constraints]
        spans = consecutive([len(dual) for dual in duals])
        order = np.arange(len(h))
        for constraint, span in zip(constraints, spans, strict=True):
            if isinstance(constraint, ExpCone):  # CVXPY has put their duals back in its own order
                order[span] = order[span].reshape(-1, 3)[:, self.interface.EXP_CONE_ORDER].ravel()
        sections = [self._section(*pair) for pair in zip(constraints, spans, strict=True)]
        (stacked,) = raw.primal_vars.values()
        x = np.ravel(stacked)
        y = np.concatenate([np.zeros(0), *duals])
        if (order != np.arange(len(h))).any():
            G, h = G.tocsr()[order], h[order]
        return cone_residual.residual(P, c, G, h, sections, x, y)

    def _program_data(self, data: dict) -> tuple[Matrix | None, Array, Matrix, Array]:
        """Return P, c, G and h of the cone program, as `cone_residual` defines them."""
        if self.solver in (cp.CLARABEL, cp.SCS):  # they take the cone program as it is
            return data.get("P"), data["c"], -data["A"], data["b"]
        program = data["param_prob"]
        if not program.formatted:
            program = ConicSolver.format_constraints(program, [0, 1, 2])
        if program.P is None:
            c, _, G, h = program.apply_parameters()
            return None, c, G, h
        P, c, _, G, h = program.apply_parameters(quad_obj=True)
        return P, c, G, h

    def _section(self, constraint: cp.Constraint, rows: slice) -> cone_residual.ConeSection:
        if isinstance(constraint, Zero):
            return cone_residual.zero(rows)
        if isinstance(constraint, NonNeg):
            return cone_residual.nonneg(rows)
        if isinstance(constraint, SOC):
            return cone_residual.second_order(rows, constraint.cone_sizes()[0])
        if isinstance(constraint, PSD | SvecPSD):
            return cone_residual.semidefinite(rows, partial(self._matrices, constraint))
        if isinstance(constraint, ExpCone):
            return cone_residual.curved(rows, Exponential(constraint.num_cones()))
        alpha = np.asarray(constraint.alpha.value)
        if isinstance(constraint, PowCone3D):
            return cone_residual.power(rows, np.column_stack((alpha.ravel(), 1 - alpha.ravel())))
        return cone_residual.power(rows, np.atleast_2d(alpha.T))

    def _matrices(self, constraint: PSD | SvecPSD, v: Array) -> Array:
        """Turn the rows of a semidefinite constraint, in the solver's layout, into matrices."""
        n = constraint.cone_sizes()[0]
        if isinstance(constraint, PSD):
            matrices = np.moveaxis(v.reshape(n, n, -1), -1, 0)
            return (matrices + matrices.swapaxes(1, 2)) / 2
        entries = triangle(n, False)
        v = v.reshape(-1, len(entries))
        if self.interface.PSD_TRIANGLE_KIND == TriangleKind.UPPER:  # by columns
            v = v[:, entries.j * (entries.j + 1) // 2 + entries.i]
        if not self.interface.PSD_SQRT2_SCALING:
            v = v / entries.weight
        return cone_residual.from_svec(n, False, v)
