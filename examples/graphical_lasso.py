"""The graphical lasso: as the penalty falls, the edges of a graph enter one by one.

The samples come from a Gaussian whose precision matrix is that of a ring. Each event of the path is
an edge entering or leaving the estimate, at a penalty that no grid has to find.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxpy_tv as tv

n = 8
ring = np.roll(np.eye(n), 1, axis=1) + np.roll(np.eye(n), -1, axis=1)
covariance = np.linalg.inv(np.eye(n) + 0.4 * ring)
S = np.corrcoef(np.random.default_rng(0).multivariate_normal(np.zeros(n), covariance, 400).T)

penalty = cp.Parameter(nonneg=True, name="penalty")
K = cp.Variable((n, n), PSD=True, name="K")
rows, cols = np.triu_indices(n, 1)
edges = K[rows, cols]
likelihood = cp.log_det(K) - cp.trace(S @ K)
problem = cp.Problem(cp.Maximize(likelihood - 2 * penalty * cp.norm1(edges)))

path = tv.track(problem, penalty, (0.6, 0.02))
is_true = ring[rows, cols] > 0
entering = []
for event in path.events:
    for edge in np.flatnonzero((event.before == 0) & (event.after != 0)):
        entering.append(edge)
        kind = "true" if is_true[edge] else "false"
        print(f"penalty {event.t:.6f}: the {kind} edge {rows[edge]}–{cols[edge]} enters")

weights, count = plt.subplots(2, figsize=(7, 6), sharex=True, layout="constrained")[1]
for chosen, colour, label in ((is_true, "C0", "edge of the ring"), (~is_true, "C1", "other pair")):
    weights.plot(path.t, path[edges][:, chosen], colour, linewidth=1)[0].set_label(label)
times = [event.t for event in path.events]
weights.plot(times, np.zeros(len(times)), "k|", markersize=10, label="event")
weights.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
weights.set(ylabel="entry of the precision matrix")
sizes = [0] + [np.count_nonzero(event.after) for event in path.events]
count.stairs(sizes, [path.t[0], *times, path.t[-1]], baseline=None, color="k")
count.set(xlabel="penalty", ylabel="edges in the graph", xlim=path.t[[0, -1]])
count.yaxis.get_major_locator().set_params(integer=True)
count.figure.savefig("graphical_lasso.png", dpi=110)
