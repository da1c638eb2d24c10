"""Stressing a correlation matrix: how much of a crisis scenario survives its repair?

A risk manager raises the correlations between two sectors by t, and leaves all others as measured.
Soon that is no correlation matrix any more. The nearest one that is takes back a part of the
stress, and moves other correlations. Weights tell it to respect the scenario most.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxpy_tv as tv

n, rng = 100, np.random.default_rng(0)
sector = np.arange(n) * 5 // n
returns = 0.6 * rng.standard_normal(500) + 0.8 * rng.standard_normal((5, 500))[sector]
measured = np.corrcoef(returns + rng.standard_normal((n, 500)))
is_stressed = np.add.outer(sector, sector) == 1  # the pairs between sectors 0 and 1

t = cp.Parameter(name="stress")
X = cp.Variable((n, n), PSD=True, name="X")
misfit = cp.multiply(1 + 2 * is_stressed, X - measured - t * is_stressed)
problem = cp.Problem(cp.Minimize(cp.sum_squares(misfit)), [cp.diag(X) == 1])

path = tv.track(problem, t, (0, 0.7), t_eval=np.linspace(0, 0.7, 36))
repaired = path[X]
shift = (repaired - measured)[:, is_stressed].mean(axis=1)
lowest = np.linalg.eigvalsh(measured + path.t[:, None, None] * is_stressed)[:, 0]
print(f"The scenario needs repair from a stress of {path.t[lowest < 0][0]:.2f} on.")
print(f"Of a stress of {path.t[-1]:.2f}, the repair leaves {shift[-1]:.2f}.")

figure, (curve, picture) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
curve.plot(path.t, path.t, "k--", linewidth=1, label="scenario")
curve.plot(path.t, shift, label="after repair")
curve.set(xlabel="stress", ylabel="mean rise between the two sectors")
curve.legend(frameon=False)
image = picture.imshow(repaired[-1] - measured, cmap="RdBu_r", vmin=-0.7, vmax=0.7)
picture.set(title="change at the largest stress", xlabel="asset", ylabel="asset")
figure.colorbar(image)
figure.savefig("stressed_correlation.png", dpi=110)
