"""Race a path of 101 points against the fastest way to solve each point afresh.

Our time runs from a built problem to `path.value`. The baseline is the least solver time, without
CVXPY's own work, of Clarabel, SDPA and warm-started SCS on the model as written, and of the first
two on the dual of its standard form; plus 1.5 ms a solve. A peer counts only if its values agree
with the path's. All times are processor seconds on one thread, and every side runs in a process of
its own under a cap on time and memory. The largest models run without peers, which
would take hours. Needs the bench extra, and Linux.
"""

import os
import resource
import time
from dataclasses import dataclass
from functools import partial

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", RAYON_NUM_THREADS="1")

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import sdpap
from groups import GENERATED, PUBLIC, chosen_models
from isolation import isolated

import cvxpy_tv as tv

POINTS, SAMPLED, AGREEMENT = 101, (10, 50, 90), 1e-4
# CVXPY's own work on the smallest problem, which no loop escapes.
BOOKKEEPING = 1.5e-3
PEERS = {
    cp.CLARABEL: {"chordal_decomposition_merge_method": "none"},
    cp.SDPA: {"numThreads": 1},
    cp.SCS: {"eps": 1e-8, "max_iters": 20_000},
}


@dataclass
class Result:
    """A path that did not finish has a `failure`, and the limit as its seconds."""

    seconds: float
    optimal: int = 0
    residual: float = np.nan
    cold_solves: int = 0
    gib: float = np.nan
    values: np.ndarray | None = None
    failure: str = ""
    peer: str = "no peer"
    peer_seconds: float = np.nan

    @property
    def ratio(self):
        return POINTS * (self.peer_seconds + BOOKKEEPING) / self.seconds

    def __str__(self):
        ours = self.failure or (
            f"{self.seconds:6.2f} s {self.gib:4.1f} GiB {self.optimal:3} optimal "
            f"({self.residual:.0e}) {self.cold_solves:3} cold"
        )
        bound = "<" if self.failure else " "
        return f"{ours:46} | {self.peer:14} {self.peer_seconds:7.3f} s | {bound}{self.ratio:.2f}x"


def tracked(build):
    model = build()
    began, times = time.process_time(), np.linspace(*model.span, POINTS)
    path = tv.track(model.problem, model.t, model.span, t_eval=times)
    values, seconds = path.value, time.process_time() - began
    if model.exact:
        np.testing.assert_allclose(values, [model.exact(s) for s in times], rtol=1e-6, atol=1e-7)
    gib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    optimal = int(np.sum(path.status == cp.OPTIMAL))
    return Result(seconds, optimal, path.residual.max(), path.stats.ipm_solves, gib, values)


def as_written(model):
    def at(s):
        model.t.value = s
        return model.problem, 1.0, 0.0

    return at


def as_inequality(model):
    form = tv.canonicalize(model.problem, model.t)

    def at(s):
        A, b, C = form.at(s)
        At, y, rows, start = sp.csr_array(A.T), cp.Variable(len(b)), [], 0
        for kind, n in form.cones:
            own = start + np.arange({"psd": n * n, "hermitian": 2 * n * n}.get(kind, n))
            start, signs = own[-1] + 1 if len(own) else start, np.ones(len(own))
            if kind == "hermitian":
                real = own[::2].reshape(n, n)
                own = np.block([[real, real + 1], [real + 1, real]]).ravel()
                signs, n = np.kron([[1.0, -1.0], [1.0, 1.0]], np.ones((n, n))).ravel(), 2 * n
            z = signs * C[own] - (sp.diags_array(signs) @ At[own]) @ y
            if kind in ("psd", "hermitian"):
                rows.append(cp.reshape(z, (n, n), order="C") >> 0)
            else:
                rows.append(
                    cp.SOC(z[0], z[1:]) if kind == "soc" else z == 0 if kind == "free" else z >= 0
                )
        return cp.Problem(cp.Maximize(b @ y), rows), form.sign, form.offset(s)

    return at


SIDES = [
    (as_inequality, cp.SDPA),
    (as_inequality, cp.CLARABEL),
    *((as_written, name) for name in PEERS),
]


def watch_sdpa():
    """A list that gains SDPA's own time at each solve. The wrapper's last checks are skipped."""
    for unneeded in ("get_primalerror", "get_dualerror"):
        setattr(sdpap.sdpaputils, unneeded, lambda *_: 0.0)
    times, solve = [], sdpap.solve

    def watched(*arguments):
        answer = solve(*arguments)
        times.append(answer[4]["sdpaTime"])
        return answer

    sdpap.solve = watched
    return times


def solved(build, form, solver, patience):
    """Mean seconds, and the values at the sampled times. SCS starts from the time before."""
    model, seconds, values, sdpa_times = build(), [], [], watch_sdpa()
    at, times = form(model), np.linspace(*model.span, POINTS)
    for index in SAMPLED:
        for s in times[index - (solver == cp.SCS) : index + 1]:
            problem, sign, offset = at(s)
            options = dict(PEERS[solver])
            data, chain, inverse = problem.get_problem_data(
                solver, ignore_dpp=True, solver_opts=options
            )
            wall, cpu = time.perf_counter(), time.process_time()
            answer = chain.solve_via_data(problem, data, solver == cp.SCS, solver_opts=options)
            share = (time.process_time() - cpu) / (time.perf_counter() - wall)
            problem.unpack_results(answer, chain, inverse)
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return problem.status
        own = sdpa_times[-1] if solver == cp.SDPA else problem.solver_stats.solve_time
        seconds.append(own * min(share, 1))
        values.append(sign * problem.value + offset)
        if seconds[-1] > patience:
            return "slower than another peer"
    return np.mean(seconds), np.array(values)


def race(build, limit, sides):
    result, best = isolated(partial(tracked, build), limit), np.inf
    if isinstance(result, str):
        result = Result(limit, failure=result)
    for form, solver in sides:
        seconds = min(limit / 2, 8 + 8 * best)
        found = isolated(partial(solved, build, form, solver, 2 * best), seconds)
        if isinstance(found, str) or found[0] >= best:
            continue
        expected = found[1] if result.failure else result.values[list(SAMPLED)]
        if np.all(abs(found[1] - expected) <= AGREEMENT * (1 + abs(expected))):
            result.peer = solver + " (dual)" * (form is as_inequality)
            result.peer_seconds = best = found[0]
    return result


def report(builders, limit, record=None):
    """Print a row per model and their summary. Add each speed-up to the file `record`."""
    results, alone = {}, f"{GENERATED['vast']} {GENERATED['large']} {PUBLIC['large_grids']}".split()
    for name, build in builders.items():
        # On a wide model SCS goes first, so that the slower peers are cut short.
        sides = SIDES[::-1] if name in GENERATED["wide"].split() else SIDES
        results[name] = result = race(build, limit, [] if name in alone else sides)
        print(f"{name:30} {result}", flush=True)
        if record and not result.failure:
            with open(record, "a", encoding="utf-8") as file:
                print(name, result.ratio, file=file)
    print(summary(results))


def geometric_mean(results):
    ratios = [result.ratio for result in results.values() if np.isfinite(result.ratio)]
    return np.exp(np.mean(np.log(ratios))) if ratios else np.nan


def summary(results):
    whole = sum(result.optimal == POINTS for result in results.values())
    slower = [name for name, result in results.items() if result.ratio < 1]
    return (
        f"{geometric_mean(results):.2f}x in the geometric mean; {whole} of {len(results)} optimal "
        f"throughout; {len(slower)} slower than the loop: {' '.join(slower)}"
    )


if __name__ == "__main__":
    builders, given = chosen_models(__doc__, ("--record", "gains each speed-up, for chart.py"))
    report(builders, given.limit, given.record)
