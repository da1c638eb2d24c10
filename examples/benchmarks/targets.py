"""Speed against SDPA's own solver time, and against the CVXPY + Clarabel loop on small models."""

import argparse
import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path

import cvxpy as cp
import families
import measure
import numpy as np

import cvxpy_tv as tv

# Family, size, points, seeds.
CASES = [
    (families.maxcut, 100, 101, 9),
    (families.maxcut, 100, 1001, 9),
    (families.maxcut, 500, 101, 3),
    (families.phase_synchronisation, 120, 101, 3),
    (families.eigenvalue_design, 80, 101, 3),
    (families.scenarios, 300, 101, 3),
]


def against_sdpa(quick):
    """Print the median times over the seeds, and the ratios of the times as they are printed."""
    print(
        "| family | size | points | cvxpy_tv (s) | one SDPA solve (s) | speed-up | in SDPA solves |"
    )
    print("|---|---|---|---|---|---|---|")
    for family, size, points, seeds in CASES:
        if quick:
            size, seeds = 20, 1
        repeats = 3 if size <= 120 else 1
        path_seconds, solve_seconds = [], []
        for seed in range(seeds):
            build = family(size, seed)
            runs = [measure.tracked(build, points) for _ in range(repeats)]
            _, path = runs[0]
            measure.require_certified(path)
            path_seconds.append(np.median([seconds for seconds, _ in runs]))
            solve_seconds.append(measure.baseline(build, path, samples=repeats))
        ours = measure.as_printed(np.median(path_seconds))
        solve = measure.as_printed(np.median(solve_seconds))
        figures = f"{ours:g} | {solve:g} | {points * solve / ours:.0f}× | {ours / solve:.1f}"
        print(f"| {family.__name__} | {size} | {points:,} | {figures} |", flush=True)


def dropin(quick):
    """Max-cut whose cost, a symmetric matrix Parameter, drifts by 1% a call."""
    n = 20 if quick else 100
    rng = np.random.default_rng(0)
    C, X = cp.Parameter((n, n), symmetric=True), cp.Variable((n, n), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.diag(X) == 1])
    C.value = families.maxcut_weights(n, 0)[0]
    calls, solves = [], []
    for call in range(101):
        drift = families.symmetric(rng, n, n)
        C.value = C.value + 0.01 * drift * np.linalg.norm(C.value) / np.linalg.norm(drift)
        began = time.perf_counter()
        problem.solve(method="tv")
        calls.append(time.perf_counter() - began)
        if call % 20 == 10:
            t = cp.Parameter()
            frozen = cp.Problem(cp.Minimize(t * cp.trace(C.value @ X)), problem.constraints)
            solves.append(measure.fastest_sdpa(tv.canonicalize(frozen, t), [1.0], [problem.value]))
    call, solve = np.median(calls), np.median(solves)
    print(
        f"drop-in, n = {n}: first call {1e3 * calls[0]:.0f} ms, median {1e3 * call:.1f} ms, "
        f"slowest later one {1e3 * max(calls[1:]):.0f} ms; SDPA {1e3 * solve:.0f} ms; "
        f"{solve / call:.1f}×; peak of the process {measure.peak_memory():.2f} GiB"
    )


def seconds_for(build, run):
    """The time from a fresh model to all its values, and the result."""
    began = time.perf_counter()
    model = build()
    result = run(model, np.linspace(*model.span, 101))
    return time.perf_counter() - began, result


def loop(model, times):
    for s in times:
        model.t.value = s
        with suppress(cp.SolverError):  # a failed solve has still taken its time
            model.problem.solve(solver=cp.CLARABEL)


def track(model, times):
    return tv.track(model.problem, model.t, model.span, t_eval=times)


def against_the_loop(name, models, quick):
    ratios = {}
    chosen = list(models.items())
    for model, build in chosen[-2:] if quick else chosen:
        # In turns, so that a busy spell of the machine slows both sides.
        runs = [[seconds_for(build, run) for run in (track, loop)] for _ in range(3)]
        ours, theirs = np.median([[seconds for seconds, _ in pair] for pair in runs], axis=0)
        ratios[model] = theirs / ours
        _, path = runs[0][0]
        optimal = np.sum(path.status == cp.OPTIMAL)
        counts = f"{optimal} optimal, {path.stats.ipm_solves} cold solves"
        print(f"  {model:30}{ours:7.3f} s {ratios[model]:6.1f}×  {counts}", flush=True)
    worst = min(ratios, key=ratios.get)
    mean = np.exp(np.mean(np.log(list(ratios.values()))))
    print(f"{name}: {mean:.1f}× in the geometric mean; worst {worst}, {ratios[worst]:.2f}×")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    quick = parser.parse_args().quick
    sys.path.append(str(Path(__file__).parents[2]))
    from tests.models import menagerie, zoo

    warnings.simplefilter("ignore")
    print(measure.machine())
    dropin(quick)
    against_sdpa(quick)
    against_the_loop("zoo", zoo.MODELS, quick)
    against_the_loop("menagerie", menagerie.MODELS, quick)
