"""AC optimal power flow on a five-bus ring over one day of hourly load samples.

The relaxation replaces vvᴴ, for the voltages v, by W ⪰ 0. Wherever W has rank one, its factor is a
physical operating point, and so the global optimum. The duals are the prices at each bus.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxpy_tv as tv

# A made-up network and load, in per-unit values.
impedance = np.array([0.02 + 0.06j, 0.05 + 0.2j, 0.04 + 0.12j, 0.02 + 0.05j, 0.06 + 0.2j])
incidence = np.eye(5) - np.roll(np.eye(5), 1, axis=0)
admittance = incidence @ np.diag(1 / impedance) @ incidence.T
generators = {"base load, bus 0": 0, "gas, bus 2": 2, "peaker, bus 3": 3}
placement = np.eye(5)[:, list(generators.values())]
price, capacity = np.array([20.0, 35.0, 60.0]), np.array([1.1, 0.6, 0.8])
peak_load = np.array([0.0, 0.6, 0.3, 0.5, 0.7]) * (1 + 0.3j)
hourly = [48, 44, 42, 41, 42, 47, 58, 72, 80, 82, 81, 80, 78]
hourly += [76, 75, 77, 83, 93, 100, 98, 89, 77, 64, 54, 48]

hour = cp.Parameter()
load = tv.interpolate(hour, np.arange(25), np.outer(hourly, peak_load) / 100)
W = cp.Variable((5, 5), hermitian=True, name="W")
p, q = cp.Variable(3, nonneg=True, name="p"), cp.Variable(3, name="q")
injection, voltage = cp.diag(W @ admittance.conj().T), cp.real(cp.diag(W))
balance = injection + load == placement @ (p + 1j * q)
limits = [p <= capacity, cp.abs(q) <= 0.5, voltage >= 0.94**2, voltage <= 1.06**2]
cost = price @ p + 5 * cp.sum_squares(p)
problem = cp.Problem(cp.Minimize(cost), [W >> 0, balance, *limits])

path = tv.track(problem, hour, (0, 24))
print(path)
print(f"\nW has rank one at {np.mean(path.rank == 1):.0%} of the times.")
print(f"The day costs {np.trapezoid(path.value, path.t):.1f}.")
for event in path.events:
    if event.subject is p and event.before[2] != event.after[2]:
        hours, minutes = divmod(round(60 * event.t), 60)
        print(f"The peaker {'stops' if event.after[2] else 'starts'} at {hours}:{minutes:02}.")

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 5.5), layout="constrained")
top.stackplot(path.t, path[p].T, labels=generators, alpha=0.8)
top.plot(range(25), np.multiply(hourly, peak_load.real.sum() / 100), "k.", label="load samples")
top.set_ylabel("power (p.u.)")
bottom.plot(path.t, path.dual(balance).real, label=[f"bus {bus}" for bus in range(5)])
bottom.set(xlabel="hour", ylabel="price of power", xticks=range(0, 25, 3), xlim=(0, 24))
for ax in (top, bottom):
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
figure.savefig("power_flow.png", dpi=110)
