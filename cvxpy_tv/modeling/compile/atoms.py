"""Nonlinear atoms as cone constraints, by CVXPY's own rules wherever those keep the structure.

CVXPY's rules for complex arguments embed them in real matrices, which doubles every rank and makes
every Newton system singular. Its rule for `log_det` doubles the matrix, and that for `quad_form`
freezes it. Those are done here.
"""

import warnings
from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms import MatrixFrac, QuadForm
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import decomp_quad
from cvxpy.constraints import PSD, SOC, Equality, Inequality, NonNeg, Zero
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.transforms.partial_optimize import PartialProblem

from cvxpy_tv.conic.arrays import Array, Matrix, adjoint
from cvxpy_tv.modeling.expressions import brief, dense_value, rebuilt
from cvxpy_tv.modeling.leaves import LOCK

from . import entropies
from .curved import CURVED
from .entropies import Graph

TRACKED = (Equality, Zero, Inequality, NonNeg, cp.NonPos, SOC, PSD, *CURVED)
ENTRYWISE = (AddExpression, NegExpression, DivExpression, Promote, cp.multiply)
# Negative eigenvalues within this fraction of the largest are errors in a semidefinite matrix.
SEMIDEFINITE = 1e-10
# Positive ones below this fraction are rounding errors, which a square root would magnify.
NULL_EIGENVALUE = 1e-15


class Untrackable(Exception):
    """The error for a problem that we cannot write in our cones; the message names the atom."""


def require_tracked(constraints: list[cp.Constraint], culprit: object) -> None:
    """Raise `Untrackable`, naming the culprit, unless all constraints are in our cones."""
    for constraint in constraints:
        if not isinstance(constraint, TRACKED):
            raise Untrackable(f"{type(culprit).__name__} needs an unsupported cone")


def no_form(atom: cp.Expression) -> Untrackable:
    return Untrackable(f"{type(atom).__name__} has no form in our cones")


def inner_problem(node: cp.Expression) -> Graph | None:
    """Return the objective and the constraints of a node that holds the user's own, or None."""
    if isinstance(node, cp.transforms.indicator):
        return cp.Constant(0.0), list(node.args)
    if isinstance(node, PartialProblem):
        return node.args[0].objective.expr, node.args[0].constraints
    return None


def graph(
    atom: cp.Expression,
    args: list[cp.Expression],
    is_scaled: bool = False,
    constants_move: bool = False,
) -> Graph:
    """Return an expression and constraints that stand for the atom on these arguments.

    If it `is_scaled`, its constants will be multiplied by the variable of a perspective.
    If `constants_move`, the result must be smooth in them.
    """
    if isinstance(atom, cp.log_det) and args[0].ndim == 2 and not is_scaled:
        return entropies.log_determinant(*args)
    if isinstance(atom, cp.logistic):
        return entropies.softplus(*args)
    if isinstance(atom, cp.quantum_rel_entr):
        return entropies.relative_entropy(atom, *map(densified, args))
    if isinstance(atom, QuadForm):
        return quadratic_form(atom, args[0], args[1], may_pivot=not constants_move)
    if isinstance(atom, cp.abs | cp.norm1) and atom.args[0].ndim == 2 and is_mirrored(atom.args[0]):
        return mirrored_magnitudes(atom, *args)
    args = [densified(arg) for arg in args]
    atom = rebuilt(atom, args)
    if isinstance(atom, cp.lambda_sum_largest):
        atom.k = min(atom.k, args[0].shape[-1])  # with more, the rule would be unbounded
    elif isinstance(atom, cp.sum_largest):
        atom.k = min(atom.k, args[0].size // atom.size)
    if isinstance(atom, Pnorm) and not args[0].is_complex() and atom.shape:
        return norms_along_axis(atom, args[0])
    if any(arg.is_complex() for arg in args):
        rule = next((COMPLEX[kind] for kind in type(atom).__mro__ if kind in COMPLEX), None)
        is_stack = max(arg.ndim for arg in args) > 2
        if rule is None or (is_stack and rule not in (modulus, norm, squares)):
            raise no_form(atom)
        return rule(atom, *args)
    if type(atom) not in CANON_METHODS:
        raise no_form(atom)
    try:
        return CANON_METHODS[type(atom)](atom, args, solver_context=None)
    except (ValueError, TypeError, AssertionError, NotImplementedError) as error:
        # The rule may need to know more of its arguments. CVXPY's own solve will tell.
        raise no_form(atom) from error


def densified(arg: cp.Expression) -> cp.Expression:
    """Make a sparse constant dense, as the rules that look at its value expect."""
    is_sparse = isinstance(arg, cp.Constant) and sp.issparse(arg.value)
    return cp.Constant(arg.value.toarray()) if is_sparse else arg


def is_mirrored(expr: cp.Expression) -> bool:
    """Tell whether a real matrix equals its transpose exactly, as far as its form shows that."""
    if expr.is_complex() or expr.shape[::-1] != expr.shape or expr.ndim not in (0, 2):
        return False
    if expr.size == 1:
        return True
    if isinstance(expr, cp.Variable):
        return expr.is_symmetric()
    if isinstance(expr, cp.Constant):
        return not (expr.value != expr.value.T).sum()
    return isinstance(expr, ENTRYWISE) and all(map(is_mirrored, expr.args))


def mirrored_magnitudes(atom: cp.Expression, X: cp.Expression) -> Graph:
    """Write `abs` or `norm1` of a symmetric matrix with one bound for both mirrored entries."""
    bound = cp.Variable(X.shape, symmetric=True)
    total = bound if isinstance(atom, cp.abs) else cp.sum(bound, axis=atom.axis)
    return cp.reshape(total, atom.shape, order="C"), [bound >= X, bound >= -X]


def epigraph(f: cp.Expression) -> Graph:
    """Return a new variable that bounds f from the side that its curvature allows."""
    bound = cp.Variable(f.shape)
    if f.is_affine():
        return bound, [bound == f]
    return bound, [bound >= f if f.is_convex() else bound <= f]


def norms_along_axis(atom: cp.Expression, x: cp.Expression) -> Graph:
    """Write a p-norm whose result is an array. CVXPY's rule holds for matrices only."""
    if atom.axis is None:  # the array has one entry
        return cp.reshape(rebuilt(atom, [x], keepdims=False, _shape=()), atom.shape, order="C"), []
    fibres = cp.reshape(cp.moveaxis(x, atom.axis, -1), (atom.size, x.shape[atom.axis]), order="C")
    bound = cp.Variable(atom.size)
    return cp.reshape(bound, atom.shape, order="C"), [SOC(bound, fibres, axis=1)]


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

    @staticmethod
    def derivative(root: Array, change: Array) -> Array:
        """Return the dR with R·dR + dR·R = dP, for the Hermitian part dP of a change."""
        roots, vectors = np.linalg.eigh(root)
        pairs = roots[:, None] + roots
        pairs[pairs <= np.sqrt(NULL_EIGENVALUE) * roots[-1]] = np.inf
        inner = adjoint(vectors) @ (change + adjoint(change)) @ vectors / (2 * pairs)
        return vectors @ inner @ adjoint(vectors)


def quadratic_form(
    atom: cp.Expression, x: cp.Expression, P: cp.Expression, may_pivot: bool
) -> Graph:
    """Write xᴴ·P·x as ±‖R·x‖², with Rᴴ·R the Hermitian part of ±P, which may move."""
    sign = 1 if atom.is_atom_convex() else -1
    if may_pivot and isinstance(P, cp.Constant) and not P.is_complex():
        scale, factor = triangular_factor(sign * (P.value + P.value.T) / 2)
        if factor is not None:
            return sign * scale * cp.sum_squares(factor.T @ x), []
    matrix = atom.args[1] if sign > 0 else -atom.args[1]
    return sign * cp.sum_squares(SquareRoot(matrix) @ x), []


def triangular_factor(P: Matrix) -> tuple[float, Matrix | None]:
    """Return s and L with P = s·L·Lᵀ. L keeps the zeros of P, and is None if it would be wrong.

    CVXPY's factorization drops the pivots below 2e-10 of the largest, and with them whole variables
    that are merely in other units. So P is given a unit diagonal for it.
    """
    diagonal = P.diagonal()
    if not (diagonal > 0).any():
        return 1.0, None
    for size in (np.where(diagonal > 0, diagonal, 1.0), np.ones(len(diagonal))):
        shrink = sp.diags_array(size**-0.5)
        with LOCK, warnings.catch_warnings():  # the filters are global to the process
            warnings.simplefilter("ignore")  # a diagonal of rounding noise looks indefinite
            scale, positive, negative = decomp_quad(shrink @ P @ shrink)
        if positive.size and not negative.size:
            largest = size.max()
            return scale * largest, sp.diags_array(np.sqrt(size / largest)) @ positive
    return 1.0, None


def parts(x: cp.Expression) -> cp.Expression:
    """Return the real and the imaginary parts of all entries, as two rows."""
    flat = cp.vec(x, order="F")
    return cp.vstack([cp.real(flat), cp.imag(flat)])


def modulus(atom: cp.Expression, x: cp.Expression) -> Graph:
    """Apply an atom that sees only absolute values to the moduli of complex entries."""
    size = cp.reshape(cp.norm(parts(x), 2, axis=0), x.shape, order="F")
    return (size if isinstance(atom, cp.abs) else rebuilt(atom, [size])), []


def norm(atom: cp.Expression, x: cp.Expression) -> Graph:
    """Write a p-norm of complex entries in real ones."""
    if atom.p == 2 and atom.axis is None:
        return cp.norm(parts(x), "fro"), []
    return modulus(atom, x)


def squares(atom: cp.Expression, x: cp.Expression, y: cp.Expression) -> Graph:
    """Write `quad_over_lin` of complex entries in real ones."""
    if atom.axis is None:
        return cp.quad_over_lin(parts(x), y), []
    return rebuilt(atom, [cp.real(x), y]) + rebuilt(atom, [cp.imag(x), y]), []


def hermitian(n: int) -> cp.Variable:
    return cp.Variable((n, n), hermitian=True)


def largest_eigenvalue(atom: cp.Expression, A: cp.Expression) -> Graph:
    """Write the largest eigenvalue of a Hermitian A as the least s with s·I ⪰ A."""
    bound = cp.Variable()
    return bound, [bound * np.eye(A.shape[0]) >> A, A == A.H]


def largest_eigenvalues(atom: cp.Expression, A: cp.Expression) -> Graph:
    total, constraints = entropies.eigenvalue_sum(A, atom.k)
    return total, [*constraints, A == A.H]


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
    cp.log_det: entropies.embedded,
    cp.von_neumann_entr: entropies.complex_entropy,
}
