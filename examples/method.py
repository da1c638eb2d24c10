"""The method in four pictures: the horizontal space, the steps, the error, and the rank."""

import warnings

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
figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
orbit, steps, error, rank = axes.flat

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
orbit.set(
    xlabel="Y[0, 0]",
    ylabel="Y[0, 1]",
    xlim=(-2.8, 2.8),
    ylim=(-1.8, 3),
    title="A step is horizontal",
)
orbit.set_aspect("equal")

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

# The factor of rank one from t = −3 satisfies Z·Y = 0 at every time. Only Z ⪰ 0 shows that it has
# stopped being optimal.
y = exact(-3).factor(X)[:, 0]
costs = exact[C]
lowest = [np.linalg.eigvalsh(cost - np.diag(y * (cost @ y)))[0] for cost in costs]
rank.plot(exact.t, exact.value, "C0", label="optimal value")
rank.plot(exact.t, y @ costs @ y, "C3--", label="value with the rank held at one")
rank.plot(exact.t, lowest, "C3:", label="lowest eigenvalue of its Z")
rank.set(xlabel="t", ylabel="value", title="What a fixed rank gets wrong")

for ax, place in zip(
    axes.flat, ("upper left", "upper right", "lower right", "upper left"), strict=True
):
    ax.legend(loc=place)
figure.savefig("method.png", dpi=110)
