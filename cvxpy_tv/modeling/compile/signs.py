"""The signs of data on which convexity rests, where CVXPY may be wrong about them.

CVXPY calls t**3 and 1 / t nonnegative, since it takes t to be in the atom's domain, and it trusts
the attributes of a callback. Data are evaluated wherever they are, so such signs must be checked.
"""

from collections.abc import Callable, Iterator

import cvxpy as cp
from cvxpy.atoms import MatrixFrac
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm

from cvxpy_tv.modeling.expressions import nodes, substituted

# Besides powers, these claim a sign that holds only on a domain, or on the user's word.
CLAIMING = (
    cp.CallbackParam,
    cp.quad_over_lin,
    cp.tr_inv,
    MatrixFrac,
    Pnorm,
    nonneg_wrap,
    nonpos_wrap,
)


def is_doubtful(data: cp.Expression) -> bool:
    """Tell whether CVXPY gives these data a sign that their values may not have."""
    if isinstance(data, cp.Constant) or not (data.is_nonneg() or data.is_nonpos()):
        return False
    return any(map(claims_sign, nodes(data)))


def claims_sign(node: cp.Expression) -> bool:
    if isinstance(node, Power):
        is_even = isinstance(node.p, cp.Constant) and node.p.value % 2 == 0
        return not is_even
    return isinstance(node, CLAIMING)


def unpromoted(expr: cp.Expression) -> cp.Expression:
    """Return the scalar behind an expression that only repeats one, or else the expression."""
    while type(expr) is Promote:
        (expr,) = expr.args
    return expr


def signs_behind_curvature(
    atom: cp.Expression, is_data: Callable[[cp.Expression], bool]
) -> Iterator[cp.Expression]:
    """Yield the doubtful data in an atom without whose signs DCP would not know its curvature.

    For one, square(|x| + t**3) is convex only because its argument is nonnegative.
    """
    doubtful: list[cp.Expression] = []

    def collect(node: cp.Expression) -> cp.Expression | None:
        if not is_data(node):
            return None
        if is_doubtful(node):
            doubtful.append(node)
        return node

    def keeps_curvature(unsigned: list[cp.Expression]) -> bool:
        blanks = {id(data): cp.Parameter(data.shape) for data in unsigned}
        twin = substituted(atom, lambda node: blanks.get(id(node), node if is_data(node) else None))
        return (twin.is_convex(), twin.is_concave()) == (atom.is_convex(), atom.is_concave())

    substituted(atom, collect)
    if not doubtful or keeps_curvature(doubtful):
        return
    needless: list[cp.Expression] = []
    for data in doubtful:
        if keeps_curvature([*needless, data]):
            needless.append(data)
        else:
            yield data
