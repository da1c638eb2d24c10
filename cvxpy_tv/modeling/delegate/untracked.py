"""A problem that our compiler cannot read: CVXPY compiles and solves it at each time."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.effort import WorkCounts
from cvxpy_tv.conic.outcome import OPTIMAL, OPTIMAL_INACCURATE, SOLVER_ERROR
from cvxpy_tv.conic.sample import USABLE, Sample, without_solution
from cvxpy_tv.modeling.compile.terms import new_terms
from cvxpy_tv.modeling.expressions import brief, dense_value
from cvxpy_tv.modeling.recover.solutions import SolutionReader

from .capabilities import general_solver, tolerance_options
from .loop import CvxpyLoop

# An interior-point solver leaves eigenvalues that should vanish below this fraction of the largest.
RANK_CUTOFF = 1e-6


class UntrackedModel(SolutionReader):
    """A model that CVXPY solves at each time, with a check of each answer's residual."""

    def __init__(self, problem: cp.Problem, t: cp.Parameter | None, solver: str | None, tol: float):
        super().__init__(problem, new_terms(problem, t))
        self.tol = tol
        self.work = WorkCounts()
        self.matrices = [v for v in problem.variables() if v.attributes["PSD"]]
        self.matrices += [c.expr for c in problem.constraints if isinstance(c, PSD)]
        self.loop = CvxpyLoop(problem, solver or general_solver(problem), ignore_dpp=True)

    def solve(self, t: float, resume: bool = False) -> tuple[Sample, None]:
        """Return the answer at t. There is never a state from which tracking could resume."""
        with self.terms.borrowed(t), np.errstate(all="ignore"):
            # Solvers measure their errors differently, so they are asked for more at first.
            for accuracy in (self.tol / 30, max(self.tol, 1e-8)):
                if (sample := self._attempt(t, accuracy)).status != SOLVER_ERROR:
                    break
        return sample, None

    def _attempt(self, t: float, accuracy: float) -> Sample:
        """Ask the solver for this accuracy, and give its answer the status that it deserves."""
        self.work.ipm_solves += 1
        answer = self.loop.solve(tolerance_options(self.loop.solver, accuracy))
        if answer.raw.status not in cp.settings.SOLUTION_PRESENT:
            return replace(without_solution(t, answer.raw.status), foreign=answer)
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

    def ray_duals(self, sample: Sample) -> dict[int, Any]:
        return sample.foreign.values

    def _as_stored(self, sample: Sample) -> tuple[dict, dict]:
        values = sample.foreign.values
        primal = {variable.id: values[variable.id] for variable in self.problem.variables()}
        return primal, {c.id: values[c.id] for c in self.problem.constraints if c.id in values}

    def _variables(self, samples: list[Sample], variables: list[cp.Variable]) -> list[Array]:
        return [stacked(samples, variable.id, variable.shape) for variable in variables]

    def _duals(self, samples: list[Sample], constraints: list[cp.Constraint]) -> list[Array]:
        found = []
        for constraint in constraints:
            if any(sample.foreign.values.get(constraint.id) is None for sample in samples):
                raise ValueError(
                    f"CVXPY and {self.loop.solver} give no dual for {brief(constraint)}. Name "
                    "another solver, or write the constraint in real terms."
                )
            is_cone = len(constraint.dual_variables) > 1
            found.append(stacked(samples, constraint.id, None if is_cone else constraint.shape))
        return found


def stacked(samples: list[Sample], key: int, shape: tuple[int, ...] | None) -> Array:
    """Stack the values that CVXPY found for one id, each in the given shape or else in its own."""
    values = np.array([dense_value(sample.foreign.values[key]) for sample in samples])
    return values if shape is None else values.reshape(len(samples), *shape)
