"""Affine expressions compiled after the fact, to be evaluated without forming their variables."""

from collections.abc import Collection
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.suppfunc import SuppFuncAtom

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.compile.affine import has_rule
from cvxpy_tv.modeling.compile.atoms import graph
from cvxpy_tv.modeling.compile.extractor import Extractor, part_weights, selecting
from cvxpy_tv.modeling.compile.terms import Terms, new_terms
from cvxpy_tv.modeling.compile.variables import Columns
from cvxpy_tv.modeling.expressions import brief, hidden_parts, nodes, substituted
from cvxpy_tv.modeling.indexing import located, sorted_set


@dataclass(frozen=True)
class ExtraColumns:
    """Columns that hold the real or, where marked, `imaginary` parts of a variable's `entries`."""

    variable: cp.Variable
    entries: Array
    imaginary: Array


@dataclass(frozen=True)
class Probe:
    """An affine expression as tensors in its own `terms`, one for each of its parts.

    Their columns are those of the cone program, and then the `extra` ones in order.
    """

    expr: cp.Expression
    terms: Terms
    parts: list[Tensor]
    extra: list[ExtraColumns]

    def values(self, theta: Array, columns: Array) -> Array:
        """Evaluate the expression for a batch of θ and of columns."""
        real, *imaginary = (part.apply(theta, columns, self.expr.size) for part in self.parts)
        flat = real + 1j * imaginary[0] if imaginary else real
        return flat.reshape(len(flat), *self.expr.shape)


class ProbeColumns(Columns):
    """The columns of a cone program, in which the `completed` variables have every entry."""

    def __init__(self, columns: Columns, completed: list[cp.Variable]) -> None:
        super().__init__()
        self.parts = columns.parts
        for variable in completed:
            self.postpone(variable)

    def select(self, variable: cp.Variable, selector: Tensor) -> Tensor:
        if variable in self.provisional:
            return self.provisional[variable].select(selector)
        return super().select(variable, selector)


def affine_form(atom: cp.Expression) -> cp.Expression:
    """Replace a nonlinear atom of variables that stands in an affine expression."""
    # An atom with curvature can stand there only under a zero factor or a zeroth power.
    if not atom.is_affine() or (isinstance(atom, cp.QuadForm) and atom.args[1].is_zero()):
        return zeros_like(atom)
    if isinstance(atom, Power | GeoMean):  # a first power, or the mean of one entry
        return graph(atom, atom.args)[0]
    if isinstance(atom, cp.perspective):  # of an affine f, it is f(x) + (s − 1)·f(0)
        offset = substituted(
            atom.f, lambda x: zeros_like(x) if isinstance(x, cp.Variable) else None
        )
        return atom.f + (atom.args[0] - 1) * offset
    raise ValueError(f"{brief(atom)} has no known affine form. Write it with affine atoms.")


def zeros_like(expr: cp.Expression) -> cp.Constant:
    return cp.Constant(np.zeros(expr.shape))


def probe(
    expr: cp.Expression, model_terms: Terms, columns: Columns, completed: Collection[object]
) -> Probe:
    """Compile an affine expression, in which the `completed` variables take extra columns."""
    terms = new_terms(cp.Problem(cp.Minimize(0), [expr == 0]), model_terms.t, model_terms.origin)
    own = {id(parameter) for parameter, _ in model_terms.held}
    terms.centred, terms.rates, terms.start = (
        model_terms.centred,
        model_terms.rates,
        model_terms.start,
    )
    terms.held = model_terms.held + [pair for pair in terms.held if id(pair[0]) not in own]
    wider = ProbeColumns(columns, [each for each in expr.variables() if each in completed])
    extractor = Extractor(terms, wider, affine_form)
    every = np.arange(expr.size)
    parts = [extractor.rows(expr, selecting(every, weight)) for weight in part_weights(expr)]
    used = sorted_set(np.concatenate([part.col[part.col >= columns.count] for part in parts]))
    extra = []
    for variable, provisional in wider.provisional.items():
        imaginary, entries = provisional.meaning(used[provisional.owns(used)])
        extra.append(ExtraColumns(variable, entries, imaginary > 0))
    for k, part in enumerate(parts):
        position = located(part.col, used)
        parts[k] = part.moved(col=np.where(position < 0, part.col, columns.count + position))
    return Probe(expr, terms, parts, extra)


def affine_parts(expr: cp.Expression) -> list[cp.Expression]:
    """Return the largest subexpressions with variables in which only affine atoms act on them."""

    def is_affine(node: cp.Expression) -> bool:
        passable = (
            isinstance(each, cp.Variable | DivExpression) or has_rule(each) or not each.variables()
            for each in nodes(node)
        )
        return node.is_affine() and all(passable)

    if not expr.variables():
        return []
    if is_affine(expr):
        return [expr]
    is_plain = isinstance(expr, cp.atoms.atom.Atom) and not isinstance(expr, SuppFuncAtom)
    if not is_plain or any(part.variables() for part in hidden_parts(expr).values()):
        return expr.variables()
    return [part for arg in expr.args for part in affine_parts(arg)]
