"""A phase diagram of three spins, from the events of many paths.

Three unit vectors repel each other with the strengths a, b and 1, and X is their Gram matrix. If
one bond is weak, it gives way: the spins lie on a line, and X has rank one. Otherwise they spread
out in a plane, and X has rank two. That is where 1/a, 1/b and 1 are the sides of a triangle.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxpy_tv as tv

a, b = cp.Parameter(name="a"), cp.Parameter(name="b")
X = cp.Variable((3, 3), PSD=True, name="X")
problem = cp.Problem(cp.Minimize(a * X[0, 1] + b * X[0, 2] + X[1, 2]), [cp.diag(X) == 1])

span = (0.05, 20)
strengths = np.geomspace(0.1, 10, 24)
jobs = [(problem, a, span, {b: strength}) for strength in strengths]
right_angle = tv.Trigger(X[1, 2])
paths = tv.track_many(jobs, scale="log", events=right_angle)


def points(kind):
    """Return a and b at the events of one kind."""
    pairs = zip(paths, strengths, strict=True)
    return np.array(
        [(e.t, strength) for path, strength in pairs for e in path.events if e.kind == kind]
    )


boundary, perpendicular = points("rank"), points("trigger")
print(f"{len(boundary)} changes of phase on {len(paths)} paths")

ax = plt.subplots(figsize=(7, 6), layout="constrained")[1]
fine = np.geomspace(0.09, 11, 600)
least, most = 1 / (1 / fine + 1), 1 / np.abs(1 / fine - 1)
ax.fill_betweenx(fine, least, most, color="C0", alpha=0.15, label="rank two, in closed form")
ax.plot(*boundary.T, "C3o", markersize=4, label="rank events")
ax.plot(*perpendicular.T, "C2x", markersize=5, label="triggers: X[1, 2] = 0")
for place, weakest in (((0.13, 2), "a"), ((3, 0.2), "b"), ((5, 5), "1")):
    ax.text(*place, f"on a line:\nbond {weakest} gives way", ha="center", va="center")
ax.text(1, 1, "in a plane", ha="center", va="center")
ax.set(xscale="log", yscale="log", xlabel="a", ylabel="b", xlim=span, ylim=fine[[0, -1]])
ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, columnspacing=1)
ax.figure.savefig("phase_diagram.png", dpi=110)
