"""Models with closed forms, or with a proof of optimality that is easy to check."""

import cvxpy as cp
import numpy as np

from .menagerie import symmetric
from .zoo import Model


def parts(model):
    """The first variable and the first constraint."""
    return model.problem.variables()[0], model.problem.constraints[0]


def maxcut_weights(n, seed):
    rng = np.random.default_rng(seed)
    return abs(symmetric(rng, n)), abs(symmetric(rng, n))


def maxcut(n, seed=0, lmi=False):
    (W0, W1), t = maxcut_weights(n, seed), cp.Parameter()
    if lmi:
        y = cp.Variable(n)
        return Model(cp.Problem(cp.Maximize(cp.sum(y)), [W0 + t * W1 >> cp.diag(y)]), t, (0.0, 1.0))
    X = cp.Variable((n, n), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace((W0 + t * W1) @ X)), [cp.diag(X) == 1])
    return Model(problem, t, (0.0, 1.0))


def cayley(span=(-3.0, 3.0)):
    """Rank 1, 2, 1 with changes at t = -2 and 2; at t = 0 a whole segment is optimal."""
    t, X = cp.Parameter(), cp.Variable((3, 3), PSD=True, name="X")
    problem = cp.Problem(cp.Minimize(t * X[0, 1] + t * X[0, 2] + X[1, 2]), [cp.diag(X) == 1])
    return Model(problem, t, span, lambda s: -1 - s**2 / 2 if abs(s) < 2 else 1 - 2 * abs(s))


def lowest_eigenvalue(matrix, n, span=(0.0, 1.0), t=None):
    """min ⟨C(t), X⟩ over the density matrices; `matrix` takes t, as a number or a Parameter."""
    t, X = cp.Parameter() if t is None else t, cp.Variable((n, n), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace(matrix(t) @ X)), [cp.trace(X) == 1])
    return Model(problem, t, span, lambda s: np.linalg.eigvalsh(matrix(s))[0])


def cost_moves():
    C0, C1 = (symmetric(np.random.default_rng(seed), 4) for seed in (1, 2))
    return lowest_eigenvalue(lambda t: C0 + t * C1, 4)


def right_side_moves():
    """X = [1 t; t t²]."""
    t, X = cp.Parameter(), cp.Variable((2, 2), symmetric=True)
    problem = cp.Problem(cp.Minimize(X[1, 1] + 3), [X >> 0, X[0, 0] == 1, X[0, 1] == t])
    return Model(problem, t, (0.2, 1.2), lambda s: s**2 + 3)


def operator_moves():
    """A generalised eigenvalue."""
    C, t = symmetric(np.random.default_rng(3), 4), cp.Parameter()
    X, slope = cp.Variable((4, 4), PSD=True), np.arange(4.0)
    problem = cp.Problem(cp.Maximize(cp.trace(C @ X)), [cp.diag(X) @ (1 + t * slope) == 1])

    def exact(s):
        root = (1 + s * slope) ** -0.5
        return np.linalg.eigvalsh(root[:, None] * C * root)[-1]

    return Model(problem, t, (0.0, 1.0), exact)


def disc(span=(-2.0, 2.0)):
    """Feasible for |t| ≤ 1, with a square-root singularity at both ends."""
    t, X = cp.Parameter(), cp.Variable((3, 3), PSD=True)
    constraints = [cp.diag(X) == 1, X[0, 1] == t, X[0, 2] == 0]
    problem = cp.Problem(cp.Maximize(X[1, 2]), constraints)
    return Model(problem, t, span, lambda s: np.sqrt(1 - s**2) if abs(s) <= 1 else -np.inf)
