"""How much white noise does entanglement survive? The answer is an edge of feasibility.

A state of two qubits is separable exactly if it is the partial transpose of a state.
`tv.threshold` finds the largest visibility at which it is. Beyond that, the robustness measures the
entanglement: the least weight of another state that, mixed in, makes it separable again.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxpy_tv as tv

ax = plt.subplots(figsize=(7, 4.2), layout="constrained")[1]
for degrees in (45, 20, 8):
    angle = np.radians(degrees)
    pure = np.array([np.cos(angle), 0, 0, 1j * np.sin(angle)])

    visibility = cp.Parameter()
    state = visibility * np.outer(pure, pure.conj()) + (1 - visibility) * np.eye(4) / 4
    other = cp.Variable((4, 4), hermitian=True)
    separable = [other >> 0, cp.partial_transpose(other, (2, 2), 1) == state]
    threshold = tv.threshold(cp.Problem(cp.Minimize(0), separable), visibility, (0, 1)).t
    known = 1 / (1 + 2 * np.sin(2 * angle))
    print(f"θ = {degrees:2}°: entangled above {threshold:.6f}; the closed form is {known:.6f}")

    mixed_in = [other >> 0, cp.partial_transpose(state + other, (2, 2), 1) >> 0]
    robustness = cp.Problem(cp.Minimize(cp.real(cp.trace(other))), mixed_in)
    path = tv.track(robustness, visibility, (0, 1))
    (line,) = ax.plot(path.t, path.value, label=f"θ = {degrees}°: threshold {threshold:.4f}")
    ax.plot(threshold, 0, "o", color=line.get_color())

ax.set(
    xlabel="visibility of cos θ |00⟩ + i sin θ |11⟩ in white noise",
    ylabel="robustness of entanglement",
)
ax.legend(loc="upper left")
ax.figure.savefig("entanglement.png", dpi=110)
