"""The exponential cone: the closure of {(u, v, w): v > 0, v·exp(u / v) ≤ w}.

Its rays are (ρ, 1, exp ρ) and (−1, ρ − 1, exp −ρ). On its two edges v is zero and u is free to
move; w is either positive or zero.
"""

from typing import Self

import numpy as np

from cvxpy_tv.conic.arrays import Array, bisected
from cvxpy_tv.conic.cones.base import NOISE

from . import perspective
from .barrier import Barrier
from .geometry import shortest, unit
from .triples import LARGEST_ANGLE, TripleBarrier, Triples

GENERATOR = np.array([[0.0, 1.0, 0.0], [0.0, 0.0, 0.0], [0.0, 0.0, 1.0]])


class Exponential(Triples):
    """A group of `count` exponential cones."""

    name = "exp"
    signs = np.array([-1.0, 1.0, 1.0])
    inward = np.array([-1.0, 0.0, 1.0])

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self.centre = np.broadcast_to(perspective.centre(1), (count, 3))
        self.mirror = perspective.mirror(1, count)
        self.generator = np.broadcast_to(GENERATOR, (count, 3, 3))

    def take(self, chosen: Array) -> Self:
        return type(self)(len(chosen))

    def contains(self, X: Array) -> Array:
        u, v, w = entries(X)
        return (v > 0) & (v * np.log(w / v) > u)

    def depth(self, X: Array) -> Array:
        u, v, w = entries(X)
        with np.errstate(all="ignore"):
            positive = np.where(v > 0, v, np.nan)
            along_u = positive * np.log(w / positive) - u
            along_w = w - positive * np.exp(u / positive)
        to_edge = np.maximum(np.maximum(u, np.abs(v)), -w)
        return shortest(np.where(along_u >= 0, to_edge, -to_edge), along_u, along_w)

    def edges(self, V: Array) -> Array:
        u, v, w = entries(V)
        is_edge = (u < NOISE / 2) & (v < NOISE / 2)
        return np.stack((is_edge, np.zeros_like(is_edge), is_edge & (w > -NOISE / 2)), axis=-1)

    def angles(self, X: Array, Z: Array) -> Array:
        (u, v, w), (p, q, slope) = entries(X), entries(Z)
        return np.array([u / v, np.log(w / v), 1 - q / p, np.log(-p / slope)])

    def rays_at(self, angles: Array, V: Array) -> tuple[Array, Array]:
        falling, rising = np.exp(-angles.clip(0)), np.exp(angles.clip(max=0))
        P = np.stack((angles * falling, falling, rising), axis=-1)
        Q = np.stack((-rising, (angles - 1) * rising, falling), axis=-1)
        return unit(P), unit(Q)

    def nearest_on_boundary(self, V: Array) -> Array:
        """Find the angle at which V = s·P − r·Q, within the range where s and r are positive.

        The equation and its bracket are those of Friberg (Optim. Methods Softw. 38, 2023).
        """
        u, v, w = entries(V)

        def excess(stretched: Array) -> Array:
            angle = np.sinh(stretched)
            falling, rising = np.exp(-angle.clip(0)), np.exp(angle.clip(max=0))
            of_x, of_z = ((angle - 1) * u + v) * rising**2, (u - angle * v) * falling**2
            return of_x - of_z - w * (angle**2 - angle + 1) * rising * falling

        bracket = np.where(u > 0, 1 - v / u, -np.inf), np.where(v > 0, u / v, np.inf)
        ends = np.arcsinh(np.clip(bracket, -LARGEST_ANGLE, LARGEST_ANGLE))
        P = self.rays_at(np.sinh(bisected(excess, *ends)), V)[0]
        return np.vecdot(V, P).clip(0)[:, None] * P

    def barrier(self, Z: Array) -> Barrier:
        p, q, slope = entries(Z)
        level, zero = np.log(slope / -p), np.zeros_like(p)
        h = q - p - p * level
        normal, bend = np.array([-level, zero + 1, -p / slope]) / h, np.sqrt(-p / h)
        of_p, of_slope = np.array([1 / p, zero, zero]), np.array([zero, zero, 1 / slope])
        roots = np.array([normal, bend * (of_slope - of_p), of_p, of_slope])
        return TripleBarrier((normal + of_p + of_slope).T, roots.swapaxes(1, 2))

    def conjugate(self, X: Array) -> Array:
        u, v, w = entries(X)
        p, q, factor = perspective.conjugate(u, v, np.log(w / v), 1)
        return np.stack((p, q, factor / w), axis=-1)


def entries(X: Array) -> tuple[Array, Array, Array]:
    return X[..., 0], X[..., 1], X[..., 2]
