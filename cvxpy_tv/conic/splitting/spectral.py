"""The terms that act on the eigenvalues or the singular values of a matrix.

The derivative of a function of a Hermitian matrix multiplies, in the eigenbasis, by the divided
differences of that function (Daleckii and Krein; Higham, Functions of Matrices, 2008, section 3.2).
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from cvxpy_tv.conic.arrays import Array, adjoint, bisected, reals
from cvxpy_tv.conic.cones.triangle import triangle

from .terms import TINY, Term

# An eigendecomposition of order n takes the effort of these multiples of n² and of n³.
EIGEN_ENTRY, EIGEN_FLOPS = 2500.0, 3.0
# Eigenvalues this close, relative to their size, have the slope as their divided difference.
CLOSE_EIGENVALUES = 1e-8


def eigen_effort(n: int, hermitian: bool) -> float:
    return (1 + hermitian) * n * n * (EIGEN_ENTRY + EIGEN_FLOPS * (1 + hermitian) * n)


class MatrixFunction:
    """A function of a stack of Hermitian matrices, given by its `values` and `slopes` at their
    ascending `eigenvalues`. Those at which it vanishes in every matrix cost nothing.
    """

    def __init__(self, eigenvalues: Array, Q: Array, values: Array, slopes: Array) -> None:
        self.eigenvalues, self.Q, self.values, self.slopes = eigenvalues, Q, values, slopes
        self.rank = int(np.count_nonzero(values, axis=-1).max())
        self.kept = slice(Q.shape[-1] - self.rank, None)
        self.U = np.ascontiguousarray(Q[..., self.kept])

    def matrix(self) -> Array:
        return (self.U * self.values[..., None, self.kept]) @ adjoint(self.U)

    @cached_property
    def _differences(self) -> Array:
        """The kept rows of the divided differences, doubled where the mirror image is left out."""
        x, f, kept = self.eigenvalues, self.values, self.kept
        apart = x[..., kept, None] - x[..., None, :]
        is_close = np.abs(apart) <= CLOSE_EIGENVALUES * np.abs(x[..., kept, None])
        rises = f[..., kept, None] - f[..., None, :]
        differences = np.where(is_close, self.slopes[..., kept, None], rises / (apart + is_close))
        differences[..., : kept.start] *= 2
        return differences

    def tangent(self, dV: Array) -> Array:
        """Return a matrix whose Hermitian part is the derivative along dV."""
        return self.U @ ((adjoint(self.U) @ dV @ self.Q * self._differences) @ adjoint(self.Q))

    @property
    def tangent_effort(self) -> float:
        return 8.0 * reals(self.Q, self.Q.ndim).size * self.rank


class MatrixTerm(Term):
    """A term on a stack of Hermitian matrices of order n, each of which has a line of `places`."""

    def __init__(self, places: Array, n: int, hermitian: bool) -> None:
        self.rows, self._count, self._n = places.ravel(), len(places), n
        self._own, self._dtype = triangle(n, hermitian), complex if hermitian else float
        self.effort = self._count * eigen_effort(n, hermitian)
        # Each real number of a matrix is a multiple of one coordinate.
        own, size = self._own, (1 + hermitian) * n * n
        self._source, self._factor = np.zeros(size, int), np.zeros(size)
        self._source[own.upper] = self._source[own.lower] = np.arange(len(own))
        self._factor[own.upper], self._factor[own.lower] = own.weight, own.sign * own.weight

    @property
    def blocks(self) -> Array:
        return np.arange(self._count).repeat(len(self.rows) // self._count)

    def _matrices(self, v: Array) -> Array:
        flat = v.reshape(self._count, -1).take(self._source, axis=1)
        flat *= self._factor
        return flat.view(self._dtype).reshape(self._count, self._n, self._n)

    def _coordinates(self, V: Array) -> Array:
        """Return those of the Hermitian part of each matrix."""
        doubled = reals(V + adjoint(V), 2).take(self._own.upper, axis=1)
        return (doubled / (2 * self._own.weight)).ravel()

    def _mapped(self, v: Array, function: Callable[[Array], tuple[Array, Array]]) -> Array:
        """Apply a function, which gives its values and slopes, to the eigenvalues."""
        eigenvalues, Q = np.linalg.eigh(self._matrices(v))
        self._function = MatrixFunction(eigenvalues, Q, *function(eigenvalues))
        self.tangent_effort = self._function.tangent_effort
        return self._coordinates(self._function.matrix())

    def tangent(self, dv: Array) -> Array:
        return self._coordinates(self._function.tangent(self._matrices(dv)))


class SemidefiniteCones(MatrixTerm):
    """Semidefinite cones of one order. By Moreau's identity, the part of lower rank suffices."""

    _sign = 1.0

    def prox(self, v: Array) -> Array:
        self._is_flipped = self._sign < 0
        part = self._mapped(self._sign * v, lambda values: (values.clip(0), 1.0 * (values > 0)))
        if self._function.rank > self._n / 2:
            self._sign *= -1
        return v + part if self._is_flipped else part

    def tangent(self, dv: Array) -> Array:
        return dv - super().tangent(dv) if self._is_flipped else super().tangent(dv)


class LogDeterminants(MatrixTerm):
    """The functions −price·v·log det(W / v) of cones (u, v, W) whose u is an epigraph variable.

    The row v is a constant.
    """

    def __init__(self, places: Array, n: int, hermitian: bool) -> None:
        super().__init__(places[:, 2:], n, hermitian)
        self._u, self._v, self._W = places[:, 0], places[:, 1], places[:, 2:]
        self.priced = self._u

    def spread_scale(self, scale: Array) -> None:
        scale[self._u] = scale[self._v] = scale[self._W[:, 0]]

    def allows(self, prices: Array) -> bool:
        return bool((prices[self.priced] < 0).all())

    def load(self, prices: Array, h: Array) -> None:
        self._weights, self._levels = -prices[self._u] * h[self._v], h[self._v].clip(TINY)

    def prox(self, v: Array) -> Array:
        return self._mapped(v, lambda values: barrier_prox(values, self._weights))

    def complete(self, s: Array, y: Array) -> None:
        u, v, W = self._u, self._v, self._W
        if len(self.priced):
            s[u] = s[v] * np.linalg.slogdet(self._matrices(s[W] / s[v, None]))[1]
        y[v] = -(y[u] * s[u] + np.vecdot(y[W], s[W])) / self._levels


def barrier_prox(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the proximal points of −weight·log x, for one weight a line, and their slopes."""
    root = np.sqrt(values**2 + 4 * weights[:, None]) + TINY
    larger = (np.abs(values) + root) / 2
    x = np.where(values > 0, larger, weights[:, None] / larger)
    return x, x / root


class LogDetCones(LogDeterminants):
    """Cones u ≤ v·log det(W / v) with a constant v. The rows are all W, and then all u.

    The projection is the proximal point for the weight at which the constraint just holds.
    """

    def __init__(self, places: Array, n: int, hermitian: bool) -> None:
        super().__init__(places, n, hermitian)
        self.rows, self.priced = np.append(self.rows, self._u), self._u[:0]

    @property
    def blocks(self) -> Array:
        every = np.arange(self._count)
        return np.append(every.repeat(self._W.shape[1]), every)

    def prox(self, v: Array) -> Array:
        u, levels = v[-self._count :], self._levels

        def projected(values: Array) -> tuple[Array, Array]:
            def excess(logs: Array) -> Array:
                x = barrier_prox(values, np.exp(logs) * levels)[0]
                return levels * np.log(x / levels[:, None]).sum(axis=1) - u + np.exp(logs)

            ends = np.full(len(u), np.log(TINY) / 2)
            self._drop = np.exp(bisected(excess, ends, -ends))
            return barrier_prox(values, self._drop * levels)

        return np.append(self._mapped(v[: -self._count], projected), u - self._drop)

    def tangent(self, dv: Array) -> Array:
        """Add to the derivative at a fixed weight the change of the weight that keeps equality."""
        function, dW, du = self._function, dv[: -self._count], dv[-self._count :]
        rates = self._levels[:, None] * function.slopes / function.values
        along = self._coordinates((function.Q * rates[:, None]) @ adjoint(function.Q))
        along = along.reshape(self._count, -1)
        slope = 1 + (rates * self._levels[:, None] / function.values).sum(axis=1)
        drop = (du - np.vecdot(along, dW.reshape(along.shape))) / slope * (self._drop > TINY**0.4)
        return np.append(super().tangent(dW) + (drop[:, None] * along).ravel(), du - drop)


class NuclearNorm(Term):
    """The nuclear norm of W, from a cone [U W; Wᴴ V] ⪰ 0 whose U and V are epigraph variables.

    The block begins at the row `first`, and U has the order k. The `rows` are those of W, or of its
    transpose if that is taller. Singular values come from the smaller Gram matrix.
    """

    is_sparsifying = True

    def __init__(self, first: int, n: int, hermitian: bool, k: int, diagonal_prices: Array) -> None:
        self._own = own = triangle(n, hermitian)
        self._all = first + np.arange(len(own))
        self._is_inner = inner = (own.i < k) == (own.j < k)
        self.priced, self._dtype = self._all[inner], complex if hermitian else float
        places = self._all[~inner].reshape(-1, k, n - k).transpose(1, 2, 0)
        self._is_transposed = k < n - k
        places = places.swapaxes(0, 1) if self._is_transposed else places
        self.rows, self._shape = places.ravel(), places.shape[:2]
        # Scaled by these factors, all diagonal entries have one price.
        roots = np.sqrt(diagonal_prices / diagonal_prices.mean())
        self._balance, self._diagonal = roots[own.i] * roots[own.j], self._all[own.i == own.j]
        self.effort = eigen_effort(self._shape[1], hermitian) + 4.0 * len(self.rows) * min(k, n - k)

    @property
    def blocks(self) -> Array:
        return np.zeros(len(self.rows), int)

    def spread_scale(self, scale: Array) -> None:
        scale[self._all] = scale[self.rows[0]] * self._balance

    def load(self, prices: Array, h: Array) -> None:
        self._threshold = np.sqrt(2) * prices[self._diagonal].mean()  # the rows hold √2·W

    def prox(self, v: Array) -> Array:
        self._W = W = v.view(self._dtype).reshape(self._shape)
        squares, Q = np.linalg.eigh(adjoint(W) @ W)
        self._sigma = np.sqrt(squares.clip(TINY))
        kept = (1 - self._threshold / self._sigma).clip(0)
        slopes = (kept > 0) * (1 - kept) / (2 * self._sigma**2)
        self._function = f = MatrixFunction(squares, Q, kept, slopes)
        self._left, self._shrink = W @ f.U, f.matrix()
        self.tangent_effort = 6.0 * len(self.rows) * self._shape[1] + f.tangent_effort
        return reals((self._left * kept[f.kept]) @ adjoint(f.U), 2)

    def tangent(self, dv: Array) -> Array:
        W, dW = self._W, dv.view(self._dtype).reshape(self._shape)
        gram = adjoint(W) @ dW
        half = self._function.tangent(gram + adjoint(gram)) / 2
        return reals(dW @ self._shrink + W @ (half + adjoint(half)), 2)

    def complete(self, s: Array, y: Array) -> None:
        f = self._function
        sigma, kept = self._sigma[f.kept], f.values[f.kept]
        left, right = self._left / sigma, f.U
        both = np.vstack((right, left)).conj() if self._is_transposed else np.vstack((left, right))
        whole = (both * (kept * sigma / np.sqrt(2))) @ adjoint(both)
        s[self.priced] = self._own.pack(reals(whole, 2))[self._is_inner]
