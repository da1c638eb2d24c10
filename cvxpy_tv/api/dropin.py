"""`problem.solve(method="tv")`: each call follows the line from the last data to the new."""

import time
import warnings
from dataclasses import replace
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from ..conic.arrays import Array
from ..conic.machine import blas_threads
from ..conic.outcome import INACCURATE
from ..modeling.model import Model
from ..modeling.validation import check_problem, check_values
from ..tracking.curve import Line
from ..tracking.homotopy import Homotopy
from ..tracking.sample import Sample, Work
from .arguments import Options, checked_options
from .setup import Setup, compiled

# Arguments of CVXPY's solve that steer its own compile, which is not used; and ones that are off.
COMPILER_OPTIONS = {"ignore_dpp", "enforce_dpp", "canon_backend"}
OTHER_MODES = {"gp", "qcp", "nlp", "requires_grad", "bibtex"}


class Memory:
    """What one problem's calls have in common. It must not refer to the problem itself."""

    def __init__(self, problem: cp.Problem, options: Options) -> None:
        check_problem(problem, None)
        self.options, self.compiled = options, compiled(problem, None, options)
        self.setup = self.compiled if isinstance(self.compiled, Setup) else None
        self.homotopy: Homotopy | None = None
        if self.setup:
            warnings.warn(self.setup.notice([]), stacklevel=4)

    def solve(self, warm_start: bool) -> tuple[Setup, Sample, Work]:
        """The answer for the present data, and the work that it took."""
        if isinstance(self.compiled, Model):
            theta = self.compiled.terms(np.zeros(1))[0]
            setup, homotopy = self._fitting(self.compiled, theta, warm_start)
            before = replace(setup.engine.work)
            with setup.threads():
                sample = homotopy.move(theta)
        else:
            setup, before = self.compiled, replace(self.compiled.engine.work)
            sample = setup.engine.solve(0.0, False)[0]
        spent = (
            now - then
            for now, then in zip(
                vars(setup.engine.work).values(), vars(before).values(), strict=True
            )
        )
        return setup, sample, Work(*spent)

    def _fitting(self, model: Model, theta: Array, warm_start: bool) -> tuple[Setup, Homotopy]:
        setup, homotopy = self.setup, self.homotopy
        if not (
            warm_start
            and setup
            and homotopy
            and isinstance(setup.model, Model)
            and setup.model.suits(theta)
        ):
            model = model.scaled(model.terms.typical(theta[None], 1.0))
            setup = self.setup = Setup.tracked(
                model, Line(theta, theta), self.options, keeps_terms=True
            )
            homotopy = self.homotopy = Homotopy(setup.engine)
        return setup, homotopy


MEMORIES: WeakKeyDictionary[cp.Problem, Memory] = WeakKeyDictionary()


def solve(
    problem: cp.Problem,
    solver: str | None = None,
    warm_start: bool = True,
    verbose: bool = False,
    *,
    tol: float = 1e-8,
    **others: object,
) -> float | None:
    """Solve for the present values of all Parameters, and store the result as CVXPY does."""
    began = time.perf_counter()
    unknown = {name for name, value in others.items() if value or name not in OTHER_MODES}
    if unknown := unknown - COMPILER_OPTIONS:
        raise ValueError(
            f'solve(method="tv") takes solver, warm_start, tol and verbose, not '
            f"{', '.join(sorted(unknown))}. Drop that, or call solve() without `method`."
        )
    memory = MEMORIES.get(problem)
    if memory is None or (memory.options.tol, memory.options.solver) != (tol, solver):
        with blas_threads(0):
            memory = MEMORIES[problem] = Memory(problem, checked_options(None, tol, solver))
    check_values(problem, None)
    compiling = time.perf_counter() - began
    setup, sample, work = memory.solve(warm_start)
    stats = {
        cp.settings.SETUP_TIME: compiling,
        cp.settings.SOLVE_TIME: time.perf_counter() - began - compiling,
        cp.settings.NUM_ITERS: work.factorizations,
        cp.settings.EXTRA_STATS: {**vars(work), "residual": sample.residual},
    }
    with setup.threads():
        setup.model.assign(problem, sample, stats)
    if verbose:
        print(f"{sample.status}, residual {sample.residual:.1e}: {work}")
    if sample.status.endswith(INACCURATE):
        warnings.warn(
            f"Solution may be inaccurate: its residual is {sample.residual:.1e}.", stacklevel=3
        )
    return problem.value


def register() -> None:
    cp.Problem.register_solve("tv", solve)
