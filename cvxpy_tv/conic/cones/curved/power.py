"""The power cone {(x₁, x₂, x₃): x₁^α·x₂^β ≥ |x₃|}, with α + β = 1.

Its dual cone has φ = (z₁ / α)^α·(z₂ / β)^β ≥ |z₃|, and the barrier
−log(φ² − z₃²) − β·log z₁ − α·log z₂. With σ the sign of x₃, the rays are

    (exp βρ, exp −αρ, σ)     and     (α·exp −βρ, β·exp αρ, −σ).

On its two edges x₃ and z₃ vanish, and one of x₁ and x₂ is positive.
"""

from typing import Self

import numpy as np

from cvxpy_tv.conic.arrays import Array, bisected
from cvxpy_tv.conic.cones.base import NOISE

from .barrier import Barrier
from .exponential import entries
from .geometry import shortest, unit
from .triples import TripleBarrier, Triples

# Newton's method for the conjugate point has converged to rounding after this many steps.
CONJUGATE_STEPS = 6
# Where x₃ is below the mean by this logarithm, it is zero to rounding.
LARGEST_ROOM = 100.0


class Power(Triples):
    """A group of power cones, with the exponents `alpha`."""

    name = "power"
    homogenizing = slice(2)
    signs = inward = np.array([1.0, 1.0, 0.0])

    def __init__(self, alpha: Array) -> None:
        super().__init__(len(alpha))
        self.alpha, self.beta = alpha, 1 - alpha
        self.fingerprint = alpha.tobytes()
        self.centre = np.stack((np.sqrt(1 + alpha), np.sqrt(2 - alpha), 0 * alpha), axis=-1)
        self.mirror = np.eye(2) / np.stack((alpha, self.beta), axis=-1)[:, None]
        self.generator = np.eye(3) * np.stack((self.beta, -alpha, 0 * alpha), axis=-1)[:, None]

    def take(self, chosen: Array) -> Self:
        return type(self)(self.alpha[chosen])

    def _mean(self, first: Array, second: Array) -> Array:
        return np.exp(self.alpha * np.log(first) + self.beta * np.log(second))

    def contains(self, X: Array) -> Array:
        first, second, third = entries(X)
        return self._mean(first, second) > np.abs(third)

    def depth(self, X: Array) -> Array:
        first, second, third = entries(X)
        negative = np.minimum(np.minimum(first, second), 0)
        first, second, third = first.clip(0), second.clip(0), np.abs(third)
        with np.errstate(all="ignore"):
            one, two, three = np.log(first), np.log(second), np.log(third)
            along_first = first - np.exp((three - self.beta * two) / self.alpha)
            along_second = second - np.exp((three - self.alpha * one) / self.beta)
            along_third = np.exp(self.alpha * one + self.beta * two) - third
        return shortest(along_third, along_first, along_second) + negative

    def edges(self, V: Array) -> Array:
        first, second, third = entries(V)
        is_edge = np.abs(third) < NOISE / 2
        is_first = first > second
        # Of x₃ and z₃, the one that leaves zero faster is free to move.
        is_third = np.where(is_first, self.alpha, self.beta) >= 0.5
        return np.stack((is_first, ~is_first, is_third), axis=-1) & is_edge[..., None]

    def angles(self, X: Array, Z: Array) -> Array:
        alpha, beta = self.alpha, self.beta
        x1, x2, x3 = entries(np.log(np.abs(X)))
        z1, z2, z3 = entries(np.log(np.abs(self.mirrored(Z))))
        return np.array([(x1 - x3) / beta, (x3 - x2) / alpha, (z3 - z1) / beta, (z2 - z3) / alpha])

    def rays_at(self, angles: Array, V: Array) -> tuple[Array, Array]:
        alpha, beta, side = self.alpha, self.beta, np.copysign(1.0, V[..., 2])
        logs = np.stack((beta * angles, -alpha * angles, 0 * angles), axis=-1)
        of_x = np.maximum(logs[..., 0], logs[..., 1])[..., None]
        of_z = np.minimum(logs[..., 0], logs[..., 1])[..., None]
        P = np.exp(logs - of_x) * np.stack((1 + 0 * side, 1 + 0 * side, side), axis=-1)
        return unit(P), unit(np.exp(of_z - logs) * np.stack((alpha, beta, -side), axis=-1))

    def nearest_on_boundary(self, V: Array) -> Array:
        """Find |x₃|, which gives the other entries (Hien, Math. Methods Oper. Res. 82, 2015)."""
        size, exponents = np.abs(V[:, 2]), np.array([self.alpha, self.beta])

        def sides(third: Array) -> Array:
            product = exponents * third * (size - third)
            larger = (np.abs(V.T[:2]) + np.sqrt(V.T[:2] ** 2 + 4 * product)) / 2
            return np.where(V.T[:2] >= 0, larger, product / larger)

        third = bisected(lambda third: third - self._mean(*sides(third)), 0 * size, size)
        first, second = sides(third)
        return np.stack((first, second, np.copysign(third, V[:, 2])), axis=-1)

    def barrier(self, Z: Array) -> Barrier:
        alpha, beta, (first, second, third) = self.alpha, self.beta, entries(Z)
        mean, zero = self._mean(first / alpha, second / beta), np.zeros_like(alpha)
        of_first, of_second = np.array([1 / first, zero, zero]), np.array([zero, 1 / second, zero])
        slope, up = mean * (alpha * of_first + beta * of_second), np.array([zero, zero, zero + 1])
        above, below = (slope - up) / (mean - third), (slope + up) / (mean + third)
        bend = np.sqrt(alpha * beta * mean * (1 / (mean - third) + 1 / (mean + third)))
        turn = bend * (of_first - of_second)
        roots = np.array([above, below, turn, np.sqrt(beta) * of_first, np.sqrt(alpha) * of_second])
        gradient = above + below + beta * of_first + alpha * of_second
        return TripleBarrier(gradient.T, roots.swapaxes(1, 2))

    def conjugate(self, X: Array) -> Array:
        """Solve for y = −x₃·z₃, of which the conjugate's z₁ and z₂ are affine functions."""
        alpha, beta, (first, second, third) = self.alpha, self.beta, entries(X)
        with np.errstate(divide="ignore"):
            room = 2 * np.log(self._mean(first, second) / np.abs(third)).clip(max=LARGEST_ROOM)
        weights = np.array([2 * alpha, 2 * beta, 0 * alpha - 1])
        slopes = np.array([1 + 1 / alpha, 1 + 1 / beta, 0 * alpha + 2])
        inverse = np.expm1(room) / 4
        for _ in range(CONJUGATE_STEPS):
            excess = (weights * np.log1p(slopes * inverse)).sum(axis=0) - room
            inverse /= np.exp(excess / (weights / (1 + 1 / (slopes * inverse))).sum(axis=0))
        y = 1 / inverse
        first, second = (1 + alpha + alpha * y) / first, (1 + beta + beta * y) / second
        size = self._mean(first / alpha, second / beta) * np.sqrt(y / (y + 2))
        return np.stack((first, second, -np.sign(third) * size), axis=-1)
