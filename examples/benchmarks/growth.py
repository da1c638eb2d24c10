"""Time and peak memory of max-cut at 101 points as n grows, each size in a fresh process."""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import families
import measure


def row(n):
    measure.tracked(families.maxcut(10, 0), 2)  # so that imports are not timed
    build = families.maxcut(n, 0)
    seconds, path = measure.tracked(build, 101)
    measure.require_certified(path)
    memory = measure.peak_memory()
    seconds = measure.as_printed(seconds)
    solve = measure.as_printed(measure.baseline(build, path, samples=1))
    cells = (
        f"{seconds:.3g}",
        f"{memory:.2f}",
        path.stats.steps,
        f"{solve:.3g}",
        f"{101 * solve / seconds:.0f}×",
    )
    return f"| {n:,} | {' | '.join(map(str, cells))} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[50, 100, 200, 500, 1000, 2000])
    sizes = parser.parse_args().sizes
    print(measure.machine())
    print(
        "| n | cvxpy_tv (s) | peak of the process (GiB) | steps | one SDPA solve (s) | speed-up |"
    )
    print("|---|---|---|---|---|---|")
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for line in pool.map(row, sizes):
            print(line, flush=True)
