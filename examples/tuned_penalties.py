"""Tuning the penalty weights of a graphical lasso on held-out data, by exact gradients.

Each distance |i − j| between two variables has a weight of its own. The true graph is a chain, so
the search should lighten the weight of neighbours and raise the others.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import cvxpy_tv as tv

n, distances = 20, 6
precision = np.eye(n) + 0.45 * (np.eye(n, k=1) + np.eye(n, k=-1))
samples = np.random.default_rng(0).multivariate_normal(np.zeros(n), np.linalg.inv(precision), 260)
training, held_out = np.cov(samples[:60].T), np.cov(samples[60:].T)

log_weights = cp.Parameter(distances)
K = cp.Variable((n, n), PSD=True)
rows, cols = np.triu_indices(n, 1)
weights = cp.exp(log_weights)[np.minimum(cols - rows, distances) - 1]
fit = cp.trace(training @ K) - cp.log_det(K)
problem = cp.Problem(cp.Minimize(fit + weights @ cp.abs(K[rows, cols])))
loss, losses = cp.trace(held_out @ K) - cp.log_det(K), []


def loss_and_gradient(values):
    log_weights.value = values
    problem.solve(method="tv")
    point = tv.last_point(problem)
    losses.append(point[loss])
    return losses[-1], point.gradient(loss)[log_weights]


start = np.full(distances, np.log(0.3))
best = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", tol=1e-5)
print(f"The held-out loss falls from {losses[0]:.3f} to {best.fun:.3f} in {len(losses)} solves.")

progress, bars = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")[1]
progress.plot(range(1, len(losses) + 1), losses, "o-")
progress.locator_params(axis="x", integer=True)
progress.set(xlabel="solve", ylabel="loss on held-out data")
bars.bar([*map(str, range(1, distances)), f"{distances}+"], np.exp(best.x), label="tuned")
bars.axhline(np.exp(start[0]), color="k", linestyle="--", label="at the start")
bars.set(xlabel="distance between the variables", ylabel="penalty weight")
bars.legend(frameon=False)
bars.figure.savefig("tuned_penalties.png", dpi=110)
