"""An LQR gain schedule for a pendulum on a cart, along the pendulum's length.

The largest P that satisfies the Riccati inequality solves the Riccati equation, and K = BᵀP is the
optimal gain. A gain that was designed for one length loses stability at others.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov

import cvxpy_tv as tv

GRAVITY, NOMINAL = 9.81, 0.5

# The state is (position, speed, angle, angular speed), and the input is the cart's acceleration.
length = cp.Parameter(pos=True)
last = np.eye(4)[:, [3]]
A = np.diag([1.0, 0, 1], 1) + GRAVITY / length * (last @ np.eye(4)[[2]])
B = np.eye(4)[:, [1]] - last / length
Q = np.diag([1.0, 1, 10, 1])

P = cp.Variable((4, 4), symmetric=True)
riccati = cp.bmat([[A.T @ P + P @ A + Q, P @ B], [B.T @ P, np.eye(1)]]) >> 0
problem = cp.Problem(cp.Maximize(cp.trace(P)), [riccati])

path = tv.track(problem, length, (0.2, 2.5))
gains, frozen = path[B.T @ P][:, 0], path(NOMINAL)[B.T @ P]
print(path)

nominal = path(NOMINAL)
expected = solve_continuous_are(nominal[A], nominal[B], Q, np.eye(1))
print(
    f"\nP differs from the Riccati equation's solution by {abs(nominal[P] - expected).max():.1e}."
)
print(f"At {NOMINAL} m the optimal cost grows by {nominal.derivative():.1f} per metre.")


def cost(closed_loop):
    """The cost of the frozen gain, summed over unit initial states."""
    if np.linalg.eigvals(closed_loop).real.max() >= 0:
        return np.nan
    return np.trace(solve_continuous_lyapunov(closed_loop.T, -Q - frozen.T @ frozen))


costs = np.array([cost(loop) for loop in path[A - B @ frozen]])
unstable = path.t[np.isnan(costs)].min()
print(f"The gain for {NOMINAL} m is unstable from about {unstable:.2f} m on.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(path.t, -gains, label=["position", "speed", "angle", "angular speed"])
left.set(xlabel="length (m)", ylabel="scheduled gain −K")
right.semilogy(path.t, path.value, label="scheduled gain")
right.semilogy(path.t, costs, "--", label=f"gain frozen at {NOMINAL} m")
right.axvspan(unstable, path.t[-1], color="0.9", label="frozen gain unstable")
right.set(xlabel="length (m)", ylabel="LQR cost", xlim=path.t[[0, -1]])
for ax in (left, right):
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
figure.savefig("gain_schedule.png", dpi=110)
