"""The model whose data are interpolated between the problems that a function builds."""

from collections.abc import Sequence
from dataclasses import replace

from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.recover.solutions import SolutionReader
from cvxpy_tv.tracking.span import Span

from .builds import Builds, MoreRows, OtherForm
from .pieces import SPAN_TESTS, Piece, PieceFinder
from .terms import SweptTerms

# The data are resolved to this share of the tolerance, but no better than rounding allows.
DATA_SHARE, FINEST = 0.01, 1e-13


class SweptModel(Model):
    """A model with the variables and constraints of one build, and the data of all times."""

    terms: SweptTerms

    def __init__(self, builds: Builds, span: Span, tol: float, times: Sequence[float]) -> None:
        accuracy = max(DATA_SHARE * tol, FINEST)
        pieces = resolved(builds, span, accuracy, times)
        SolutionReader.__init__(self, builds.problem, SweptTerms(builds, pieces, accuracy))
        if span.length and not len(self.terms.entries):
            raise ValueError(
                "Nothing in the problem depends on the argument of `build`. Use that in the data; "
                "or, for a feature too narrow to be met, pass a `max_step` below its width. "
                "If the problem comes from a library, it may be an auxiliary one that is solved "
                "first: take a later one."
            )
        builder = builds.builder
        tensor = self.terms.tensor(builds.reference.tensor, builds.width)
        self._presolve(builder, replace(builder.program, tensor=tensor))
        self._read()


def resolved(builds: Builds, span: Span, accuracy: float, times: Sequence[float]) -> list[Piece]:
    """Return the pieces of the span, for a reference that has room for the data of every time."""
    references = [span.between(min(span), max(span), SPAN_TESTS[3])]
    builds.refer_to(references[0])
    if builds.reference.has_patterns and not Model(builds.problem, builds.t).largest_pattern:
        builds.with_patterns = False
        builds.refer_to(references[0])
    while True:
        try:
            return PieceFinder(builds, span, accuracy).pieces(times)
        except MoreRows as error:
            if error.t in references:
                raise
            references.append(error.t)
        except OtherForm as error:
            if not error.has_patterns:
                raise
            builds.with_patterns = False
        builds.refer_to(references[-1])
