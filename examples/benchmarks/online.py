"""The median and the worst tick of three online uses, beside the loop over CVXPY and a solver.

A tick is one call of `solve`, in wall time with all of CVXPY's work. The first is left out on both
sides. Each controller runs in closed loop under disturbances, and the peers replay its states.
"""

import argparse
import time
import warnings

import cvxpy as cp
import measure
import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation


def springs(masses, stiffness=1.0):
    """A chain of masses in discrete time, with a force on every second one."""
    K = stiffness * (2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1))
    one = np.eye(masses)
    return np.block([[one - 0.09 * K, 0.3 * one], [-0.3 * K, one]]), 0.3 * np.eye(2 * masses)[
        :, masses::2
    ]


def lmi_control(masses):
    """Robust MPC for an uncertain stiffness (Kothare et al., Automatica 32, 1996)."""
    n, inputs = springs(masses)[1].shape
    state, bound = cp.Parameter((n, 1)), cp.Variable()
    Q, Y = cp.Variable((n, n), symmetric=True), cp.Variable((inputs, n))
    rows = [cp.bmat([[np.ones((1, 1)), state.T], [state, Q]]) >> 0]
    rows.append(cp.bmat([[4 * np.eye(inputs), Y], [Y.T, Q]]) >> 0)
    for A, B in (springs(masses, 0.9), springs(masses, 1.1)):
        closed, output, zeros = A @ Q + B @ Y, cp.vstack([Q, Y]), np.zeros((n, n + inputs))
        scale = bound * np.eye(n + inputs)
        M = [[Q, closed.T, output.T], [closed, Q, zeros], [output, zeros.T, scale]]
        rows.append(cp.bmat(M) >> 0)
    problem = cp.Problem(cp.Minimize(bound), rows)
    return problem, state, lambda: Y.value @ np.linalg.solve(Q.value, state.value)


def quadratic_mpc(masses, horizon=20):
    A, B = springs(masses)
    state = cp.Parameter((len(A), 1))
    x, u = cp.Variable((len(A), horizon + 1)), cp.Variable((B.shape[1], horizon))
    rows = [x[:, :1] == state, x[:, 1:] == A @ x[:, :-1] + B @ u, cp.abs(u) <= 0.5]
    cost = cp.sum_squares(x) + 0.1 * cp.sum_squares(u)
    return cp.Problem(cp.Minimize(cost), rows), state, lambda: u.value[:, :1]


def timed(problem, **options):
    began = time.perf_counter()
    problem.solve(**options)
    return time.perf_counter() - began, problem.value, problem.status == cp.OPTIMAL


def closed_loop(build, masses, ticks, **options):
    """The ticks, and the states. While a tick has no optimum, the last force is held."""
    (problem, state, control), (A, B) = build(masses), springs(masses)
    rng, found, states, force = np.random.default_rng(0), [], [], np.zeros((B.shape[1], 1))
    state.value = 0.5 * rng.standard_normal(state.shape)
    for _ in range(ticks):
        states.append(state.value)
        found.append(timed(problem, method="tv", **options))
        force = control() if problem.status == cp.OPTIMAL else force
        state.value = A @ state.value + B @ force + 0.05 * rng.standard_normal(state.shape)
    return np.array(found), states


def replayed(build, masses, states, solver):
    problem, state, _ = build(masses)
    with measure.silence():
        return np.array([timed(problem, solver=solver) for state.value in states])


def pose_graph(poses, rng):
    """Noisy relative rotations along a trajectory, with one loop closure for each pose."""
    R, C = Rotation.random(poses, rng).as_matrix(), np.zeros((poses, 3, poses, 3))
    for j in range(1, poses):
        for i in {j - 1, rng.integers(j)}:
            C[i, :, j] = R[i] @ R[j].T @ Rotation.from_rotvec(rng.normal(0, 0.1, 3)).as_matrix()
    return C.reshape(3 * poses, 3 * poses)


def rotation_averaging(sizes, **options):
    """A tick for each number of poses, with fresh noise and the last solution padded."""
    rng, found, last = np.random.default_rng(0), [], None
    graph = pose_graph(max(sizes), rng)
    for n in 3 * np.array(sizes):
        X, C = cp.Variable((n, n), PSD=True), graph[:n, :n] * rng.normal(1, 0.01, (n, n))
        rows = [X[k : k + 3, k : k + 3] == np.eye(3) for k in range(0, n, 3)]
        if last is not None:
            X.value = X.project(block_diag(last, np.eye(n - len(last))))
        found.append(timed(cp.Problem(cp.Maximize(cp.sum(cp.multiply(C, X))), rows), **options))
        last = X.value
    return np.array(found)


def show(use, size, side, ticks, reference=None):
    if reference is not None:
        np.testing.assert_allclose(ticks[:, 1], reference[:, 1], rtol=1e-4)
    median, worst = 1e3 * np.quantile(ticks[1:, 0], (0.5, 1))
    optimal = f"{ticks[1:, 2].sum():.0f} of {len(ticks) - 1}"
    print(f"| {use} | {size} | {side} | {median:.3g} | {worst:.3g} | {optimal} |", flush=True)


def main(quick):
    print(measure.machine())
    print("| use | size | solve | median (ms) | worst (ms) | optimal |")
    ticks, poses, added = (3, 3, 2) if quick else (201, 100, 10)
    for build, masses in ((lmi_control, 1 if quick else 4), (quadratic_mpc, 1 if quick else 6)):
        label = build.__name__, f"{2 * masses} states"
        ours, states = closed_loop(build, masses, ticks)
        show(*label, 'method="tv"', ours)
        deadline = round(2 * np.median(ours[:, 0]), 3)
        limited, _ = closed_loop(build, masses, ticks, deadline=deadline)
        show(*label, f"deadline={deadline}", limited)
        for solver in {cp.CLARABEL, cp.SDPA} & set(cp.installed_solvers()):
            if solver == cp.CLARABEL or build is lmi_control:
                show(*label, solver, replayed(build, masses, states, solver), ours)
    growing, size = range(poses, poses + added + 1), f"{poses} poses"
    show("fixed graph", size, 'method="tv"', rotation_averaging([poses] * (added + 1), method="tv"))
    show("growing graph", size, 'method="tv"', ours := rotation_averaging(growing, method="tv"))
    cold = rotation_averaging(growing, method="tv", warm_start=False)
    show("growing graph", size, "warm_start=False", cold, ours)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes")
    warnings.simplefilter("ignore")
    main(**vars(parser.parse_args()))
