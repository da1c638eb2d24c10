"""Which matrix cones get rows only on a pattern, and on which.

There are two kinds. A cone on a *variable* of which everything else touches few entries needs only
those: any completion of them will do. A matrix *inequality* whose expression is sparse needs only
its nonzeros. The first must become X in the standard form, and the second Z.
"""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.constraints import PSD
from scipy.sparse.csgraph import connected_components

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones.pattern import PATTERN_ORDER, PATTERN_SHARE, Pattern
from cvxpy_tv.modeling.indexing import matches


def is_large_matrix(constraint: cp.Constraint) -> bool:
    """Tell whether a constraint is the cone of one matrix that is large enough for a pattern."""
    if not isinstance(constraint, PSD):
        return False
    return constraint.expr.ndim == 2 and constraint.expr.shape[0] >= PATTERN_ORDER


def signed_variable(expr: cp.Expression) -> tuple[cp.Variable, int] | None:
    """Return X and the sign if an expression is ±X, for a symmetric or Hermitian variable X."""
    if isinstance(expr, AddExpression):  # CVXPY writes X >> 0 as X − 0
        terms = [arg for arg in expr.args if not (arg.is_constant() and arg.is_zero())]
        if len(terms) != 1 or terms[0].shape != expr.shape:
            return None
        return signed_variable(terms[0])
    if isinstance(expr, NegExpression):
        found = signed_variable(expr.args[0])
        return found and (found[0], -found[1])
    if not isinstance(expr, cp.Variable):
        return None
    attributes = expr.attributes
    is_hermitian = any(attributes[name] for name in ("hermitian", "PSD", "NSD"))
    if expr.is_imag() or not (is_hermitian or (attributes["symmetric"] and expr.is_real())):
        return None
    return expr, 1


def cone_signs(constraints: list[cp.Constraint]) -> dict[cp.Variable, int]:
    """Return the large variables that these constraints keep semidefinite, each with a sign."""
    found = (signed_variable(each.expr) for each in filter(is_large_matrix, constraints))
    return dict(filter(None, found))


def pattern_of(n: int, entries: Array) -> Pattern | None:
    """Return the pattern for a matrix with these entries in use, or None if it is better dense.

    Each connected component that is itself better dense gets all of its entries.
    """
    if len(entries) > PATTERN_SHARE * n * n:
        return None
    pattern = Pattern.of(n, *np.divmod(entries, n))
    graph = pattern.graph
    if graph.nnz > PATTERN_SHARE * n * n:
        return None
    _, label = connected_components(graph, directed=False)
    orders, used = np.bincount(label), np.bincount(label, np.diff(graph.indptr))
    is_dense = (orders < PATTERN_ORDER) | (used > PATTERN_SHARE * orders**2)
    vertices = np.flatnonzero((is_dense & (used < orders**2))[label])
    if not len(vertices):
        return pattern
    i, j = (vertices[side] for side in matches(label[vertices], label[vertices]))
    return Pattern.of(n, np.append(pattern.i, i), np.append(pattern.j, j))
