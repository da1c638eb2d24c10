"""What the calls of `solve(method="tv")` on one problem share: its model and its last solution."""

import warnings
from collections.abc import Hashable
from dataclasses import astuple
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.machine import blas_threads
from cvxpy_tv.conic.outcome import INFEASIBLE, OPTIMAL, SOLVER_ERROR, UNBOUNDED
from cvxpy_tv.conic.sample import Sample, WorkCounts
from cvxpy_tv.modeling.delegate.capabilities import default_solver, trial_failure
from cvxpy_tv.modeling.face_model import FaceModel
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.predecessor import Predecessor, structure
from cvxpy_tv.modeling.validation import check_problem, check_values, require_entries
from cvxpy_tv.tracking.data.curve import LinearCurve
from cvxpy_tv.tracking.drivers.line import LineDriver
from cvxpy_tv.tracking.gears.policy import is_start
from cvxpy_tv.tracking.on_face import LastingFace

from .arguments import Options
from .prepared import PreparedProblem, compiled
from .recent import RECENT, RecentSolve


class Refusal(Exception):
    """We cannot answer a call, for the reason in the message, and CVXPY should try."""


class SolveCache:
    """The cache solves one problem again and again. It must not refer to the problem itself."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self._compiled: Model | PreparedProblem | None = None
        self._compile_failure = ""
        self._accepted_options = repr({})
        self._prepared: PreparedProblem | None = None
        self._driver: LineDriver | None = None
        self._structure: Hashable = None
        self._has_warned = False

    def warn_once(self, message: str, stacklevel: int = 4) -> None:
        """Warn the caller of `solve`, unless that has been done for this problem."""
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(message, stacklevel=stacklevel)

    def set_up(self, problem: cp.Problem, solver_options: dict[str, Any]) -> None:
        """Get ready for a call, by compiling the problem if need be and taking the options."""
        try:
            check_values(problem, None)
        except cp.error.ParameterError as error:
            raise Refusal(error) from None
        if self._compiled is None and not self._compile_failure:
            self._compile(problem)
        if self._compile_failure:
            raise Refusal(self._compile_failure)
        self._take_options(problem, solver_options)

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

    def _take_options(self, problem: cp.Problem, solver_options: dict[str, Any]) -> None:
        """Pass a call's options on to the named solver.

        Most calls run no solver, and would overlook a misspelt option. So new options are first
        tried on a trivial problem.
        """
        options = {key: value for key, value in solver_options.items() if key != "solver_verbose"}
        if options and isinstance(self._compiled, PreparedProblem):
            raise Refusal(
                f"{self._compiled.obstacle}, so the solver's options decide the accuracy."
            )
        if repr(options) != self._accepted_options:
            solver = self.options.solver or default_solver(problem)
            if options and (error := trial_failure(solver, options)):
                raise Refusal(f"{solver} does not take the options on another problem ({error})")
            self._accepted_options = repr(options)
        # The named solver holds this very dictionary, so new options cost no new start.
        self.options.solver_options.clear()
        self.options.solver_options.update(solver_options)

    def solve(self, warm_start: bool) -> tuple[PreparedProblem, Sample, WorkCounts]:
        """Return the answer for the present data, with its model and the work that it took."""
        try:
            if isinstance(self._compiled, Model):
                prepared, sample, work = self._solve_tracked(self._compiled, warm_start)
            else:
                assert self._compiled is not None
                prepared = self._compiled
                before = astuple(prepared.path_solver.work)
                sample, _ = prepared.path_solver.solve(0.0, False)
                work = work_since(before, prepared)
        except (cp.error.SolverError, ValueError) as error:  # too large, or data that are infinite
            raise Refusal(error) from None
        if sample.status == SOLVER_ERROR:
            raise Refusal("None of our solvers reached an answer for these data.")
        return prepared, sample, work

    def _solve_tracked(
        self, model: Model, warm_start: bool
    ) -> tuple[PreparedProblem, Sample, WorkCounts]:
        theta = model.terms(np.zeros(1))[0]
        if warm_start and self._suits(theta):
            return self._move(theta)
        is_first = self._prepared is None
        scaled = model.scaled(model.terms.typical(theta[None], 1.0))
        self._structure = self.options.tol, self.options.solver, structure(scaled.form)
        if warm_start and is_first and self._inherit(scaled, theta):
            prepared, sample, work = self._move(theta)
            if sample.status in (OPTIMAL, INFEASIBLE, UNBOUNDED):
                return prepared, sample, work
        self._restart(scaled, theta)
        return self._move(theta)

    def _inherit(self, scaled: Model, theta: Array) -> bool:
        """Start from the last solve of another problem of this structure, if there is one."""
        recent = RECENT.get(self._structure)
        if not (recent and (joined := recent.predecessor.joined(scaled, theta, self.options.tol))):
            return False
        driver = self._restart(joined[0], theta)
        driver.last = joined[1]
        driver.policy.adopt(recent.experience)
        return True

    def _move(self, theta: Array) -> tuple[PreparedProblem, Sample, WorkCounts]:
        """Solve for these terms from the last solution, and leave the result to other problems."""
        prepared, driver = self._prepared, self._driver
        assert prepared is not None and driver is not None
        if prepared.skips_solver:
            raise Refusal(f"{self.options.solver} lacks the cones in which we would follow it.")
        before = astuple(prepared.path_solver.work)
        try:
            sample = moved(prepared, driver, theta)
        except LastingFace as face:
            prepared = self._prepared = prepared.on_face(face)
            driver = self._driver = LineDriver(prepared.path_solver)
            sample = moved(prepared, driver, theta)
        assert isinstance(prepared.model, Model)
        if is_start(sample) and (predecessor := Predecessor.of(prepared.model, sample)):
            RECENT.put(self._structure, RecentSolve(predecessor, driver.policy.experience))
        return prepared, sample, work_since(before, prepared)

    def _suits(self, theta: Array) -> bool:
        """Tell whether there is a last solution, in a scaling that still fits these data."""
        model = None if self._prepared is None else self._prepared.model
        return isinstance(model, Model) and model.suits(theta)

    def _restart(self, scaled: Model, theta: Array) -> LineDriver:
        """Go on with a model that is scaled for these data, and forget the last solution."""
        curve = LinearCurve(theta, theta)
        self._prepared = PreparedProblem.tracked(scaled, curve, self.options, keeps_terms=True)
        self._driver = LineDriver(self._prepared.path_solver)
        return self._driver


def moved(prepared: PreparedProblem, driver: LineDriver, theta: Array) -> Sample:
    """Move the driver to the model's terms θ, with those of a moving face added."""
    if isinstance(prepared.model, FaceModel) and prepared.model.reduction.is_moving:
        theta = prepared.model.tracked_terms(np.zeros(1))[0]
    with prepared.threads(), prepared.watching_faces():
        return driver.move(theta)


def dense_entries(problem: cp.Problem) -> int:
    """Count the entries of the constraints, and of the variables that are not sparse."""
    dense = [
        v for v in problem.variables() if not (v.attributes["diag"] or v.attributes["sparsity"])
    ]
    return sum(part.size for part in (*dense, *problem.constraints))


def work_since(before: tuple[int, ...], prepared: PreparedProblem) -> WorkCounts:
    """Return the work that was done since the counts stood at `before`."""
    now = astuple(prepared.path_solver.work)
    return WorkCounts(*(count - earlier for count, earlier in zip(now, before, strict=True)))
