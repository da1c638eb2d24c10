"""The coefficients of expressions that differ only in their variables, found once and copied."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.outlines import Outline, Outlines

from .extractor import Extractor

# Beyond this many items of a selector, the arithmetic outweighs the walk that a copy would spare.
COPIED_ITEMS = 2000


@dataclass
class Template:
    """The coefficients of the expression `first`, from row zero on; `last` is its latest copy.

    Coefficient k lies `tensor.col[k]` columns into the variable `owner[k]`, counted from 1 in the
    order of the outline, or 0 for a constant. The walk `reached` the variables in that order.
    """

    tensor: Tensor
    owner: Array
    reached: list[int]
    first: cp.Expression
    last: cp.Expression


class Repeats:
    """The coefficients that `Extractor.rows` finds, from one walk of each outline."""

    def __init__(self, extractor: Extractor) -> None:
        self.extractor, self.columns = extractor, extractor.columns
        self._outlines = Outlines()
        self._templates: dict[tuple, Template] = {}
        self._copies: list[cp.Expression] = []
        self._visited: list[cp.Expression] = []  # kept alive, as outlines hold their `id`

    def rows(self, expr: cp.Expression, selector: Tensor) -> Tensor:
        """Return the real coefficients of what the selector asks of an expression."""
        is_small = 0 < len(selector) <= COPIED_ITEMS
        self._visited.append(expr)
        outline = self._outlines.of(expr) if is_small else None
        if outline is None or not all(map(self._has_plain_columns, outline.variables)):
            return self.extractor.rows(expr, selector)
        first_row = selector.row[0]
        asked = selector.row - first_row, selector.col, selector.term, selector.value
        key = outline.number, *(items.tobytes() for items in asked)
        if (template := self._templates.get(key)) is None:
            reached: list[cp.Variable] = []
            tensor = self.extractor.rows(expr, selector, reached)
            from_zero = tensor.moved(row=tensor.row - first_row)
            self._templates[key] = self._template(expr, outline, from_zero, reached)
            return tensor
        for variable in outline.variables:
            self.extractor.kind(variable)
        starts = np.zeros(len(outline.variables) + 1, int)
        for k in template.reached:
            starts[k] = self.columns.span(outline.variables[k - 1]).start
        template.last = expr
        self._copies.append(expr)
        tensor = template.tensor
        copy = tensor.moved(tensor.row + first_row, tensor.col + starts[template.owner])
        return copy[np.lexsort((copy.col, copy.row))]

    def _has_plain_columns(self, variable: cp.Variable) -> bool:
        return variable not in self.columns.provisional and self.extractor.meaning(variable) is None

    def _template(
        self, expr: cp.Expression, outline: Outline, tensor: Tensor, reached: list[cp.Variable]
    ) -> Template:
        number = {variable: k + 1 for k, variable in enumerate(outline.variables)}
        order = [number[variable] for variable in dict.fromkeys(reached)]
        starts = np.zeros(len(number) + 1, int)
        starts[order] = [self.columns.span(outline.variables[k - 1]).start for k in order]
        with_columns = [k for k in order if self.columns.span(outline.variables[k - 1])]
        by_start = np.array([0, *sorted(with_columns, key=lambda k: starts[k])])
        owner = by_start[np.searchsorted(starts[by_start], tensor.col, side="right") - 1]
        return Template(tensor.moved(col=tensor.col - starts[owner]), owner, order, expr, expr)

    def inner_copies(self) -> set[int]:
        """Return the `id` of each expression that is neither the first nor the last of its kind."""
        ends = {id(end) for each in self._templates.values() for end in (each.first, each.last)}
        return set(map(id, self._copies)) - ends
