"""Refinement of Farkas rays, which solvers leave inaccurate when no ray lies inside the cone.

That is the usual case for matrix inequalities: beyond the fastest decay rate, only the slow modes
prove that there is no Lyapunov matrix. The ray is then a double root, at which interior-point
methods stall. The Gauss–Newton method still gains a factor of about four a step.
"""

from dataclasses import replace

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.conic.certificate import ray_error
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.outcome import INFEASIBLE, SolverAnswer, kind

# These steps can gain ten digits. The first few may lose some, so all are tried.
RAY_STEPS = 30
# Each step is damped by this multiple of the ray's relative violation (Levenberg–Marquardt).
RAY_DAMPING = 1e-3
# Eigenvalues up to this multiple of the violation are taken to be zero at the true ray.
KERNEL_WIDTH = 100.0


def refined_ray(problem: Snapshot, ray: SolverAnswer, wanted: float) -> tuple[SolverAnswer, float]:
    """Improve a ray until its error is at most `wanted`; return the best one and its error."""
    best, lowest = ray, ray_error(problem, ray)
    for _ in range(RAY_STEPS):
        if lowest <= wanted:
            break
        x, y = ray.x, ray.y
        assert x is not None and y is not None
        try:
            if kind(ray.status) == INFEASIBLE:
                ray = replace(ray, y=_dual_step(problem, y))
            else:
                ray = replace(ray, x=_primal_step(problem, x))
        except np.linalg.LinAlgError:
            break
        if (error := ray_error(problem, ray)) < lowest:
            best, lowest = ray, error
    return best, lowest


def _dual_step(problem: Snapshot, y: Array) -> Array:
    """Cancel the part of z = −A*(y) whose eigenvalues are negative or nearly zero."""
    cones = problem.cones
    y = y / largest(problem.adjoint(y))
    minus_z = problem.adjoint(y)
    violation = max(cones.shortfall(-minus_z[None], np.zeros((1, cones.count))).max(), 0)
    partition, point = cones.split(y, minus_z + KERNEL_WIDTH * violation * cones.identity())
    kernel = partition.unit(point)
    excess = problem.apply(cones.triple(kernel, minus_z, kernel))
    return y - _damped_solve(problem, kernel, kernel, violation, excess)


def _primal_step(problem: Snapshot, x: Array) -> Array:
    """Cancel A(x) for a ray x of unit size."""
    x = x / largest(x)
    return congruent(problem, x, problem.apply(x))


def congruent(problem: Snapshot, x: Array, excess: Array) -> Array:
    """Lower A(x) by the excess through a congruence of x, which keeps it in the cone."""
    cones, free = problem.cones, slice(problem.cones.free)
    identity, weight = cones.identity(), x.copy()
    identity[free] = weight[free] = 1
    w = -problem.adjoint(_damped_solve(problem, weight, identity, largest(excess), excess))
    moved = cones.triple(identity + w / 2, x, identity + w / 2)
    moved[free] = x[free] + w[free]
    return moved


def _damped_solve(problem: Snapshot, x: Array, w: Array, violation: float, rhs: Array) -> Array:
    M = problem.schur(x, w, problem.form.assembly())
    M.add_diagonal(RAY_DAMPING * violation)
    return M.interior(np.zeros((M.m, 0))).solve(rhs)
