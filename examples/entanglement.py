"""How much white noise does entanglement survive? The threshold is a rank event.

The robustness of a two-qubit state is the least weight of another state that, mixed in, makes its
partial transpose positive, and so makes it separable. It is zero until the state is entangled;
there the rank of the admixture rises from zero, and the tracker locates that.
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
    admixture = cp.Variable((4, 4), hermitian=True)
    separable = cp.partial_transpose(state + admixture, (2, 2), 1) >> 0
    robustness = cp.real(cp.trace(admixture))
    problem = cp.Problem(cp.Minimize(robustness), [admixture >> 0, separable])

    path = tv.track(problem, visibility, (0, 1))
    threshold = next(event.t for event in path.events if event.subject is admixture)
    known = 1 / (1 + 2 * np.sin(2 * angle))
    print(f"θ = {degrees:2}°: entangled above {threshold:.7f}; the closed form is {known:.7f}")

    (line,) = ax.plot(path.t, path.value, label=f"θ = {degrees}°: threshold {threshold:.4f}")
    ax.plot(threshold, 0, "o", color=line.get_color())

ax.set(
    xlabel="visibility of cos θ |00⟩ + i sin θ |11⟩ in white noise",
    ylabel="robustness of entanglement",
)
ax.legend(loc="upper left")
ax.figure.savefig("entanglement.png", dpi=110)
