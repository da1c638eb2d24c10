"""The published algorithm in plain NumPy, equation by equation. It does not use cvxpy_tv.

It follows the solution of

    minimise ⟨C, X⟩  with  A(X) = b  and  X ⪰ 0,        where A(X)ᵢ = ⟨Aᵢ, X⟩,

while A, b and C change with t (Bellon, Dressler, Kungurtsev, Mareček and Uschmajew, arXiv
2210.08387). With X = YYᵀ, multipliers λ and Z = C − Σ λᵢ·Aᵢ, an optimum satisfies

    2·Z·Y = 0  and  A(YYᵀ) = b.

Each time step is one Newton step on these equations. The rank of X must stay the same.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np


def newton_step(A, b, C, Y, lam):
    """Return Y + ΔY and λ + Δλ, for the data of the new time."""
    (n, r), m = Y.shape, len(b)
    Z = C - np.tensordot(lam, A, 1)
    pairs = np.triu_indices(r, 1)  # a skew r × r matrix has one number for each pair i < j

    def left_side(unknowns):
        dY, dlam = unknowns[: n * r].reshape(n, r), unknowns[n * r : n * r + m]
        mu = np.zeros((r, r))
        mu[pairs] = unknowns[n * r + m :]
        # (1) The change of 2·Z·Y. The unknown μ is the multiplier of equation (3).
        stationary = 2 * Z @ dY - 2 * np.tensordot(dlam, A, 1) @ Y - Y @ (mu - mu.T)
        # (2) The change of A(YYᵀ).
        feasible = np.tensordot(A, dY @ Y.T + Y @ dY.T)
        # (3) Y·Q gives the same X for every orthogonal Q, so (1) and (2) cannot tell ΔY from
        # ΔY + Y·Ω with a skew Ω. The horizontal space, YᵀΔY = ΔYᵀY, holds none of these rotations.
        horizontal = (Y.T @ dY - dY.T @ Y)[pairs]
        return np.concatenate([stationary.ravel(), feasible, horizontal])

    right_side = np.concatenate(
        [(-2 * Z @ Y).ravel(), b - np.tensordot(A, Y @ Y.T), np.zeros(len(pairs[0]))]
    )
    # The left side is linear, so its values at the unit vectors are the columns of its matrix.
    matrix = np.column_stack([left_side(unit) for unit in np.eye(len(right_side))])
    solution = np.linalg.solve(matrix, right_side)
    return Y + solution[: n * r].reshape(n, r), lam + solution[n * r : n * r + m]


def residual(A, b, C, Y, lam):
    """Return the largest error of Z·Y = 0, of A(X) = b and of the duality gap."""
    X, Z = Y @ Y.T, C - np.tensordot(lam, A, 1)
    AX = np.tensordot(A, X)
    # Each error is relative to a size. These are the sizes that tv.Newton takes for a max-cut.
    row_sizes = 1 + abs(AX) + abs(b)
    dual_size = (abs(lam) + np.minimum(abs(lam).mean() / row_sizes, 1)).max()
    value_size = 1 + abs(np.vdot(C, X)) + 1e-4 * abs(lam) @ abs(b)
    gap = abs(np.vdot(X, Z)) + abs(lam @ (AX - b))
    return max(np.linalg.norm(Z @ Y) / dual_size, (abs(AX - b) / row_sizes).max(), gap / value_size)


def first_point(A, b, C):
    """Solve one SDP by an interior-point method, and factor its solution."""
    X = cp.Variable(C.shape, PSD=True)
    equations = A.reshape(len(b), -1) @ cp.vec(X, order="C") == b
    cp.Problem(cp.Minimize(cp.trace(C @ X)), [equations]).solve(solver=cp.CLARABEL)
    values, vectors = np.linalg.eigh(X.value)
    kept = values > 1e-5 * values[-1]
    Y, lam = vectors[:, kept] * np.sqrt(values[kept]), -equations.dual_value
    for _ in range(3):  # at a fixed time, Newton's method supplies the digits that are missing
        Y, lam = newton_step(A, b, C, Y, lam)
    return Y, lam


def follow(data, t, end, tol, step=0.1, shrink=0.5, grow=1.5):
    """Return Y at the start and after each step, and a record of every step that was tried."""
    Y, lam = first_point(*data(t))
    factors, tried = [Y], []
    while t < end:
        new_t = min(t + step, end)
        candidate = newton_step(*data(new_t), Y, lam)
        error = residual(*data(new_t), *candidate)
        tried.append((t, new_t - t, error, error <= tol))
        if error <= tol:  # accept the step, and try a longer one
            t, step, (Y, lam) = new_t, grow * (new_t - t), candidate
            factors.append(Y)
        else:  # stay, and try a shorter one
            step = shrink * (new_t - t)
    return np.array(factors), np.rec.fromrecords(tried, names="t,length,residual,accepted")


n, tol = 10, 1e-3
W0, W1 = (M + M.T for M in np.triu(np.random.default_rng(0).standard_normal((2, n, n)), 1))


def max_cut(t):
    """Return A, b and C of the max-cut relaxation: diag(X) = 1, with weights that drift."""
    return np.array([np.diag(unit) for unit in np.eye(n)]), np.ones(n), W0 + t * W1


factors, steps = follow(max_cut, 0.0, 1.0, tol)
taken, rejected = steps[steps.accepted], steps[~steps.accepted]
print(f"{len(taken)} steps accepted and {len(rejected)} rejected, at rank {factors.shape[2]}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot([*taken.t, 1.0], factors[:, :, -1])
left.set(xlabel="t", title="The entries of one column of Y")
right.semilogy(taken.t, taken.length, ".-", label="accepted")
right.semilogy(rejected.t, rejected.length, "C3x", label="rejected")
right.set(xlabel="t", ylabel="Δt", title=f"The steps at tol = {tol:g}")
right.legend()
figure.savefig("from_scratch.png", dpi=100)
