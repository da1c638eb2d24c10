"""Nonlinear atoms as cone constraints, by CVXPY's own rules wherever those keep the structure.

CVXPY's rules for complex arguments embed them in real matrices, which doubles every rank and makes
every Newton system singular; and its rule for `quad_form` freezes the matrix. Those are done here.
"""

from collections.abc import Callable
from typing import TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy.atoms import MatrixFrac, QuadForm
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints import PSD, SOC, Equality, Inequality, NonNeg, Zero
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.utilities.solver_context import SolverInfo

from cvxpy_tv.conic.arrays import Array, adjoint
from cvxpy_tv.modeling.expressions import brief, dense_value

Graph: TypeAlias = tuple[cp.Expression, list[cp.Constraint]]
TRACKED = (Equality, Zero, Inequality, NonNeg, cp.NonPos, SOC, PSD)
# Negative eigenvalues within this fraction of the largest are errors in a semidefinite matrix.
SEMIDEFINITE = 1e-10
# Positive ones below this fraction are rounding errors, which a square root would magnify.
NULL_EIGENVALUE = 1e-15


class Untrackable(Exception):
    """The error for a problem with a cone that is not symmetric; the message names the atom."""


def require_tracked(constraints: list[cp.Constraint], culprit: object) -> None:
    """Raise `Untrackable`, naming the culprit, unless all constraints are in symmetric cones."""
    for constraint in constraints:
        if not isinstance(constraint, TRACKED):
            cone = {"Exp": "an exponential", "Pow": "a power"}.get(type(constraint).__name__[:3])
            raise Untrackable(f"{type(culprit).__name__} needs {cone or 'an unsupported'} cone")


def graph(atom: cp.Expression, args: list[cp.Expression]) -> Graph:
    """Return an expression and constraints that stand for the atom on these arguments."""
    if isinstance(atom, QuadForm) and (args[1].parameters() or any(a.is_complex() for a in args)):
        return quadratic_form(atom, args[0])
    if any(arg.is_complex() for arg in args):
        rule = next((COMPLEX[kind] for kind in type(atom).__mro__ if kind in COMPLEX), None)
        if rule and (max(arg.ndim for arg in args) <= 2 or rule is modulus):
            return rule(atom, *args)
    elif isinstance(atom, cp.perspective):
        if not atom.f.parameters():  # its rule compiles f with the values of the moment
            return CANON_METHODS[type(atom)](atom, args, solver_context=SolverInfo(cp.SCS))
    elif type(atom) in CANON_METHODS:
        blind = atom if isinstance(atom, SuppFuncAtom) else atom.copy(args)  # that one has no copy
        return CANON_METHODS[type(atom)](blind, args, solver_context=None)
    raise Untrackable(f"{type(atom).__name__} has no form in symmetric cones here")


class SquareRoot(AffAtom):
    """The atom for the Hermitian square root of a semidefinite matrix without variables."""

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def numeric(self, values: list[Array]) -> Array:
        P = dense_value(values[0])
        eigenvalues, vectors = np.linalg.eigh((P + adjoint(P)) / 2)
        if eigenvalues[0] < -SEMIDEFINITE * abs(eigenvalues).max():
            raise cp.error.DCPError(
                f"The matrix {brief(self.args[0])} of a quad_form has the eigenvalue "
                f"{eigenvalues[0]:.3g}, so the problem is not convex. Keep it semidefinite."
            )
        kept = np.where(eigenvalues > NULL_EIGENVALUE * eigenvalues[-1], eigenvalues, 0.0)
        return (vectors * np.sqrt(kept)) @ adjoint(vectors)


def quadratic_form(atom: cp.Expression, x: cp.Expression) -> Graph:
    """Write xᴴ·P·x as ±‖√(±P)·x‖², in which P may move."""
    sign = 1 if atom.is_atom_convex() else -1
    return sign * cp.sum_squares(SquareRoot(sign * atom.args[1]) @ x), []


def parts(x: cp.Expression) -> cp.Expression:
    """Return the real and the imaginary parts of all entries, as two rows."""
    flat = cp.vec(x, order="F")
    return cp.vstack([cp.real(flat), cp.imag(flat)])


def modulus(atom: cp.Expression, x: cp.Expression) -> Graph:
    """Apply an atom that sees only absolute values to the moduli of complex entries."""
    size = cp.reshape(cp.norm(parts(x), 2, axis=0), x.shape, order="F")
    return (size if isinstance(atom, cp.abs) else atom.copy([size])), []


def norm(atom: cp.Expression, x: cp.Expression) -> Graph:
    """Write a p-norm of complex entries in real ones."""
    if atom.p == 2 and atom.axis is None:
        return cp.norm(parts(x), "fro"), []
    return modulus(atom, x)


def squares(atom: cp.Expression, x: cp.Expression, y: cp.Expression) -> Graph:
    """Write `quad_over_lin` of complex entries in real ones."""
    if atom.axis is None:
        return cp.quad_over_lin(parts(x), y), []
    return atom.copy([cp.real(x), y]) + atom.copy([cp.imag(x), y]), []


def hermitian(n: int) -> cp.Variable:
    return cp.Variable((n, n), hermitian=True)


def largest_eigenvalue(atom: cp.Expression, A: cp.Expression) -> Graph:
    """Write the largest eigenvalue of a Hermitian A as the least s with s·I ⪰ A."""
    bound = cp.Variable()
    return bound, [bound * np.eye(A.shape[0]) >> A, A == A.H]


def largest_eigenvalues(atom: cp.Expression, A: cp.Expression) -> Graph:
    """Write the sum of the k largest eigenvalues as k·s + trace E, with E ⪰ 0, E + s·I ⪰ A."""
    level, excess = cp.Variable(), hermitian(A.shape[0])
    constraints = [excess >> 0, excess + level * np.eye(A.shape[0]) >> A, A == A.H]
    return atom.k * level + cp.real(cp.trace(excess)), constraints


def spectral_norm(atom: cp.Expression, A: cp.Expression) -> Graph:
    """Write the largest singular value as the least s with [s·I A; Aᴴ s·I] ⪰ 0."""
    bound = cp.Variable()
    rows, cols = A.shape
    return bound, [cp.bmat([[bound * np.eye(rows), A], [A.H, bound * np.eye(cols)]]) >> 0]


def nuclear_norm(atom: cp.Expression, A: cp.Expression) -> Graph:
    """Write the sum of the singular values as half the least trace of [U A; Aᴴ V] ⪰ 0."""
    block = cp.bmat([[hermitian(A.shape[0]), A], [A.H, hermitian(A.shape[1])]])
    return cp.real(cp.trace(block)) / 2, [block >> 0]


def matrix_fraction(atom: cp.Expression, X: cp.Expression, P: cp.Expression) -> Graph:
    """Write trace(Xᴴ·P⁻¹·X) as the least trace of T with [P X; Xᴴ T] ⪰ 0."""
    X = cp.reshape(X, (X.shape[0], X.size // X.shape[0]), order="F")
    bound = hermitian(X.shape[1])
    return cp.real(cp.trace(bound)), [cp.bmat([[P, X], [X.H, bound]]) >> 0]


# The rules for atoms with a complex argument.
COMPLEX: dict[type, Callable[..., Graph]] = {
    cp.abs: modulus,
    cp.norm1: modulus,
    cp.norm_inf: modulus,
    Pnorm: norm,
    cp.quad_over_lin: squares,
    cp.lambda_max: largest_eigenvalue,
    cp.lambda_sum_largest: largest_eigenvalues,
    cp.sigma_max: spectral_norm,
    cp.normNuc: nuclear_norm,
    MatrixFrac: matrix_fraction,
}
