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
from cvxpy_tv.modeling.delegate.loop import CvxpyLoop
from cvxpy_tv.modeling.delegate.named_solver import options

THREAD_OPTIONS = {cp.CLARABEL: "max_threads", cp.SDPA: "numThreads"}
TIME_OPTIONS = {cp.CLARABEL: "time_limit", cp.SCS: "time_limit_secs"}
# One solve may take this many budgets, since the alternative is no figure at all.
OVERDRAFT = 3.0
# An interior-point solve takes about this many iterations, at about this many flops a second.
USUAL_ITERATIONS, FLOPS = 12, 3e10


class NotRun(Exception):
    """The message says why."""


@dataclass
class Timing:
    """Per index of the grid that was solved: status, value and residual."""

    seconds: float = np.nan
    found: dict[int, tuple[str, float, float]] = field(default_factory=dict)


def appetite(solver: str, program: Any) -> tuple[float, float]:
    """Rough bytes and flops an iteration of the solvers that factor dense matrices."""
    dims, variables = program.cone_dims, float(program.x.size)
    if solver == cp.CLARABEL:
        # Its chordal decomposition shrinks sparse blocks, so count only rows that hold anything.
        tensor = program.A.tocoo()
        filled = np.unique(tensor.row % program.constr_size)
        ends = (
            program.constr_size
            - 3 * dims.exp
            - np.cumsum([0] + [n * (n + 1) // 2 for n in dims.psd[::-1]])
        )
        sides = -np.diff(np.searchsorted(filled, ends)).astype(float)
        return 50 * np.sum(sides**2), np.sum(sides**3) / 3
    if solver == cp.CVXOPT:
        rows = float(program.constr_size)
        return 16 * rows * variables, 2 * rows * variables**2 + 4 * variables * sum(
            n**3 for n in dims.psd
        )
    if solver == cp.SDPA:
        return 16 * variables**2, variables**3 / 3
    return 0.0, 0.0


class Peer:
    """SCS starts each solve from the last, so it is sampled on consecutive times."""

    def __init__(
        self, problem: cp.Problem, t: cp.Parameter, solver: str, tol: float, budget: float
    ):
        self.solver, self.budget, self.terms = solver, budget, new_terms(problem, t)
        self.loop, self.options = CvxpyLoop(problem, solver), options(solver, tol)
        if solver in TIME_OPTIONS and np.isfinite(budget):
            self.options[TIME_OPTIONS[solver]] = OVERDRAFT * budget
        self.sense = 1.0 if isinstance(problem.objective, cp.Minimize) else -1.0
        self.timing, self.cores = Timing(), os.cpu_count() or 1

    def run(self, times: Array) -> Timing:
        began = time.perf_counter()
        with self.terms.borrowed(times[0]):
            program = self.loop.compile(self.options)[0]["param_prob"]
        compiling = time.perf_counter() - began
        threads = self._first_threads(*appetite(self.solver, program))
        order = list(range(len(times))) if self.solver == cp.SCS else spread_out(len(times))
        with threadpool_limits(threads):
            first = self._solve(times, order.pop(0), threads)
        if order and 6 * first < self.budget and self.cores > 1:
            threads = self._faster_threads(times, order[0])
        later: list[float] = []
        with threadpool_limits(threads):
            while order and time.perf_counter() - began + (later or [first])[-1] < self.budget:
                later.append(self._solve(times, order.pop(0), threads))
        self.timing.seconds = compiling + first + (len(times) - 1) * np.mean(later or [first])
        return self.timing

    def _first_threads(self, memory: float, flops: float) -> int:
        if memory > available_memory():
            raise NotRun(f"not run: it would need about {memory / 2**30:,.0f} GiB of memory")
        seconds = USUAL_ITERATIONS * flops / FLOPS
        if seconds > OVERDRAFT * self.budget:
            raise NotRun(f"not run: one solve would take about {seconds:,.0f} s, beyond the budget")
        return self.cores if seconds > 1 else 1

    def _faster_threads(self, times: Array, index: int) -> int:
        """Try one thread and all, each from the solution at the first time."""
        seconds = {}
        for threads in (self.cores, 1):
            with threadpool_limits(threads):
                seconds[threads] = self._solve(times, index, threads)
                if self.solver == cp.SCS:
                    self._solve(times, 0, threads)
        del self.timing.found[index]
        return self.cores if seconds[self.cores] < 0.9 * seconds[1] else 1

    def _solve(self, times: Array, index: int, threads: int) -> float:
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
        self.timing.found[index] = (
            solution.status,
            self.sense * solution.opt_val if solved else np.nan,
            residual,
        )
        return seconds


def spread_out(count: int) -> list[int]:
    """All indices, in an order whose every beginning covers the grid evenly."""
    return sorted(range(count), key=lambda index: f"{index:032b}"[::-1])
