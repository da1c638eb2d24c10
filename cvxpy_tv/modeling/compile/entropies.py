"""Rules for logarithms and entropies, where CVXPY's own would be larger or degenerate.

Each gives the value that CVXPY's rule gives, its quadrature included.
"""

from typing import TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy.reductions.complex2real.canonicalizers.matrix_canon import expand_complex
from cvxpy.reductions.cone2cone.approx import gauss_legendre
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from .curved import LogDetCone

Graph: TypeAlias = tuple[cp.Expression, list[cp.Constraint]]


def log_determinant(W: cp.Expression) -> Graph:
    bound = cp.Variable()
    return bound, [LogDetCone(bound, cp.Constant(1.0), W)]


def softplus(x: cp.Expression) -> Graph:
    """Write `logistic` as the least s with exp(x − s) + exp(−s) ≤ 1, with no slack in that sum."""
    bound, share, ones = cp.Variable(x.shape), cp.Variable(x.shape), np.ones(x.shape)
    return bound, [cp.ExpCone(x - bound, ones, share), cp.ExpCone(-bound, ones, 1 - share)]


def embedded(atom: cp.Expression, X: cp.Expression) -> Graph:
    """Apply a sum over eigenvalues to the real embedding, which has each of them twice."""
    real = cp.symmetric_wrap(expand_complex(cp.real(X), cp.imag(X)))
    expr, constraints = CANON_METHODS[type(atom)](atom, [real], solver_context=None)
    return expr / 2, constraints


def eigenvalue_sum(A: cp.Expression, k: float) -> Graph:
    """Write the sum of the k largest eigenvalues as k·s + trace E, with E ⪰ 0, E + s·I ⪰ A."""
    level, excess = cp.Variable(), cp.Variable(A.shape, hermitian=True)
    constraints = [excess >> 0, excess + level * np.eye(A.shape[0]) >> A]
    return k * level + cp.real(cp.trace(excess)), constraints


def complex_entropy(atom: cp.Expression, A: cp.Expression) -> Graph:
    """Write `von_neumann_entr` as the most entropy of a vector that majorizes the eigenvalues."""
    if atom.quad_approx:
        return embedded(atom, A)
    values = cp.Variable(n := A.shape[0])
    constraints = [cp.sum(values) == cp.real(cp.trace(A))]
    for k in range(1, n):
        total, own = eigenvalue_sum(A, k)
        constraints += [*own, cp.sum(values[:k]) >= total]
    return cp.sum(cp.entr(values)), constraints


def relative_entropy(atom: cp.Expression, X: cp.Expression, Y: cp.Expression) -> Graph:
    """Write `quantum_rel_entr` by the quadrature of Fawzi, Saunderson and Parrilo.

    With A = X ⊗ I and e the entries of I, it is a sum of eᵀ·T·e over the nodes. CVXPY has each
    matrix T as a variable, the rest of which may fall without bound. Here only eᵀ·T·e is one.
    """
    (nodes, roots), n = atom.quad_approx, X.shape[0]
    is_complex = X.is_complex() or Y.is_complex()
    kind = {"hermitian" if is_complex else "symmetric": True}
    A, mean = cp.kron(X, np.eye(n)), cp.kron(np.eye(n), Y.T)
    constraints = []
    for _ in range(roots):
        earlier, mean = mean, cp.Variable(A.shape, **kind)
        constraints.append(cp.bmat([[earlier, mean], [mean, A]]) >> 0)
    image, trace = cp.reshape(X, (n * n, 1), order="C"), cp.trace(X)
    terms, (weights, places) = cp.Variable(nodes), gauss_legendre(nodes)
    for k, place in enumerate(places):
        corner = cp.reshape(trace - place * terms[k], (1, 1), order="C")
        blend = (1 - place) * A + place * mean
        constraints.append(cp.bmat([[blend, image], [image.H, corner]]) >> 0)
    return -(2.0**roots) * weights @ terms, constraints
