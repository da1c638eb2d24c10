"""Max-cut on a graph whose weights drift: the SDP bound, a rounded cut, and repeated solves."""

import time

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxpy_tv as tv

n = 30
rng = np.random.default_rng(4)


def random_laplacian():
    weights = np.triu(rng.random((n, n)) * (rng.random((n, n)) < 0.3), 1)
    weights += weights.T
    return np.diag(weights.sum(axis=1)) - weights


L0, L1 = random_laplacian(), random_laplacian()

# A cut x ∈ {−1, 1}ⁿ has the weight xᵀLx / 4. Replacing xxᵀ by X ⪰ 0 gives an upper bound.
t = cp.Parameter()
X = cp.Variable((n, n), PSD=True, name="X")
L = (1 - t) * L0 + t * L1
problem = cp.Problem(cp.Maximize(cp.trace(L @ X) / 4), [cp.diag(X) == 1])

path = tv.track(problem, t, (0, 1))
print(path)


def rounded_cut(point, trials=2000):
    """Goemans and Williamson: split the rows of the factor Y by random hyperplanes."""
    Y = point.factor(X)
    cuts = np.sign(Y @ rng.standard_normal((Y.shape[1], trials)))
    return np.vecdot(cuts, point[L] @ cuts, axis=0).max() / 4


cuts = [rounded_cut(path(s)) for s in path.t]

times = np.linspace(0, 1, 11)
solved = []
began = time.perf_counter()
for t.value in times:
    solved.append(problem.solve(solver=cp.CLARABEL))
print(f"\n{len(times)} solves by Clarabel took {time.perf_counter() - began:.2g} s.")
difference = abs(np.subtract(solved, [path(s).value for s in times])).max()
print(f"They differ from the path by at most {difference:.1e}.")

figure, (top, bottom) = plt.subplots(
    2, sharex=True, height_ratios=(3, 1), figsize=(7, 4.8), layout="constrained"
)
top.plot(path.t, path.value, label="SDP bound, tracked")
top.plot(times, solved, "ko", fillstyle="none", label="repeated solves")
top.plot(path.t, cuts, label="best rounded cut")
top.set_ylabel("weight of the cut")
top.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
bottom.step(path.t, path.rank, "C3")
bottom.set(xlabel="t", ylabel="rank of X", yticks=np.unique(path.rank))
figure.savefig("maxcut.png", dpi=110)
