"""What the calls of `solve(method="tv")` on one problem share: its model and its last solution."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_tv.conic.effort import WorkCounts
from cvxpy_tv.conic.machine import blas_threads
from cvxpy_tv.conic.outcome import SOLVER_ERROR
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.delegate.capabilities import default_solver, trial_failure
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.recover.start import given_variables
from cvxpy_tv.modeling.validation import check_problem, check_values, require_entries
from cvxpy_tv.tracking.data.curve import LinearCurve
from cvxpy_tv.tracking.drivers.deadline import DeadlineDriver

from .arguments import Options
from .prepared import PreparedProblem, compiled
from .recent import RECENT


@dataclass(frozen=True)
class Refusal:
    """The reason why we cannot answer a call, which CVXPY should then try."""

    reason: object


class SolveCache:
    """The state of one problem between calls, which must not refer to the problem itself.

    `last` is the answer to the last call, with the data of that call, unless CVXPY gave it.
    """

    def __init__(self, options: Options) -> None:
        self.options = options
        self._compiled: Model | PreparedProblem | None = None
        self._compile_failure = ""
        self._accepted_options = repr({})
        self._prepared: PreparedProblem | None = None
        self._driver: DeadlineDriver | None = None
        self._warned_of: set[str] = set()
        self.last: tuple[PreparedProblem, Sample] | None = None

    def warn_once(self, topic: str, message: str, stacklevel: int = 4) -> None:
        """Warn the caller of `solve`, unless that has been done for this problem and topic."""
        if topic not in self._warned_of:
            self._warned_of.add(topic)
            warnings.warn(message, stacklevel=stacklevel)

    def set_up(self, problem: cp.Problem, solver_options: dict[str, Any]) -> Refusal | None:
        """Get ready for a call, by compiling the problem if need be and taking the options."""
        try:
            check_values(problem, None)
        except cp.error.ParameterError as error:
            return Refusal(error)
        if self._compiled is None and not self._compile_failure:
            self._compile(problem)
        if self._compile_failure:
            return Refusal(self._compile_failure)
        return self._take_options(problem, solver_options)

    def _compile(self, problem: cp.Problem) -> None:
        """Compile the problem. Whatever stops us, CVXPY either solves it or names the fault.

        The exception is a problem whose mere entries would fill the memory there too.
        """
        try:
            check_problem(problem, None)
            with blas_threads(0):
                self._compiled = compiled(problem, None, self.options)
        except Exception as error:
            require_entries(dense_entries(problem), "rows and entries of variables")
            self._compile_failure = f"It could not be compiled ({type(error).__name__}: {error})"

    def _take_options(self, problem: cp.Problem, solver_options: dict[str, Any]) -> Refusal | None:
        """Pass a call's options on to the named solver.

        Most calls run no solver, and would overlook a misspelt option. So new options are first
        tried on a trivial problem.
        """
        options = {key: value for key, value in solver_options.items() if key != "solver_verbose"}
        if options and isinstance(self._compiled, PreparedProblem):
            return Refusal(
                f"{self._compiled.obstacle}, so the solver's options decide the accuracy."
            )
        if repr(options) != self._accepted_options:
            solver = self.options.solver or default_solver(problem)
            error = trial_failure(solver, options) if options else None
            # With no solver named they reach none, and one of Clarabel's is no misspelling either.
            if error and (self.options.solver or trial_failure(cp.CLARABEL, options)):
                return Refusal(f"{solver} does not take the options on another problem ({error})")
            self._accepted_options = repr(options)
        # The named solver holds this very dictionary, so new options cost no new start.
        self.options.solver_options.clear()
        self.options.solver_options.update(solver_options)
        return None

    def solve(
        self, warm_start: bool, deadline: float | None
    ) -> tuple[PreparedProblem, Sample, WorkCounts] | Refusal:
        """Return the answer for the present data, with its model and the work that it took."""
        try:
            model, data = self._compiled, None
            if isinstance(model, Model):
                data = LinearCurve.constant(model.terms(np.zeros(1))[0])
            if not (warm_start and self._driver):
                self._start(data, inherits=warm_start)
            prepared, driver = self._prepared, self._driver
            assert prepared is not None and driver is not None
            if prepared.skips_solver:
                return Refusal(
                    f"{self.options.solver} lacks the cones in which we would follow it."
                )
            before = prepared.path_solver.work.counts()
            with prepared.threads():
                # The calls count as times, so that the next solution can be extrapolated.
                t = driver.sample.t + 1 if driver.sample else 0.0
                sample = driver.advance_until(deadline, t, data)
        except (cp.error.SolverError, ValueError) as error:  # too large, or data that are infinite
            return Refusal(error)
        if sample.status == SOLVER_ERROR:
            return Refusal("None of our solvers reached an answer for these data.")
        RECENT.put(sample)
        if isinstance(model, Model):
            prepared = replace(prepared.detached(), model=model.at_present_values())
        self.last = prepared, sample
        now = prepared.path_solver.work.counts()
        return prepared, sample, WorkCounts(*(now[name] - before[name] for name in now))

    def _start(self, data: LinearCurve | None, inherits: bool) -> None:
        """Forget the last solution.

        If it `inherits`, start from that of a like problem, or else from the variables' values.
        """
        prepared = self._compiled
        if isinstance(prepared, Model):
            assert data is not None
            typical = prepared.terms.typical(data.ends, 1.0)
            prepared = PreparedProblem.tracked(prepared, typical, data, self.options, True)
        assert prepared is not None
        self._prepared, self._driver = prepared, DeadlineDriver(prepared.path_solver)
        if inherits and (parametric := prepared.parametric):
            self._driver.guess = RECENT.get(parametric.form)
            if self._driver.guess is None and isinstance(prepared.model, Model):
                with prepared.threads():
                    self._driver.variables = given_variables(prepared.model, parametric.at(0.0))


def dense_entries(problem: cp.Problem) -> int:
    """Count the entries of the constraints, and of the variables that are not sparse."""
    dense = [
        v for v in problem.variables() if not (v.attributes["diag"] or v.attributes["sparsity"])
    ]
    return sum(part.size for part in (*dense, *problem.constraints))
