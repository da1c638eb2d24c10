"""The gradient of a linear function of the solution in a matrix Parameter, beside diffcp's.

Each side solves first, and only the gradient is timed: `tv.last_point(problem).gradient` against
CVXPY's `problem.backward()`. Times are medians over new values of the Parameter. The error is that
of the derivative along a random direction, relative to differences of solves at `tol=1e-12`.
Needs the bench extra.
"""

import argparse
import time
import warnings

import cvxpy as cp
import measure
import numpy as np

import cvxpy_tv as tv

STEP = 1e-5


def symmetric(rng, n):
    M = rng.standard_normal((n, n))
    return (M + M.T) / 2


def max_cut(n, rng):
    C, X = cp.Parameter((n, n), value=symmetric(rng, n)), cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(C, X))), [cp.diag(X) == 1]), C, X


def nearest_correlation(n, rng):
    C = cp.Parameter((n, n), value=np.eye(n) + 0.4 * symmetric(rng, n))
    X = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cp.diag(X) == 1]), C, X


def lmi_controller(n, rng):
    """The state covariance X under the H₂-optimal feedback Y·X⁻¹, for the dynamics A."""
    A, B = cp.Parameter((n, n), value=rng.standard_normal((n, n)) / n**0.5), np.eye(n)[:, ::2]
    X, Y = cp.Variable((n, n), symmetric=True), cp.Variable(B.T.shape)
    U, closed = cp.Variable((B.shape[1],) * 2, symmetric=True), A @ X + B @ Y
    rows = [cp.bmat([[X - np.eye(n), closed], [closed.T, X]]) >> 0]
    rows.append(cp.bmat([[U, Y], [Y.T, X]]) >> 0)
    return cp.Problem(cp.Minimize(cp.trace(X) + cp.trace(U)), rows), A, X


def ours(problem, P, X, weights):
    problem.solve(method="tv")
    began = time.perf_counter()
    gradient = tv.last_point(problem).gradient({X: weights})[P]
    return time.perf_counter() - began, gradient


def diffcp(problem, P, X, weights):
    problem.solve(requires_grad=True, eps_abs=1e-9, eps_rel=1e-9)
    for variable in problem.variables():
        variable.gradient = weights if variable is X else np.zeros(variable.shape)
    began = time.perf_counter()
    problem.backward()
    return time.perf_counter() - began, P.gradient


def by_differences(problem, P, X, weights, direction):
    value, ends = P.value, []
    for step in STEP * np.array([-2, -1, 1, 2]):
        P.value = value + step * direction
        problem.solve(method="tv", tol=1e-12)
        ends.append(np.vdot(weights, X.value))
    P.value = value
    return np.dot([1, -8, 8, -1], ends) / (12 * STEP)


def row(build, n, repeats):
    rng = np.random.default_rng(0)
    problem, P, X = build(n, rng)
    found = []
    for _ in range(repeats):
        P.value = P.value + 0.01 * symmetric(rng, n)
        weights, direction = symmetric(rng, n), symmetric(rng, n)
        sides = [side(problem, P, X, weights) for side in (ours, diffcp)]
        exact = by_differences(problem, P, X, weights, direction)
        found.append([(seconds, abs(np.vdot(g, direction) / exact - 1)) for seconds, g in sides])
    (mine, my_error), (theirs, their_error) = np.median(found, axis=0)
    return (
        f"| {build.__name__} | {n} | {1e3 * mine:.3g} | {my_error:.0e} | {1e3 * theirs:.3g} | "
        f"{their_error:.0e} | {theirs / mine:.2g} |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes")
    quick = parser.parse_args().quick
    warnings.simplefilter("ignore")
    print(measure.machine())
    print("| model | order | cvxpy_tv (ms) | error | diffcp (ms) | error | speed-up |")
    for build, n in ((max_cut, 60), (nearest_correlation, 60), (lmi_controller, 16)):
        print(row(build, 4 if quick else n, 1 if quick else 7), flush=True)
