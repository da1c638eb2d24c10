"""The graphical lasso with 100 variables: as the penalty falls, the edges of a graph enter.

The samples come from a Gaussian whose precision matrix is that of a ring. The estimate has exact
zeros, so its edges can be counted without a threshold.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxpy_tv as tv

n = 100
ring = np.roll(np.eye(n), 1, axis=1) + np.roll(np.eye(n), -1, axis=1)
covariance = np.linalg.inv(np.eye(n) + 0.4 * ring)
S = np.corrcoef(np.random.default_rng(0).multivariate_normal(np.zeros(n), covariance, 1000).T)

penalty = cp.Parameter(nonneg=True, name="penalty")
K = cp.Variable((n, n), PSD=True, name="K")
rows, cols = np.triu_indices(n, 1)
edges = K[rows, cols]
likelihood = cp.log_det(K) - cp.trace(S @ K)
problem = cp.Problem(cp.Maximize(likelihood - 2 * penalty * cp.norm1(edges)))

path = tv.track(problem, penalty, (0.6, 0.05), t_eval=np.linspace(0.6, 0.05, 56))
entries, is_true = path[edges], ring[rows, cols] > 0
found, false = (np.count_nonzero(entries[:, chosen], axis=1) for chosen in (is_true, ~is_true))
exact = path.t[(found == n) & (false == 0)]
print(f"The estimate is the ring for penalties from {exact.min():.2f} to {exact.max():.2f}.")

weights, count = plt.subplots(2, figsize=(7, 6), sharex=True, layout="constrained")[1]
for chosen, number, colour, label in (
    (is_true, found, "C0", "edges of the ring"),
    (~is_true, false, "C1", "other pairs"),
):
    weights.plot(path.t, entries[:, chosen & entries.any(axis=0)], colour, linewidth=0.5)
    count.plot(path.t, number, colour, label=label)
weights.set(ylabel="entry of the precision matrix")
count.set(xlabel="penalty", ylabel="edges in the estimate", xlim=path.t[[0, -1]])
count.legend(frameon=False)
count.figure.savefig("graphical_lasso.png", dpi=110)
