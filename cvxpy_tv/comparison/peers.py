"""Timing a CVXPY solver in the loop that a user would write, within a budget."""

import os
import time
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.machine import available_memory
from cvxpy_tv.modeling.compile.terms import new_terms
from cvxpy_tv.modeling.delegate.capabilities import tolerance_options
from cvxpy_tv.modeling.delegate.loop import CvxpyLoop

# The options by which solvers take a number of threads, and a time limit.
THREAD_OPTIONS = {cp.CLARABEL: "max_threads", cp.SDPA: "numThreads"}
TIME_OPTIONS = {cp.CLARABEL: "time_limit", cp.SCS: "time_limit_secs"}
# One solve may take this many budgets, since the alternative is no figure at all.
OVERDRAFT = 3.0
# An interior-point solve takes about this many iterations, at about this many flops a second.
USUAL_ITERATIONS = 12
FLOPS_PER_SECOND = 3e10
# Thread settings are compared only if the budget holds this many solves, since that takes up to
# four. All cores win only below this fraction of one thread's time, which is more than noise.
SOLVES_FOR_THREAD_TRIAL = 6
THREADED_FRACTION = 0.9


class NotRun(Exception):
    """The reason why a solver was not timed."""


@dataclass(frozen=True)
class Measurement:
    """What a method or a solver found at one time of the grid."""

    status: str
    value: float
    residual: float


@dataclass
class Timing:
    """The seconds for the whole grid, and the measurements by index of the grid."""

    seconds: float = np.nan
    found: dict[int, Measurement] = field(default_factory=dict)
    has_warm_points: bool = False


def estimated_cost(solver: str, program: Any) -> tuple[float, float]:
    """Estimate the bytes, and the flops an iteration, of a solver that factors dense matrices."""
    dims = program.cone_dims
    variables = float(program.x.size)
    if solver == cp.CLARABEL:
        # Its chordal decomposition shrinks sparse blocks, so count only rows that hold anything.
        filled_rows = np.unique(program.A.tocoo().row % program.constr_size)
        end_of_matrices = program.constr_size - 3 * dims.exp
        last_to_first = [n * (n + 1) // 2 for n in dims.psd[::-1]]
        boundaries = end_of_matrices - np.cumsum([0, *last_to_first])
        sides = -np.diff(np.searchsorted(filled_rows, boundaries)).astype(float)
        return 50 * np.sum(sides**2), np.sum(sides**3) / 3
    if solver == cp.CVXOPT:
        rows = float(program.constr_size)
        scaling_flops = 4 * variables * sum(n**3 for n in dims.psd)
        return 16 * rows * variables, 2 * rows * variables**2 + scaling_flops
    if solver == cp.SDPA:
        return 16 * variables**2, variables**3 / 3
    return 0.0, 0.0


class Peer:
    """One of CVXPY's solvers, timed in the loop that a user would write."""

    def __init__(
        self, problem: cp.Problem, t: cp.Parameter, solver: str, tol: float, budget: float
    ) -> None:
        self.solver = solver
        self.budget = budget
        self.terms = new_terms(problem, t)
        self.loop = CvxpyLoop(problem, solver)
        self.options = tolerance_options(solver, tol)
        if solver in TIME_OPTIONS and np.isfinite(budget):
            self.options[TIME_OPTIONS[solver]] = OVERDRAFT * budget
        self.sense = 1.0 if isinstance(problem.objective, cp.Minimize) else -1.0
        self.timing = Timing()
        self.cores = os.cpu_count() or 1

    def run(self, times: Array) -> Timing:
        """Solve at as many times as the budget allows, and scale the seconds up to all of them."""
        began = time.perf_counter()
        with self.terms.borrowed(times[0]):
            program = self.loop.compile(self.options)[0]["param_prob"]
        compiling = time.perf_counter() - began
        memory, flops = estimated_cost(self.solver, program)
        expected = USUAL_ITERATIONS * flops / FLOPS_PER_SECOND
        self._require_affordable(memory, expected)
        threads = self.cores if expected > 1 else 1
        # SCS starts each solve from the last, so it is sampled on consecutive times.
        order = list(range(len(times))) if self.solver == cp.SCS else spread_out(len(times))
        with threadpool_limits(threads):
            first = self._solve(times, order.pop(0), threads)
        if order and SOLVES_FOR_THREAD_TRIAL * first < self.budget and self.cores > 1:
            threads = self._faster_threads(times, order[0])
        later: list[float] = []
        latest = first
        with threadpool_limits(threads):
            while order and time.perf_counter() - began + latest < self.budget:
                latest = self._solve(times, order.pop(0), threads)
                later.append(latest)
        self.timing.seconds = compiling + first + (len(times) - 1) * np.mean(later or [first])
        return self.timing

    def _require_affordable(self, memory: float, seconds: float) -> None:
        """Raise NotRun if one solve would exhaust the memory or far exceed the budget."""
        if memory > available_memory():
            raise NotRun(f"not run: it would need about {memory / 2**30:,.0f} GiB of memory")
        if seconds > OVERDRAFT * self.budget:
            raise NotRun(f"not run: one solve would take about {seconds:,.0f} s, beyond the budget")

    def _faster_threads(self, times: Array, index: int) -> int:
        """Try one thread and all, each from the solution at the first time; return the faster."""
        seconds = {}
        for threads in (self.cores, 1):
            with threadpool_limits(threads):
                seconds[threads] = self._solve(times, index, threads)
                if self.solver == cp.SCS:
                    self._solve(times, 0, threads)
        del self.timing.found[index]
        return self.cores if seconds[self.cores] < THREADED_FRACTION * seconds[1] else 1

    def _solve(self, times: Array, index: int, threads: int) -> float:
        """Solve at one time of the grid, record the measurement, and return the seconds."""
        settings = dict(self.options)
        if self.solver in THREAD_OPTIONS:
            settings[THREAD_OPTIONS[self.solver]] = threads
        with self.terms.borrowed(times[index]):
            began = time.perf_counter()
            answer = self.loop.solve(settings)
            solution = answer.raw
            # A user's loop also pays for the way back to the variables.
            solved = solution.status in cp.settings.SOLUTION_PRESENT and bool(answer.values)
            seconds = time.perf_counter() - began
            if seconds >= OVERDRAFT * self.budget and self.solver in TIME_OPTIONS:
                raise NotRun(
                    f"stopped: one solve took more than {seconds:,.0f} s, beyond the budget"
                )
            residual = self.loop.residual(answer) if solved else np.nan
        value = self.sense * solution.opt_val if solved else np.nan
        self.timing.found[index] = Measurement(solution.status, value, residual)
        return seconds


def spread_out(count: int) -> list[int]:
    """Order the indices by their reversed bits, so that every beginning covers the grid evenly."""
    return sorted(range(count), key=lambda index: f"{index:032b}"[::-1])
