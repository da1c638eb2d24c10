"""`problem.solve(method="tv")`: each call follows the line from the last data to the new."""

from __future__ import annotations

import time
import warnings
from dataclasses import replace
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.machine import blas_threads
from cvxpy_tv.conic.outcome import INACCURATE
from cvxpy_tv.conic.sample import Sample, WorkCounts
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.validation import check_problem, check_values
from cvxpy_tv.tracking.data.curve import LinearCurve
from cvxpy_tv.tracking.drivers.line import LineDriver

from .arguments import Options, checked_options
from .prepared import PreparedProblem, compiled

# Arguments of CVXPY's solve that steer its own compile, which is not used; and ones that are off.
COMPILER_OPTIONS = {"ignore_dpp", "enforce_dpp", "canon_backend"}
OTHER_MODES = {"gp", "qcp", "nlp", "requires_grad", "bibtex"}


class SolveCache:
    """What one problem's calls have in common. It must not refer to the problem itself."""

    def __init__(self, problem: cp.Problem, options: Options) -> None:
        check_problem(problem, None)
        self.options, self.compiled = options, compiled(problem, None, options)
        self.prepared = self.compiled if isinstance(self.compiled, PreparedProblem) else None
        self.homotopy: LineDriver | None = None
        if self.prepared:
            warnings.warn(self.prepared.notice([]), stacklevel=4)

    def solve(self, warm_start: bool) -> tuple[PreparedProblem, Sample, WorkCounts]:
        """The answer for the present data, and the work that it took."""
        if isinstance(self.compiled, Model):
            theta = self.compiled.terms(np.zeros(1))[0]
            prepared, homotopy = self._fitting(self.compiled, theta, warm_start)
            before = replace(prepared.path_solver.work)
            with prepared.threads():
                sample = homotopy.move(theta)
        else:
            prepared, before = self.compiled, replace(self.compiled.path_solver.work)
            sample = prepared.path_solver.solve(0.0, False)[0]
        spent = (
            now - then
            for now, then in zip(
                vars(prepared.path_solver.work).values(), vars(before).values(), strict=True
            )
        )
        return prepared, sample, WorkCounts(*spent)

    def _fitting(
        self, model: Model, theta: Array, warm_start: bool
    ) -> tuple[PreparedProblem, LineDriver]:
        prepared, homotopy = self.prepared, self.homotopy
        if not (
            warm_start
            and prepared
            and homotopy
            and isinstance(prepared.model, Model)
            and prepared.model.suits(theta)
        ):
            model = model.scaled(model.terms.typical(theta[None], 1.0))
            prepared = self.prepared = PreparedProblem.tracked(
                model, LinearCurve(theta, theta), self.options, keeps_terms=True
            )
            homotopy = self.homotopy = LineDriver(prepared.path_solver)
        return prepared, homotopy


CACHES: WeakKeyDictionary[cp.Problem, SolveCache] = WeakKeyDictionary()


def solve(
    problem: cp.Problem,
    solver: str | None = None,
    warm_start: bool = True,
    verbose: bool = False,
    *,
    tol: float = 1e-8,
    **others: object,
) -> float | None:
    """Solve for the present values of all Parameters, starting from the last call's solution.

    This is what ``problem.solve(method="tv")`` calls. It stores the result as CVXPY does.

    Parameters
    ----------
    problem : cp.Problem
        A continuous problem that follows the DCP rules.
    solver : str, optional
        The CVXPY solver for the solves from scratch, as in `track`.
    warm_start : bool
        Whether to start from the last solution.
    verbose : bool
        Whether to print the status and the work.
    tol : float
        The largest relative residual of a solution that is called optimal.
    **others
        CVXPY's options for its own compile, which have no effect.

    Returns
    -------
    float
        The optimal value.

    Raises
    ------
    ValueError, cp.error.DCPError, cp.error.ParameterError, cp.error.SolverError
        As in `track`.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv
    >>> c, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == c])
    >>> for c.value in (1.0, 1.1):
    ...     print(round(problem.solve(method="tv"), 6), problem.status)
    2.0 optimal
    2.2 optimal
    """
    began = time.perf_counter()
    unknown = {name for name, value in others.items() if value or name not in OTHER_MODES}
    if unknown := unknown - COMPILER_OPTIONS:
        raise ValueError(
            f'solve(method="tv") takes solver, warm_start, tol and verbose, not '
            f"{', '.join(sorted(unknown))}. Drop that, or call solve() without `method`."
        )
    memory = CACHES.get(problem)
    if memory is None or (memory.options.tol, memory.options.solver) != (tol, solver):
        with blas_threads(0):
            memory = CACHES[problem] = SolveCache(problem, checked_options(None, tol, solver))
    check_values(problem, None)
    compiling = time.perf_counter() - began
    prepared, sample, work = memory.solve(warm_start)
    stats = {
        cp.settings.SETUP_TIME: compiling,
        cp.settings.SOLVE_TIME: time.perf_counter() - began - compiling,
        cp.settings.NUM_ITERS: work.factorizations,
        cp.settings.EXTRA_STATS: {**vars(work), "residual": sample.residual},
    }
    with prepared.threads():
        prepared.model.assign(problem, sample, stats)
    if verbose:
        print(f"{sample.status}, residual {sample.residual:.1e}: {work}")
    if sample.status.endswith(INACCURATE):
        warnings.warn(
            f"Solution may be inaccurate: its residual is {sample.residual:.1e}.", stacklevel=3
        )
    return problem.value


def register() -> None:
    cp.Problem.register_solve("tv", solve)
