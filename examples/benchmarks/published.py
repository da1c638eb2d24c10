"""The experiment of Bellon et al.: 110 time-varying max-cut relaxations with 100 nodes.

Draws residual and runtime against the step size, which for the other methods is the spacing of the
requested times. The loops are timed on a few solves of the first instances, and scaled up.
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext

import cvxpy as cp
import families
import matplotlib.pyplot as plt
import measure
import numpy as np

import cvxpy_tv as tv


def tracked(builders, step, method, executor):
    """Per instance, the seconds and the mean residual."""
    times = np.linspace(*families.SPAN, round(1 / step) + 1)
    jobs = [(*build(), families.SPAN) for build in builders]
    paths = tv.track_many(jobs, executor, t_eval=times, method=method)
    return [(path.stats.seconds, path.residual[1:].mean()) for path in paths]


def residual(C, X, y):
    """The largest of the relative primal infeasibility, dual infeasibility and gap."""
    primal = max(abs(np.diag(X) - 1).max(), -np.linalg.eigvalsh(X)[0]) / 2
    dual = -np.linalg.eigvalsh(C + np.diag(y))[0] / (1 + abs(C).max())
    return max(primal, dual, abs(np.vdot(C, X) + y.sum()) / (1 + abs(y.sum())))


def warm_scs(n, seed, step):
    (problem, t), (W0, W1) = families.maxcut(n, seed)(), families.maxcut_weights(n, seed)
    seconds, residuals = [], []
    for t.value in 0.5 + step * np.arange(3):
        began = time.perf_counter()
        problem.solve(solver=cp.SCS, eps_abs=1e-8, eps_rel=1e-8, warm_start=True)
        seconds.append(time.perf_counter() - began)
        X, y = problem.variables()[0].value, problem.constraints[0].dual_value
        residuals.append(residual(W0 + t.value * W1, X, y))
    return seconds[0] + np.mean(seconds[1:]) / step, np.mean(residuals)


def interior_point(n, seed):
    """SDPA's own seconds for one solve, and its relative gap."""
    form = tv.canonicalize(*families.maxcut(n, seed)())
    _, value, gap = measure.sdpa(form, 0.5, 1)
    return measure.fastest_sdpa(form, [0.5], [value]), gap


def draw(steps, results, column, label, name):
    """Medians over the instances, in a band from the least to the largest."""
    ax = plt.subplots(figsize=(7, 4.4), layout="constrained")[1]
    for method, figures in results.items():
        low, median, high = np.quantile(np.array(figures)[:, :, column], [0, 0.5, 1], axis=1)
        ax.loglog(steps, median, "o-", label=method)
        ax.fill_between(steps, low, high, alpha=0.2)
        print(f"{label}, {method}:", *(f"{value:.2g}" for value in median))
    ax.set(xlabel="step size Δt", ylabel=label)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    ax.figure.savefig(name, dpi=110)


def main(quick, workers):
    n, instances, sampled = (20, 4, 1) if quick else (100, 110, 5)
    steps = [0.1, 0.02] if quick else [0.1, 0.04, 0.01, 0.004]
    builders = [families.maxcut(n, seed) for seed in range(instances)]
    print(measure.machine(), "\nsteps:", *steps)
    with ProcessPoolExecutor(workers) if workers else nullcontext() as pool:
        newton = [tracked(builders, h, tv.Newton(h, adaptive=False), pool) for h in steps]
        series = [tracked(builders, h, tv.Series(), pool) for h in steps]
    results = {"tv.Newton, fixed step": newton, "tv.Series": series}
    results["warm SCS"] = [[warm_scs(n, seed, h) for seed in range(sampled)] for h in steps]
    if cp.SDPA in cp.installed_solvers():
        solves = [interior_point(n, seed) for seed in range(sampled)]
        results["repeated SDPA solves"] = [[(s * (1 / h + 1), r) for s, r in solves] for h in steps]
    draw(steps, results, 1, "mean relative residual", "published_residual.png")
    draw(steps, results, 0, "seconds for one path", "published_runtime.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="four small instances")
    parser.add_argument("--workers", type=int, help="processes; they disturb each other's times")
    warnings.simplefilter("ignore")  # fixed steps do not reach the tolerance
    main(**vars(parser.parse_args()))
