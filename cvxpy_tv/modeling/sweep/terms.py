"""The terms of a swept model: how the entries of its builds move."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.compile.terms import TIME, Terms
from cvxpy_tv.modeling.expressions import nodes
from cvxpy_tv.tracking.data.curve import TermRange

from .builds import Builds
from .pieces import Piece, allowed_errors

FIRST_TERM = TIME + 1
# An entry that stays below this share of its base would lose its digits beside it, and has none.
LEAST_SHARE = 1e-4


class SweptTerms(Terms):
    """The terms of a sweep: a moving entry is its value at one end plus a multiple of one term.

    Entries that move alike share a term, so that the reductions see that they stay in proportion.
    """

    def __init__(self, builds: Builds, pieces: list[Piece], accuracy: float) -> None:
        super().__init__(builds.t, 0.0)
        self.accuracy, self.moved = accuracy, builds.moved
        self.held = builds.builder.extractor.terms.held
        self.knots = np.array([piece.end for piece in pieces[:-1]])
        self.rough = [(piece.start, piece.end) for piece in pieces if piece.is_rough]
        self._builds = builds if self.rough else None  # it keeps the user's function alive
        known = [node for piece in pieces for node in piece.nodes]
        self.entries, values = builds.table(known)
        base = values[0 if abs(known[0].t) <= abs(known[-1].t) else -1]
        decays = (np.abs(values) < LEAST_SHARE * np.abs(base)).sum(axis=0) > 2
        self._base = np.where(decays, 0.0, base)
        allowed = allowed_errors(builds, self.entries, values, accuracy / 10)
        self._leaders, self._term, self._factor = grouped(values - self._base, allowed, accuracy)
        counts = np.cumsum([len(piece.nodes) for piece in pieces])[:-1]
        self._at_nodes = np.split((values - self._base)[:, self._leaders], counts)
        self._pieces = [without_data(piece) for piece in pieces]
        self.count += len(self._leaders)
        if len(self._leaders):
            self.sources.append(TermRange(FIRST_TERM, len(self._leaders)))

    def tensor(self, reference: Tensor, width: int) -> Tensor:
        """Return the coefficients of the cone program in these terms."""
        fixed = reference[~np.isin(reference.row * width + reference.col, self.entries)]
        row, col = np.divmod(self.entries, width)
        base = Tensor(row, col, np.zeros_like(row), self._base)
        moving = Tensor(row, col, FIRST_TERM + self._term, self._factor)
        whole = Tensor.joined([fixed, base, moving])
        return whole[whole.value != 0].merged()

    @property
    def is_polynomial(self) -> bool:
        return False

    def leaves(self, times: Array) -> Array:
        theta = np.zeros((len(times), self.count))
        theta[:, 0], theta[:, TIME] = 1.0, times
        places = self.knots.searchsorted(times)
        for place in np.unique(places):
            piece, own = self._pieces[place], places == place
            if piece.is_rough:
                theta[own, FIRST_TERM:] = [self._built(t) for t in times[own].tolist()]
            else:
                theta[own, FIRST_TERM:] = piece.weights(times[own]) @ self._at_nodes[place]
        return theta

    def _built(self, t: float) -> Array:
        """Return the terms of a build at t, or raise if they cannot express it."""
        builds = self._builds
        assert builds is not None
        data = builds.at(t)
        if np.isin(data.entries, self.entries).all():
            (values,) = builds.table([data], self.entries)[1]
            terms = (values - self._base)[self._leaders]
            sizes = np.array([values, self._base])
            allowed = allowed_errors(builds, self.entries, sizes, self.accuracy)[0]
            if (np.abs(self._base + self._factor * terms[self._term] - values) <= allowed).all():
                return terms
        raise ValueError(
            f"At t = {t:g} the data move in a way that no earlier build showed. Pass a `max_step` "
            "below the width of that feature."
        )

    def values(self, expr: cp.Expression, times: Array, points: list[dict[int, Array]]) -> Array:
        for node in nodes(expr):
            if any(node is parameter for parameter in self.moved):
                raise ValueError(
                    f"`build` sets the Parameter {node.name()}, whose values along the path are "
                    "not known. Compute with path.t and the values of the variables."
                )
        return super().values(expr, times, points)


def without_data(piece: Piece) -> Piece:
    """Return a piece that keeps only the times of its nodes."""
    none = np.zeros(0)
    return replace(piece, nodes=[replace(node, entries=none, values=none) for node in piece.nodes])


def grouped(changes: Array, allowed: Array, accuracy: float) -> tuple[Array, Array, Array]:
    """Group the columns that are multiples of each other, within the allowed errors.

    Return the leading column of each group, and for each column its group and its factor.
    """
    every = np.arange(changes.shape[1])
    generic = np.cos(np.arange(1.0, len(changes) + 1) ** 2)  # no smooth history is orthogonal to it
    sizes = np.abs(changes).max(axis=0) * np.sign(generic @ changes)
    sizes[sizes == 0] = 1.0
    marks = np.round(generic @ (changes / sizes) / accuracy)
    by_size = np.argsort(-np.abs(sizes), kind="stable")
    _, first, group = np.unique(marks[by_size], return_index=True, return_inverse=True)
    leader = every.copy()
    leader[by_size] = by_size[first][group]
    errors = np.abs(changes[:, leader] * (sizes / sizes[leader]) - changes)
    leader = np.where((errors <= allowed).all(axis=0), leader, every)
    leaders, term = np.unique(leader, return_inverse=True)
    return leaders, term, sizes / sizes[leader]
