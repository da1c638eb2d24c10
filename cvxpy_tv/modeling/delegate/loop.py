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
from cvxpy_tv.conic.cones.triangle import triangle

from . import cone_residual
from .named_solver import quiet


@dataclass(frozen=True)
class CvxpyAnswer:
    """`raw` solves the cone program, which is always a minimum."""

    raw: Solution
    reductions: list
    inverse: list

    @cached_property
    def values(self) -> dict[int, Array]:
        """The user's variables and duals by id."""
        solution = copy.copy(self.raw)
        for reduction, own in zip(self.reductions[::-1], self.inverse[::-1], strict=True):
            solution = reduction.invert(solution, own)
        return {**solution.primal_vars, **solution.dual_vars}


class CvxpyLoop:
    """Solves for the present values of the Parameters, and leaves the variables alone."""

    def __init__(self, problem: cp.Problem, solver: str, ignore_dpp: bool = False) -> None:
        self.problem = cp.Problem(problem.objective, problem.constraints)
        self.solver, self.ignore_dpp = solver, ignore_dpp

    def compile(self, options: dict[str, Any]) -> tuple[dict, Any, list]:
        with quiet():
            return self.problem.get_problem_data(
                self.solver, ignore_dpp=self.ignore_dpp, solver_opts=dict(options)
            )

    def solve(self, options: dict[str, Any]) -> CvxpyAnswer:
        self.data, chain, inverse = self.compile(options)
        self.interface = chain.solver
        with quiet():
            result = chain.solve_via_data(self.problem, self.data, True, False, dict(options))
            raw = chain.solver.invert(result, inverse[-1])
        return CvxpyAnswer(raw, chain.reductions[:-1], inverse[:-1])

    def residual(self, answer: CvxpyAnswer) -> float:
        """Of the last solve, while the Parameters still have its values."""
        program, raw = self.data["param_prob"], answer.raw
        P, c, G, h = self._program_data(self.data)
        constraints = program.constraints
        if any(raw.dual_vars.get(constraint.id) is None for constraint in constraints):
            return np.nan
        duals = [np.ravel(raw.dual_vars[constraint.id], order="F") for constraint in constraints]
        spans, order = consecutive([len(dual) for dual in duals]), np.arange(len(h))
        for constraint, span in zip(constraints, spans, strict=True):
            if isinstance(constraint, ExpCone):  # CVXPY has put their duals back in its own order
                order[span] = order[span].reshape(-1, 3)[:, self.interface.EXP_CONE_ORDER].ravel()
        sections = [self._section(*pair) for pair in zip(constraints, spans, strict=True)]
        x, y = np.ravel(*raw.primal_vars.values()), np.concatenate([np.zeros(0), *duals])
        if (order != np.arange(len(h))).any():
            G, h = G.tocsr()[order], h[order]
        return cone_residual.residual(P, c, G, h, sections, x, y)

    def _program_data(self, data: dict) -> tuple[Matrix | None, Array, Matrix, Array]:
        if self.solver in (cp.CLARABEL, cp.SCS):  # they take the cone program as it is
            return data.get("P"), data["c"], -data["A"], data["b"]
        program = data["param_prob"]
        if not program.formatted:
            program = ConicSolver.format_constraints(program, [0, 1, 2])
        *P, c, _, G, h = program.apply_parameters(quad_obj=program.P is not None)
        return P[0] if P else None, c, G, h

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
            return cone_residual.exponential(rows)
        alpha = np.asarray(constraint.alpha.value)
        if isinstance(constraint, PowCone3D):
            return cone_residual.power(rows, np.column_stack((alpha.ravel(), 1 - alpha.ravel())))
        return cone_residual.power(rows, np.atleast_2d(alpha.T))

    def _matrices(self, constraint: PSD | SvecPSD, v: Array) -> Array:
        n = constraint.cone_sizes()[0]
        if isinstance(constraint, PSD):
            matrices = np.moveaxis(v.reshape(n, n, -1), -1, 0)
            return (matrices + matrices.swapaxes(1, 2)) / 2
        entries = triangle(n, False)
        v = v.reshape(-1, len(entries))
        if self.interface.PSD_TRIANGLE_KIND == TriangleKind.UPPER:  # by columns
            v = v[:, entries.j * (entries.j + 1) // 2 + entries.i]
        return cone_residual.from_svec(
            n, False, v if self.interface.PSD_SQRT2_SCALING else v / entries.weight
        )
