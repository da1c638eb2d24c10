"""The search for where a segment leaves its face: an eigenvalue of x or z passes through zero."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.certificate import ROUNDING
from cvxpy_tv.conic.cones import NOISE
from cvxpy_tv.tracking.methods.base import Segment
from cvxpy_tv.tracking.parametric import ParametricProblem
from cvxpy_tv.tracking.span import Span

# A segment is probed at this many times, or at its share of this many a span if that is more.
USUAL_PROBES, PROBES_PER_SPAN = 12, 200
# Probes are cheap while they hold about this many entries together; a large problem gets fewer.
PROBED_ENTRIES, FEWEST_PROBES = 40_000, 3
# The path is picked up again where the eigenvalue has reached this size: far enough for a clear
# sign and a usable inverse, and so near that a second crossing is rarely passed with it.
DEPTH = 3e-6
# A crossing is faint if it has not reached the first size by the next probe. The second is the
# least that is clear of the noise.
FAINT, CLEAR = 10 * DEPTH, 3 * NOISE


@dataclass(frozen=True)
class Crossing:
    """A time t at which margins change sign.

    `which` is a mask of those margins. They are clearly negative `delay` later.
    If it `is_sharp`, they were clearly positive before, and the lowest is zero at t to rounding.
    If they are still faint a whole probe later, they leave the noise after `faint_delay`.
    """

    t: float
    which: Array
    delay: float
    is_sharp: bool = False
    faint_delay: float = 0.0

    @property
    def blocks(self) -> Array:
        """A mask of the blocks whose margins cross."""
        of_x, of_z = np.split(self.which, 2)
        return of_x | of_z


def margins(
    parametric: ParametricProblem, segment: Segment, times: Array, exact: Array | None = None
) -> Array:
    """Return the segment's margins at each time; with the mask `exact`, only those, exactly."""
    form = parametric.form
    theta, points = segment.forecast(parametric, times)
    if not np.isfinite(points).all():
        return np.full((len(times), 2 * form.cones.count), -1.0)
    return segment.partition.margins(points, form.slack(theta, points), exact)


def probe_count(parametric: ParametricProblem, segment: Segment, span: Span) -> int:
    if not segment.has_dense_output:
        return 1
    wanted = max(
        USUAL_PROBES, int(PROBES_PER_SPAN * min(span.share(segment.start, segment.end), 1))
    )
    return min(wanted, max(FEWEST_PROBES, PROBED_ENTRIES // parametric.form.cones.size))


def first_crossing(parametric: ParametricProblem, segment: Segment, span: Span) -> Crossing | None:
    """Find the first crossing that a grid of probes over the segment reveals."""
    times = np.linspace(segment.origin, segment.end, probe_count(parametric, segment, span) + 1)
    crossed = margins(parametric, segment, times[1:]) < -NOISE
    if not crossed.any():
        return None
    index = int(crossed.any(axis=1).argmax())
    return located(parametric, segment, crossed[index], times[index], times[index + 1])


def located(
    parametric: ParametricProblem, segment: Segment, which: Array, good: float, bad: float
) -> Crossing:
    """Locate the first zero of the margins `which`, between a time before it and one beyond."""
    seen: dict[float, float] = {}

    def lowest(t: float) -> float:
        if t not in seen:
            seen[t] = margins(parametric, segment, np.array([t]), which).min()
        return seen[t]

    def clear_excess(t: float) -> float:
        """Return the excess over the level, or zero where its sign is only rounding."""
        excess = lowest(t) - level
        return excess if abs(excess) > ROUNDING / 2 else 0.0

    if lowest(bad) >= -NOISE:
        return Crossing(bad, which, (bad - good) * DEPTH)
    # A margin that starts within the noise has no zero to speak of, only a way out of the noise.
    is_sharp = lowest(good) > NOISE
    level, root = 0.0 if is_sharp else -NOISE, good
    if lowest(good) > level:
        close = 1e-12 * abs(bad - good)
        root = brentq(clear_excess, good, bad, xtol=close, rtol=1e-15, disp=False)
    # The slope at the root comes from the nearest time at which the margin is clearly negative.
    beyond = min((t for t in seen if seen[t] < -DEPTH), key=lambda t: abs(t - root), default=bad)
    delay = (beyond - root) * min(1.0, DEPTH / (level - seen[beyond]))
    is_sharp = is_sharp and abs(lowest(root)) <= NOISE  # else the sign changes at a pole
    if is_sharp and which.sum() > 1:  # some of them cross only later
        which = which.copy()
        which[which] = margins(parametric, segment, np.array([root]), which)[0] <= NOISE
    faint_delay = (bad - root) * CLEAR / (level - seen[bad]) if seen[bad] > -FAINT else 0.0
    return Crossing(root, which, delay, is_sharp, faint_delay)
