"""Refining a solver's Farkas ray until it is a proof.

Solvers leave a ray inaccurate when none lies inside the cone. That is the usual case for matrix
inequalities: beyond the fastest decay rate, only the slow modes prove that there is no Lyapunov
matrix. The ray is then a double root, which no iteration on it alone finds to rounding. Together
with a complementary vector on its kernel it solves the problem with b = 0 and C = 0, and Newton's
method on that pair does get there.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.conic.effort import WorkCounts
from cvxpy_tv.conic.farkas import proof
from cvxpy_tv.conic.form import Snapshot
from cvxpy_tv.conic.outcome import INFEASIBLE, SolverAnswer, kind

from .boundary import BoundaryNewton

# A ray is refined if its normwise error is at most this.
ROUGH_RAY = 1e-2
# Eigenvalues of a ray below this share of its largest entry are taken to be zero.
KERNEL_SHARE = 1e-4
# The refinement ends when this many steps have not halved the error.
RAY_PATIENCE = 12

# A refinement takes the problem with b = 0 and C = 0, and a rough x and y. It yields better ones.
Refinement: TypeAlias = Callable[[Snapshot, Array, Array], Iterator[tuple[Array, Array]]]


@dataclass(frozen=True)
class Refutation:
    """A solver's claim that there is no solution, which `is_proof` if its ray holds term by term.

    Otherwise there is only the normwise `error` to go by, which depends on the units.
    """

    answer: SolverAnswer
    error: float = np.inf
    is_proof: bool = False


def refutation(
    problem: Snapshot, ray: SolverAnswer, refinement: Refinement, roughest: float = ROUGH_RAY
) -> Refutation:
    """Return a solver's ray as a proof if it can be refined to one, and else as it is."""
    error = normwise_error(problem, ray)
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        for refined in _refinements(problem, ray, refinement) if error <= roughest else [ray]:
            if found := proof(problem, refined):
                return Refutation(found, 0.0, is_proof=True)
    return Refutation(ray, error)


def normwise_error(problem: Snapshot, ray: SolverAnswer) -> float:
    """Return the e for which a ray shows that no solution is within 1/e times the scaled data."""
    assert ray.x is not None and ray.y is not None
    if not (np.isfinite(ray.x).all() and np.isfinite(ray.y).all()):
        return np.inf
    cones = problem.cones
    if kind(ray.status) == INFEASIBLE:
        data, direction = problem.b, ray.y
        violation = cones.shortfall(-problem.adjoint(ray.y)[None], np.zeros((1, cones.count))).max()
    else:
        data, direction = -problem.c, ray.x
        partition, point = cones.whole(ray.y, ray.x)
        outside = partition.shortfall(point[None], np.ones((1, cones.support_size))).max()
        violation = max(largest(problem.apply(ray.x)), outside)
    gain = data @ direction
    return float(max(violation, 0) * (1 + largest(data)) / gain) if gain > 0 else np.inf


def _refinements(
    problem: Snapshot, ray: SolverAnswer, refinement: Refinement
) -> Iterator[SolverAnswer]:
    """Yield the ray, and then the steps of the refinement for as long as they gain."""
    assert ray.x is not None and ray.y is not None
    yield ray
    is_dual = kind(ray.status) == INFEASIBLE
    homogeneous = replace(problem.data, b=0 * problem.data.b, c=0 * problem.data.c)
    homogeneous.c[:, problem.form.layout.padding] = 1
    size = largest(problem.adjoint(ray.y) if is_dual else ray.x) or 1.0
    lowest, idle = np.inf, 0
    for x, y in refinement(replace(problem, data=homogeneous), ray.x / size, ray.y / size):
        ray = replace(ray, y=y) if is_dual else replace(ray, x=x)
        yield ray
        error = normwise_error(problem, ray)
        lowest, idle = (error, 0) if error < lowest / 2 else (lowest, idle + 1)
        if idle == RAY_PATIENCE or not 0 < error < np.inf:
            return


def newton_refinement(
    work: WorkCounts, problem: Snapshot, x: Array, y: Array
) -> Iterator[tuple[Array, Array]]:
    """Refine a ray by Newton's method, together with a complementary vector on its kernel."""
    cones, is_dual = problem.cones, not x.any()
    if not (cones.is_symmetric and problem.form.fits):
        return
    own = -problem.adjoint(y) if is_dual else x
    kernel = cones.mapped(own, lambda values: 1.0 * (values < KERNEL_SHARE)) * cones.signed
    method = BoundaryNewton(problem, kernel - own * cones.signed if is_dual else own - kernel, y)
    while True:
        method.step()
        work.add_factorizations(1, method.effort)
        yield method.x, method.y
