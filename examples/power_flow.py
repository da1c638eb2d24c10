"""AC optimal power flow on a generated network of 200 buses, over one day of load samples.

The relaxation replaces vvᴴ, for the voltages v, by W ⪰ 0. Wherever W has rank one, its factor is a
physical operating point, and so the global optimum. The duals are the prices at each bus. The model
is the plain one: the package finds that it touches W only along the lines.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

import cvxpy_tv as tv

BUSES, PLANTS = 200, 9
rng = np.random.default_rng(0)

# A made-up network in per-unit values: the shortest tree, and some lines of the next shortest.
places = rng.random((BUSES, 2))
distance = cdist(places, places)
tree = minimum_spanning_tree(distance).toarray()
loops = minimum_spanning_tree(distance * (tree + tree.T == 0)).toarray()
start, end = np.nonzero(tree + loops * (rng.random(loops.shape) < 0.4))
identity = sp.eye_array(BUSES, format="csr")
incidence = identity[start] - identity[end]
impedance = (0.02 + distance[start, end]) * (0.04 + 0.12j)
admittance = incidence.T @ sp.diags_array(1 / impedance) @ incidence
placement = identity[:PLANTS].T
price, capacity = np.linspace(20, 60, PLANTS), np.full(PLANTS, 1.0)
peak_load = rng.uniform(0.01, 0.06, BUSES) * (1 + 0.3j)
percent = [48, 42, 42, 58, 80, 81, 78, 75, 83, 100, 89, 64, 48]

hour = cp.Parameter()
load = tv.interpolate(hour, np.arange(0, 25, 2), np.divide(percent, 100)) * peak_load
W = cp.Variable((BUSES, BUSES), hermitian=True, name="W")
p, q = cp.Variable(PLANTS, nonneg=True, name="p"), cp.Variable(PLANTS, name="q")
injection, voltage = cp.diag(W @ admittance.conj().T), cp.real(cp.diag(W))
balance = injection + load == placement @ (p + 1j * q)
limits = [p <= capacity, voltage >= 0.9**2, voltage <= 1.06**2]
cost = price @ p + 5 * cp.sum_squares(p)
problem = cp.Problem(cp.Minimize(cost), [W >> 0, balance, *limits])

path = tv.track(problem, hour, (0, 24))
print(path)
print(f"\nW has rank one at {np.mean(path.rank == 1):.0%} of the times.")
print(f"The day costs {np.trapezoid(path.value, path.t):.1f}.")
for event in path.events:
    if event.subject is p:
        hours, minutes = divmod(round(60 * event.t), 60)
        for plant in np.flatnonzero(event.before != event.after):
            action = "stops" if event.after[plant] else "starts"
            print(f"Plant {plant} {action} at {hours}:{minutes:02}.")

figure, axes = plt.subplot_mosaic("MP;MC", figsize=(10, 4.8), layout="constrained")
axes["M"].plot(*places[[start, end]].transpose(2, 0, 1), color="0.7", linewidth=0.8, zorder=0)
buses = axes["M"].scatter(*places.T, c=abs(path(18).factor(W)[:, 0]), s=18)
axes["M"].scatter(*places[:PLANTS].T, s=110, facecolors="none", edgecolors="k")
axes["M"].set(title="voltages at 18:00; plants are circled", xticks=[], yticks=[])
figure.colorbar(buses, location="left")
axes["P"].stackplot(path.t, path[p].T, alpha=0.8)
axes["P"].set(ylabel="power by plant (p.u.)", xticks=[], xlim=(0, 24))
prices = path.dual(balance).real
axes["C"].fill_between(path.t, prices.min(axis=1), prices.max(axis=1), alpha=0.6)
axes["C"].set(xlabel="hour", ylabel="range of prices", xticks=range(0, 25, 3), xlim=(0, 24))
figure.savefig("power_flow.png", dpi=110)
