"""The check of a Farkas ray, which proves that a problem is infeasible or unbounded.

For infeasibility the ray is y, with bᵀy > 0 and −A*(y) in the dual cone. For unboundedness it is x
in the cone, with ⟨C, x⟩ < 0 and A(x) = 0. Each condition is measured against its own terms, with no
floor, so a ray that passes is a proof whatever the units.
"""

from dataclasses import replace

import numpy as np

from .arrays import Array, largest
from .certificate import ROUNDING
from .form import Snapshot
from .outcome import INFEASIBLE, SolverAnswer, kind

# A ray proves its claim if it holds to this share of its terms, and gains that many times more.
PROVING_RAY, LEAST_GAIN = 1e-13, 1e3
# A solver leaves small numbers where the ray has zeros. These shares of the largest are tried.
STRAY_SHARES = (0.0, 1e-12, 1e-9, 1e-6, 1e-3)
# This stands for the size of a sum without terms, in which nothing but zero passes.
NO_TERMS = 1e-100


def proof(problem: Snapshot, ray: SolverAnswer) -> SolverAnswer | None:
    """Return the ray, with its stray entries set to zero if need be; None if it proves nothing."""
    assert ray.x is not None and ray.y is not None
    if not (np.isfinite(ray.x).all() and np.isfinite(ray.y).all()):
        return None
    for share in STRAY_SHARES:
        cleaned = _without_strays(problem, ray, share)
        error = max(violation(problem, cleaned), ROUNDING)
        if error <= PROVING_RAY and relative_gain(problem, cleaned) > LEAST_GAIN * error:
            return cleaned
    return None


def _without_strays(problem: Snapshot, ray: SolverAnswer, share: float) -> SolverAnswer:
    assert ray.x is not None and ray.y is not None
    if kind(ray.status) == INFEASIBLE:
        y = ray.y / largest(ray.y)
        return replace(ray, y=np.where(np.abs(y) > share, y, 0.0))
    cones, sizes = problem.cones, _entry_sizes(problem, ray.x)
    divisors = cones.entry_sizes(np.where(sizes > share * sizes.max(), sizes.max(), np.inf))
    return replace(ray, x=cones.divided(ray.x[None], divisors)[0])


def _entry_sizes(problem: Snapshot, x: Array) -> Array:
    supported = problem.form.layout.rotated(x[None, problem.cones.support])
    return problem.cones.entry_sizes(np.abs(supported))


def relative_gain(problem: Snapshot, ray: SolverAnswer) -> float:
    """Return bᵀy, or −⟨C, x⟩, relative to its terms."""
    data, direction = (problem.b, ray.y) if kind(ray.status) == INFEASIBLE else (-problem.c, ray.x)
    assert direction is not None
    return float(data @ direction / (np.abs(data) @ np.abs(direction) + NO_TERMS))


def violation(problem: Snapshot, ray: SolverAnswer, of_terms: bool = False) -> float:
    """Return the largest error of a ray in its cone and its equations, relative to their terms.

    With `of_terms`, an entry of A counts with the size of its terms in θ, which bound its rounding.
    """
    assert ray.x is not None and ray.y is not None
    cones, A = problem.cones, problem.form.magnitudes(problem.data.theta, of_terms)
    if kind(ray.status) == INFEASIBLE:
        terms, z = A.adjoint(np.abs(ray.y)[None]), -(problem.At @ ray.y)
        z[np.abs(z) <= ROUNDING * terms[0]] = 0.0
        gauge = cones.gauge(terms + NO_TERMS, dual=True, strict=True)
        normalized = cones.divided(cones.embedded(z[None]), gauge)
        return float(cones.shortfall(normalized, np.zeros((1, cones.count))).max())
    sizes, (partition, point) = _entry_sizes(problem, ray.x), cones.whole(ray.y, ray.x)
    outside = partition.shortfall(point[None], cones.gauge(sizes + NO_TERMS, strict=True)).max()
    return max(largest(problem.apply(ray.x) / (A.image(sizes) + NO_TERMS)), float(outside))
