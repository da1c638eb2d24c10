"""Sparse families at 101 points against Clarabel's own solver time, each in a fresh process."""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import families
import measure
import numpy as np

# Family, size, and whether Clarabel is timed too: on the large matrices it takes too long.
CASES = [
    (families.power_flow, 100, False),
    (families.power_flow, 1024, False),
    (families.covariance_steering, 200, True),
    (families.covariance_steering, 2000, True),
    (families.ring_synchronisation, 1000, False),
    (families.ring_synchronisation, 10_000, False),
]


def row(case):
    family, size, with_peer = case
    warnings.simplefilter("ignore")  # CVXPY advises against a model of many stages
    measure.tracked(families.maxcut(10, 0), 2)  # so that imports are not timed
    build = family(size, 0)
    seconds, path = measure.tracked(build, 101)
    measure.require_certified(path)
    seconds = measure.as_printed(seconds)
    cells = [f"{seconds:g}", f"{measure.peak_memory():.2f}", str(path.stats.steps), "", ""]
    if with_peer:
        problem, t = build()
        t.value = path.t[50]
        value = problem.solve(solver=cp.CLARABEL, ignore_dpp=True, max_threads=1)
        np.testing.assert_allclose(value, path.value[50], rtol=1e-4)
        solve = measure.as_printed(problem.solver_stats.solve_time)
        cells[-2:] = f"{solve:g}", f"{101 * solve / seconds:.0f}×"
    return f"| {family.__name__} | {size:,} | {' | '.join(cells)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small chain, to see that it runs")
    cases = [(families.covariance_steering, 20, True)] if parser.parse_args().quick else CASES
    print(measure.machine())
    print("| family | size | cvxpy_tv (s) | GiB | steps | one Clarabel solve (s) | speed-up |")
    print("|---|---|---|---|---|---|---|")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for line in pool.map(row, cases):
            print(line, flush=True)
