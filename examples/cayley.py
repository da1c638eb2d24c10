"""The optimum of a turning objective moves over the Cayley spectrahedron.

The body holds the (x, y, z) for which [1 x y; x 1 z; y z 1] ⪰ 0. The minimum of t·x + t·y + z rests
on a corner of rank one while |t| > 2, and slides over the curved surface, of rank two, in between.
At t = 0 a whole edge is optimal, and the path passes through its middle.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation, PillowWriter

import cvxpy_tv as tv

t = cp.Parameter()
X = cp.Variable((3, 3), PSD=True, name="X")
x, y, z = X[0, 1], X[0, 2], X[1, 2]
problem = cp.Problem(cp.Minimize(t * x + t * y + z), [cp.diag(X) == 1])

path = tv.track(problem, t, (-3, 3))
position = cp.hstack([x, y, z])
print(path, path(2).regularity(), path(0).regularity(), sep="\n\n")

figure = plt.figure(figsize=(10, 4.8), layout="constrained")
body = figure.add_subplot(1, 2, 1, projection="3d", computed_zorder=False)
graph = figure.add_subplot(1, 2, 2)

# The surface is where three unit vectors lie in a plane, at the angles a, b and a − b.
a, b = np.meshgrid(np.linspace(0, np.pi, 17), np.linspace(-np.pi, np.pi, 33))
body.plot_surface(np.cos(a), np.cos(b), np.cos(a - b), color="lightsteelblue", alpha=0.35)
body.plot(*path[position].T, "C3", linewidth=2.5, label="path of the optimum")
body.plot([-1, 1], [1, -1], [-1, -1], "C2", linewidth=2.5, label="all optimal at t = 0")
corners = np.array([path(event.t)[position] for event in path.events])
body.plot(*corners.T, "ks", label="rank one: kinks at t = ±2")
ticks = [-1, 0, 1]
body.set(xlabel="x", ylabel="y", zlabel="z", xticks=ticks, yticks=ticks, zticks=ticks)
body.view_init(elev=16, azim=-25)
body.set_box_aspect((1, 1, 1), zoom=0.92)
figure.legend(loc="outside upper left", ncols=3, frameon=False)

graph.plot(path.t, path[x], label="x = y")
graph.plot(path.t, path[z], label="z")
graph.vlines(0, -1, 1, "C2", linewidth=2.5, alpha=0.5, label="optimal x at t = 0")
graph.vlines([event.t for event in path.events], -1, 1, "k", ":", label="rank changes")
graph.set(xlabel="t", ylabel="entry of X")
above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
graph.legend(ncols=4, columnspacing=1, fontsize="small", **above)
figure.savefig("cayley.png", dpi=110)

(dot,) = body.plot([], [], [], "o", color="magenta", markersize=10)
cursor = graph.axvline(-3, color="magenta")


def show(s):
    dot.set_data_3d(*path(s)[position][:, None])
    cursor.set_xdata([s, s])


figure.set_layout_engine("none")
FuncAnimation(figure, show, np.linspace(-3, 3, 25)).save("cayley.gif", PillowWriter(fps=6), dpi=70)
