"""The method in pictures: the published steps and their error, the default's series, the rank."""

import warnings
from itertools import pairwise

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import orthogonal_procrustes

import cvxpy_tv as tv

t = cp.Parameter()
X = cp.Variable((3, 3), PSD=True)
C = (
    t * np.array([[0, 1, 1], [1, 0, 0], [1, 0, 0]]) / 2
    + np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]]) / 2
)
unit = cp.diag(X) == 1
problem = cp.Problem(cp.Minimize(cp.trace(C @ X)), [unit])
exact = tv.track(problem, t, (-3, 3))
figure, axes = plt.subplots(2, 3, figsize=(14, 9), layout="constrained")
orbit, steps, error, series, value, eigenvalue = axes.flat

# Y and YQ give the same X for every orthogonal Q. With one row and two columns, that orbit is a
# circle, and the horizontal space {H : YᵀH = HᵀY} is the line that leaves it at a right angle.
angle, Y = np.linspace(0, 2 * np.pi, 200), np.array([0.8, 0.6])
orbit.plot(np.cos(angle), np.sin(angle), "C0", label="orbit YQ: the same X")
orbit.plot(1.6 * np.cos(angle), 1.6 * np.sin(angle), "C0--", label="orbit at the next time")
orbit.plot(*np.outer(Y, [0.2, 2.2]), "C3", linewidth=1, label="horizontal space at Y")
orbit.annotate("", 1.6 * Y, Y, arrowprops={"arrowstyle": "-|>", "color": "k", "linewidth": 2})
orbit.plot(*Y, "ko")
orbit.text(0.5, 0.52, "Y")
orbit.text(1.03, 0.5, "ΔY")
orbit.set(xlabel="Y[0, 0]", ylabel="Y[0, 1]", title="A step is horizontal")
orbit.set_aspect("equal", adjustable="datalim")

# Each trial is `grow` times the last accepted step, times `shrink` for every rejection.
method = tv.Newton(step=0.4, shrink=0.5, grow=1.5)
path = tv.track(problem, t, (0.2, 1.9), method=method, tol=1e-3)
taken, trial, rejected = np.diff(path.t), method.step, []
for start, step in zip(path.t, taken, strict=False):
    trial = min(trial, path.t[-1] - start)
    while trial > 1.001 * step:
        rejected.append((start, trial))
        trial *= method.shrink
    trial = method.grow * step
print(f"{path.stats.steps} steps accepted, {path.stats.rejected} rejected")
steps.semilogy(path.t[:-1], taken, "C0.-", linewidth=0.8, label="accepted")
steps.semilogy(*np.transpose(rejected), "C3x", label="rejected")
steps.set(xlabel="t", ylabel="Δt", title="Steps of tv.Newton at tol = 1e-3")

# While the factor stays within δ of the true one, ‖X̂ − X‖ ≤ (2√Λ + δ)·δ, where Λ bounds X.
with warnings.catch_warnings(action="ignore"):  # fixed steps do not reach the tolerance
    path = tv.track(problem, t, (0.2, 1.6), method=tv.Newton(step=0.05, adaptive=False))
distances, errors, largest = [], [], 0
for s in path.t[1:]:
    tracked, true = path(s).factor(X), exact(s).factor(X)
    distances.append(np.linalg.norm(tracked @ orthogonal_procrustes(tracked, true)[0] - true))
    errors.append(np.linalg.norm(path(s)[X] - exact(s)[X]))
    largest = max(largest, np.linalg.norm(true, 2) ** 2)
delta = max(distances)
bound = (2 * np.sqrt(largest) + delta) * delta
print(f"largest error {max(errors):.1e}, bound {bound:.1e}")
error.semilogy(path.t[1:], errors, "C0.-", label="‖X̂ − X‖")
error.axhline(bound, color="k", linestyle="--", label="(2√Λ + δ)·δ")
error.set(xlabel="t", ylabel="error", title="Tracking error at Δt = 0.05")

# The default method gets a whole series from each factorization, so its steps are few and long.
# A path reports their ends beside an even grid. This is max-cut on twenty nodes.
W0, W1 = (M + M.T for M in np.random.default_rng(1).standard_normal((2, 20, 20)))
G = cp.Variable((20, 20), PSD=True)
path = tv.track(cp.Problem(cp.Minimize(cp.trace((W0 + t * W1) @ G)), [cp.diag(G) == 1]), t, (0, 1))
ends = np.union1d(np.setdiff1d(path.t, np.linspace(0, 1, 101)), [0, 1])
for k, step in enumerate(pairwise(ends)):
    within = path(np.linspace(*step, 30))
    lines = series.plot(within.t, within[G[0, 1:5]], ("C0", "C9")[k % 2])
    lines[0].set_label("one series" if k == 0 else "the next" if k == 1 else None)
series.plot(ends, path(ends)[G[0, 1:5]], "k.")[0].set_label("end of a step")
title = f"The default, tv.Series: {path.stats.steps} steps at tol = 1e-8"
series.set(xlabel="t", ylabel="four entries of X", title=title)

# The factor of rank one from t = −3 satisfies Z·Y = 0 at every time. Only Z ⪰ 0 shows that it has
# stopped being optimal.
y = exact(-3).factor(X)[:, 0]
costs = exact[C]
lowest = [np.linalg.eigvalsh(cost - np.diag(y * (cost @ y)))[0] for cost in costs]
value.plot(exact.t, exact.value, "C0", label="optimal")
value.plot(exact.t, y @ costs @ y, "C3--", label="with the rank held at one")
value.set(xlabel="t", ylabel="objective value", title="What a fixed rank gets wrong")
eigenvalue.plot(exact.t, lowest, "C3--", label="with the rank held at one")
eigenvalue.axvline(exact.events[0].t, color="k", linestyle=":", label="the rank must rise")
eigenvalue.set(xlabel="t", ylabel="lowest eigenvalue of Z", title="How Z ⪰ 0 reveals it")

for ax in axes.flat:
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, frameon=False)
figure.savefig("method.png", dpi=100)
