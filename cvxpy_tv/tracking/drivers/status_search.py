"""The search for where the status changes, by cold solves between two times of different status."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from cvxpy_tv.conic.outcome import OPTIMAL, SOLVER_ERROR, kind
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.tracking.span import Span

# Changes of status are located to this fraction of the span. Nearer to one, no solver can tell.
RESOLUTION = 4e-7


@dataclass(frozen=True)
class KnownStatus:
    """A time whose status is known, from a segment or from the `sample` of a cold solve.

    `near_change` says that a segment ends there or that a solver had trouble, both of which
    mostly happen right beside a change of status.
    """

    t: float
    status: str
    near_change: bool = False
    sample: Sample | None = None


def brackets(
    probe: Callable[[float], Sample | None], left: KnownStatus, right: KnownStatus, span: Span
) -> Iterator[tuple[KnownStatus, KnownStatus, float]]:
    """Yield the two sides of each change of status that is found, within the resolution.

    The search bisects. If one end is near a change, it starts beside that end and widens.
    With the sides comes the distance between the nearest times whose status is not a guess.
    """
    reach, proved_left, proved_right = RESOLUTION, left.t, right.t
    while left.status != right.status and (gap := span.share(left.t, right.t)) > 1.01 * RESOLUTION:
        near, far = (left, right) if left.near_change else (right, left)
        t = span.between(near.t, far.t, min(reach / gap, 0.5) if near.near_change else 0.5)
        reach *= 10
        if t in (left.t, right.t) or (sample := probe(t)) is None:
            break
        status = kind(sample.status)
        if status == SOLVER_ERROR:  # only a solution proves itself
            status = right.status if left.status == OPTIMAL else left.status
        if sample.status == left.status:
            proved_left = t
        elif sample.status == right.status:
            proved_right = t
        if status == left.status:
            left = KnownStatus(t, status, left.near_change, sample)
        elif status == right.status:
            right = KnownStatus(t, status, right.near_change, sample)
        else:
            middle = KnownStatus(t, status, False, sample)
            yield from brackets(probe, left, middle, span)
            left, proved_left = middle, t
    if left.status != right.status:
        yield left, right, max(abs(proved_right - proved_left), RESOLUTION * span.length_at(left.t))
