"""Samples of a path as values of the user's variables, expressions and duals."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import SOC
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.compile.terms import Terms
from cvxpy_tv.modeling.expressions import brief
from cvxpy_tv.modeling.validation import FEWER_ENTRIES, dense_bytes, fits, require_dense

from .completion import Eigenpairs
from .factors import dense_eigenpairs, factor

# The name under which our solves appear in `problem.solver_stats`.
SOLVER_NAME = "CVXPY_TV"
STATUSES = [*cp.settings.SOLUTION_PRESENT, *cp.settings.INF_OR_UNB, *cp.settings.ERROR]


def cvxpy_status(status: str) -> str:
    """Return CVXPY's own constant for a status, so that `status is cp.OPTIMAL` works."""
    return STATUSES[STATUSES.index(status)]


class SolutionReader(ABC):
    """The translation of samples into values of the user's expressions and duals.

    Results have time on the first axis, and NaN where a sample holds no solution.
    """

    def __init__(self, problem: cp.Problem, terms: Terms) -> None:
        # A copy shares the variables and constraints, and does not keep the user's object alive.
        self.problem = cp.Problem(problem.objective, problem.constraints)
        self.terms = terms
        self.sense = 1.0 if isinstance(problem.objective, cp.Minimize) else -1.0
        self._own = {part.id: part for part in (*problem.variables(), *problem.constraints)}

    @abstractmethod
    def _variables(self, samples: list[Sample], variables: list[cp.Variable]) -> list[Array]:
        """Return the values of each variable, for samples that all hold a solution."""

    @abstractmethod
    def _duals(self, samples: list[Sample], constraints: list[cp.Constraint]) -> list[Array]:
        """Return the duals of each constraint, for samples that all hold a solution."""

    @abstractmethod
    def ranks(self, samples: list[Sample]) -> Array:
        """Return the total rank of the user's semidefinite variables and matrix inequalities."""

    def rank_of(self, subject: cp.Variable | cp.Constraint, sample: Sample) -> int:
        """Return the tracked rank of one of the user's matrices, or zero if there is none."""
        return 0

    @property
    def largest_pattern(self) -> int:
        """The order of the largest matrix that was compiled on a pattern, or zero."""
        return 0

    def ray_duals(self, sample: Sample) -> dict[int, Any] | None:
        """Return the Farkas ray of an infeasible sample as duals by id, or None if it has none."""
        return None

    @staticmethod
    def blank(count: int, expr: cp.Expression) -> Array:
        """Return NaN for `count` values of the expression."""
        require_dense(count, expr)
        return np.full((count, *expr.shape), np.nan, complex if expr.is_complex() else float)

    def require_own(self, parts: list) -> None:
        """Raise unless all these variables or constraints belong to the problem."""
        for part in parts:
            if self._own.get(part.id) is not part:
                raise ValueError(
                    f"{brief(part)} is not part of the problem. Pass the very objects that the "
                    'problem was built from, or ask for a variable by name, as in point["x"].'
                )

    def variables(self, samples: list[Sample], variables: list[cp.Variable]) -> list[Array]:
        """Return the values of each variable."""
        self.require_own(variables)
        for variable in variables:
            require_dense(len(samples), variable)
        solved = [sample for sample in samples if sample.solved]
        return [spread(samples, values) for values in self._variables(solved, variables)]

    def values(self, samples: list[Sample], expr: cp.Expression) -> Array:
        """Evaluate an expression, or an objective, at each sample."""
        if isinstance(expr, cp.Minimize | cp.Maximize):
            expr = expr.expr
        if not isinstance(expr, cp.Expression):
            raise ValueError(
                f"Index with a CVXPY variable or expression, not a {type(expr).__name__}. Use "
                "dual(constraint) for a constraint, and path(s) for the point at a time."
            )
        if isinstance(expr, cp.Variable):
            return self.variables(samples, [expr])[0]
        self.require_own(expr.variables())
        values = self.blank(len(samples), expr)
        parts, found = self._parts(samples, expr)
        chosen = [k for k, sample in enumerate(samples) if sample.solved or not parts]
        keys = [id(part) for part in parts]
        points = [dict(zip(keys, (each[k, ...] for each in found), strict=True)) for k in chosen]
        times = np.array([samples[k].t for k in chosen])
        values[chosen] = self.terms.values(expr, times, points)
        return values

    def _parts(self, samples: list[Sample], expr: cp.Expression) -> tuple[list, list[Array]]:
        """Return subexpressions that hold all variables of an expression, and their values."""
        variables = expr.variables()
        return variables, self.variables(samples, variables)

    def factor(self, sample: Sample, subject: cp.Expression | cp.Constraint) -> Array:
        """Return a factor of a semidefinite matrix, or of the dual of a matrix inequality."""
        is_dual = isinstance(subject, cp.Constraint)
        self.require_own([subject] if is_dual else subject.variables())
        expr = subject.expr if is_dual else subject
        rank = 0 if is_dual else self.rank_of(subject, sample)
        dtype = complex if expr.is_complex() else float
        return factor(self.eigenpairs(sample, subject), expr.shape[0], dtype, rank, subject)

    def eigenpairs(
        self, sample: Sample, subject: cp.Expression | cp.Constraint
    ) -> list[Eigenpairs]:
        """Return the eigenpairs of a Hermitian matrix or dual, block by block."""
        find = self.duals if isinstance(subject, cp.Constraint) else self.values
        return dense_eigenpairs(find([sample], subject)[0])

    def duals(self, samples: list[Sample], constraint: cp.Constraint) -> Array | list[Array]:
        """Return the duals of a constraint; for a cone, one array for each of its arguments."""
        if not isinstance(constraint, cp.Constraint):
            raise ValueError(f"Only a constraint has a dual, not a {type(constraint).__name__}.")
        return self.all_duals(samples, [constraint])[0]

    def all_duals(
        self, samples: list[Sample], constraints: list[cp.Constraint]
    ) -> list[Array | list[Array]]:
        """Return the duals of each constraint, as `duals` does."""
        self.require_own(constraints)
        for constraint in constraints:
            require_dense(len(samples), constraint.args[0], "dual")
        if solved := [sample for sample in samples if sample.solved]:
            found = zip(constraints, self._duals(solved, constraints), strict=True)
            return [in_pieces(constraint, spread(samples, own)) for constraint, own in found]
        blanks = [[self.blank(len(samples), d) for d in one.dual_variables] for one in constraints]
        return [parts if len(parts) > 1 else parts[0] for parts in blanks]

    def _as_stored(self, sample: Sample) -> tuple[dict, dict]:
        """Return the variables and the duals by id, in the types that CVXPY stores."""
        every = self.problem.variables()
        variables = [v for v in every if fits(dense_bytes(1, v))]
        constraints = [c for c in self.problem.constraints if fits(dense_bytes(1, c.args[0]))]
        if len(variables) < len(every) or len(constraints) < len(self.problem.constraints):
            warnings.warn(
                "The values and duals that do not fit in memory as dense arrays are left None. "
                f"tv.track and tv.Tracker give points that hold them. {FEWER_ENTRIES}",
                stacklevel=5,
            )
        primal = {
            v.id: as_variable_value(v, value[0, ...])
            for v, value in zip(variables, self._variables([sample], variables), strict=True)
        }
        dual = {
            constraint.id: value[0]
            for constraint, value in zip(
                constraints, self._duals([sample], constraints), strict=True
            )
        }
        return primal, dual

    def assign(self, problem: cp.Problem, sample: Sample, stats: dict, ray: dict) -> None:
        """Store a sample in the problem. One without a solution leaves `ray` in the duals."""
        if not sample.solved and sample.status not in cp.settings.INF_OR_UNB:
            raise cp.error.SolverError(
                "No solver reached an answer for these data, so there is nothing to assign. "
                "Rescale the model, or name another solver."
            )
        variables, constraints = problem.variables(), problem.constraints
        primal, dual = self._as_stored(sample) if sample.solved else ({}, ray)
        dual = {key: as_dual_value(value) for key, value in dual.items()}
        optimum = None if np.isnan(sample.value) else self.sense * sample.value
        # `unpack` would evaluate the objective, and atoms such as matrix_frac fail on the boundary
        # of their domain, where exact optima lie.
        for variable in variables:
            variable.save_value(primal.get(variable.id))
        for constraint in constraints:
            if dual.get(constraint.id) is not None:
                constraint.save_dual_value(dual[constraint.id])
            else:
                for piece in constraint.dual_variables:
                    piece.save_value(None)
        problem._status = cvxpy_status(sample.status)
        problem._value = optimum
        problem._solution = Solution(problem._status, optimum, primal, dual, stats)
        problem._compilation_time = stats.get(cp.settings.SETUP_TIME, problem.compilation_time)
        problem._solver_stats = SolverStats.from_dict(stats, SOLVER_NAME)


def as_variable_value(variable: cp.Variable, value: Array) -> Any:
    """Return one diagonal matrix as a sparse array, as CVXPY stores it. A batch stays dense."""
    is_diagonal = variable.attributes["diag"] and variable.ndim == 2
    return sp.diags_array(value.diagonal()) if is_diagonal else value


def as_dual_value(value: Any) -> Any:
    """Return a scalar dual as a Python number, as CVXPY stores it."""
    return value.item() if isinstance(value, np.generic) else value


def spread(samples: list[Sample], values: Array) -> Array:
    """Place the values of the solved samples among NaN for the others."""
    if len(values) == len(samples):
        return values
    full = np.full((len(samples), *values.shape[1:]), np.nan, values.dtype)
    full[[sample.solved for sample in samples]] = values
    return full


@contextmanager
def restoring(variables: list[cp.Variable]) -> Iterator[None]:
    """Give the variables their present values back when the context ends."""
    values = [variable._value for variable in variables]
    try:
        yield
    finally:
        for variable, value in zip(variables, values, strict=True):
            variable._value = value


def in_pieces(constraint: cp.Constraint, values: Array) -> Array | list[Array]:
    """Return duals by time; those of a cone as one array for each of its arguments."""
    if len(constraint.dual_variables) == 1:
        return values
    by_time = [dual_pieces(constraint, value) for value in values]
    return [np.array(piece) for piece in zip(*by_time, strict=True)]


def dual_pieces(constraint: cp.Constraint, value: Array) -> list[Array]:
    """Cut a cone's dual into the pieces that CVXPY would store."""
    with restoring(constraint.dual_variables):
        constraint.save_dual_value(value)
        pieces = constraint.dual_value
    return [pieces[0].real, pieces[1]] if isinstance(constraint, SOC) else pieces
