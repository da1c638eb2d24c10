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

# Y and YQ give the same X for every orthogonal Q, so turning all rows of Y together is no progress.
# A step in the horizontal space {H : YᵀH = HᵀY} has no part along that turn.
with warnings.catch_warnings(action="ignore"):  # fixed steps do not reach the tolerance
    path = tv.track(problem, t, (0.2, 1.0), method=tv.Newton(step=0.8, adaptive=False))
Y, stepped = path.factors(X)
dY, turn = stepped - Y, Y @ np.array([[0, 1], [-1, 0]])
turn *= np.linalg.norm(dY) / np.linalg.norm(turn)
print(f"⟨ΔY, YΩ⟩ = {np.vdot(dY, turn):.0e}")
arrows = {"angles": "xy", "scale_units": "xy", "scale": 1}
orbit.add_patch(plt.Circle((0, 0), 1, color="0.8", fill=False))
orbit.quiver(*Y.T, *turn.T, color="C1", width=0.014, label="a turn YΩ: the same X", **arrows)
orbit.quiver(*Y.T, *dY.T, color="k", width=0.007, label="the step ΔY", **arrows)
orbit.plot(*Y.T, "C0o", label="the rows of Y")
orbit.update_datalim([*stepped, *(Y + turn)])
orbit.set(xlabel="Y[:, 0]", ylabel="Y[:, 1]", title="A step is horizontal: it has no net turn")
orbit.set_aspect("equal", adjustable="datalim")

# Each trial is `grow` times the last accepted step, or `shrink` times the last rejected one.
tried = tv.track(problem, t, (0.2, 1.9), method=tv.Newton(step=0.4), tol=1e-3).steps
taken, rejected = tried[tried.accepted], tried[~tried.accepted]
print(f"{len(taken)} steps accepted, {len(rejected)} rejected")
steps.semilogy(taken.t, taken.length, "C0.-", linewidth=0.8, label="accepted")
steps.semilogy(rejected.t, rejected.length, "C3x", label="rejected")
steps.set(xlabel="t", ylabel="Δt", title="Steps of tv.Newton at tol = 1e-3")

# While the factor stays within δ of the true one, ‖X̂ − X‖ ≤ (2√Λ + δ)·δ, where Λ bounds X.
with warnings.catch_warnings(action="ignore"):  # fixed steps do not reach the tolerance
    path = tv.track(problem, t, (0.2, 1.6), method=tv.Newton(step=0.05, adaptive=False))
true = exact(path.t)
errors = np.linalg.norm(path[X] - true[X], axis=(1, 2))
largest = np.linalg.eigvalsh(true[X]).max()
distances = [
    np.linalg.norm(tracked @ orthogonal_procrustes(tracked, optimal)[0] - optimal)
    for tracked, optimal in zip(path.factors(X), true.factors(X), strict=True)
]
delta = max(distances)
bound = (2 * np.sqrt(largest) + delta) * delta
print(f"largest error {max(errors):.1e}, bound {bound:.1e}")
error.semilogy(path.t[1:], errors[1:], "C0.-", label="‖X̂ − X‖")
error.axhline(bound, color="k", linestyle="--", label="(2√Λ + δ)·δ")
error.set(xlabel="t", ylabel="error", title="Tracking error at Δt = 0.05")

# The default method gets a whole series from each factorization, so its steps are few and long.
# This is max-cut on twenty nodes.
W0, W1 = (M + M.T for M in np.random.default_rng(1).standard_normal((2, 20, 20)))
G = cp.Variable((20, 20), PSD=True)
path = tv.track(cp.Problem(cp.Minimize(cp.trace((W0 + t * W1) @ G)), [cp.diag(G) == 1]), t, (0, 1))
ends = [*path.steps.t[path.steps.accepted], path.t[-1]]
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
