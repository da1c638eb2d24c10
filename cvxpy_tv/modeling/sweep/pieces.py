"""The pieces of a span on which polynomials through a few builds resolve the data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.tracking.span import Span, strides

from .builds import Builds, Data, MoreRows, OtherForm

# The numbers of Chebyshev nodes that are tried; each set holds the one before.
NODE_COUNTS = (2, 3, 5, 9, 17, 33)
NODES = (1 + np.sin(np.linspace(-np.pi / 2, np.pi / 2, NODE_COUNTS[-1]))) / 2
# An interpolant is tested at these fractions of the span, off the nodes and round numbers, and one
# on a part of the span also at the second ones of that.
SPAN_TESTS, PIECE_TESTS = (np.arange(8) + 0.382) / 8, (0.382, 0.113, 0.854)
# Up to this many requested times are tests too.
TESTED_TIMES = 8
# A piece that is not resolved is halved this many times. More would cost more builds than a loop.
HALVINGS = 3
# A node at which zeros change the compiled form moves this fraction of the piece away.
ASIDE = 1e-3
# A coefficient is known to this fraction of the largest in its row, and of those that it sums.
ROUNDING = 1e-14
# Where it has decayed, that may cost this many times the accuracy.
DECAYED = 100.0
# Up to this many geometric nodes can carry a polynomial in t itself.
PLAIN_NODES = 3


@dataclass(frozen=True)
class Piece:
    """The data at some `nodes`, for a polynomial in t or, if it `is_log`, in log t.

    One that `is_rough` has no polynomial, and every time in it needs a build of its own.
    """

    start: float
    end: float
    nodes: list[Data]
    is_log: bool = False
    is_rough: bool = False

    def weights(self, times: Array) -> Array:
        """Return for each time the weights of the nodes, by the barycentric formula."""
        nodes = np.array([node.t for node in self.nodes])
        if self.is_log:
            nodes, times = np.log(nodes), np.log(times)
        apart = (nodes[:, None] - nodes) / (np.ptp(nodes) or 1.0) + np.eye(len(nodes))
        offsets = times[:, None] - nodes
        on_node = offsets == 0
        terms = 1 / apart.prod(axis=1) / np.where(on_node, 1.0, offsets)
        terms = np.where(on_node.any(axis=1, keepdims=True), on_node, terms)
        return terms / terms.sum(axis=1, keepdims=True)


def allowed_errors(
    builds: Builds, entries: Array, values: Array, accuracy: float, summed: Array | float = 0.0
) -> Array:
    """Return how far each value may be off, by its size at that time and at the two beside it.

    Rounding is allowed for, also that of the terms that are `summed` for a value. But an entry that
    is clear of it at its largest is no noise, and must keep its digits as it decays.
    """
    sizes = np.pad(np.abs(values), ((1, 1), (0, 0)))
    nearby = np.maximum.reduce([sizes[:-2], sizes[1:-1], sizes[2:]])
    noise, coarsest = ROUNDING * builds.row_sizes[entries // builds.width], DECAYED * accuracy
    ceiling = np.where(noise <= coarsest * builds.peaks(entries), coarsest * nearby, np.inf)
    return accuracy * nearby + np.minimum(noise + ROUNDING * summed, ceiling)


@dataclass(frozen=True)
class PieceFinder:
    """The search for pieces that resolve the data of the builds to a relative `accuracy`."""

    builds: Builds
    span: Span
    accuracy: float

    def pieces(self, requested: Sequence[float]) -> list[Piece]:
        """Return the pieces of the whole span, in the order of time."""
        low, high = sorted(self.span)
        if low == high:
            return [Piece(low, high, [self.builds.at(low)])]
        tests = [self.span.between(low, high, share) for share in SPAN_TESTS]
        tests += requested if len(requested) <= TESTED_TIMES else []
        if (count := strides(high - low, self.span.max_step)) > 1:
            tests += [low + (k + PIECE_TESTS[0]) * (high - low) / count for k in range(count)]
        for t in tests:
            self._node(t, low, high)
        return list(self._within(low, high, HALVINGS))

    def _within(self, start: float, end: float, halvings: int) -> Iterator[Piece]:
        for share in PIECE_TESTS if halvings < HALVINGS else ():
            self._node(self.span.between(start, end, share), start, end)
        for count in NODE_COUNTS if halvings == HALVINGS else NODE_COUNTS[:-1]:
            shares = NODES[:: (len(NODES) - 1) // (count - 1)]
            nodes = [self._node(self.span.between(start, end, s), start, end) for s in shares]
            piece = Piece(start, end, nodes, self.span.is_log)
            plain = [replace(piece, is_log=False)] * (piece.is_log and count <= PLAIN_NODES)
            if found := next(filter(self._is_resolved, [*plain, piece]), None):
                yield found
                return
        if halvings == HALVINGS:
            self._require_repeatable(nodes[1])
        if halvings:
            middle = self.span.between(start, end)
            yield from self._within(start, middle, halvings - 1)
            yield from self._within(middle, end, halvings - 1)
        else:
            for t in (start, end):  # here no other time can stand in for them
                self.builds.at(t)
            yield Piece(start, end, self.builds.between(start, end), is_rough=True)

    def _node(self, t: float, start: float, end: float) -> Data:
        """Return the data at t; or beside it, if only that very time compiles to other cones."""
        try:
            return self.builds.at(t)
        except MoreRows:
            raise
        except OtherForm:
            farther = start if self.span.share(start, t) > self.span.share(t, end) else end
            return self.builds.at(self.span.between(t, farther, ASIDE))

    def _is_resolved(self, piece: Piece) -> bool:
        """Tell whether the piece's polynomial meets every build in it."""
        known = self.builds.between(piece.start, piece.end)
        entries, values = self.builds.table(known)
        _, at_nodes = self.builds.table(piece.nodes, entries)
        weights = piece.weights(np.array([data.t for data in known]))
        summed = np.abs(weights) @ np.abs(at_nodes)
        allowed = allowed_errors(self.builds, entries, values, self.accuracy, summed)
        return bool((np.abs(weights @ at_nodes - values) <= allowed).all())

    def _require_repeatable(self, data: Data) -> None:
        entries, values = self.builds.table([data, self.builds.fresh(data.t)])
        if (
            np.ptp(values, axis=0) > allowed_errors(self.builds, entries, values, self.accuracy)
        ).any():
            raise ValueError(
                f"`build` gave different data in two calls at t = {data.t:g}, so there is no path. "
                "Draw random data once outside it, or seed them inside it."
            )
