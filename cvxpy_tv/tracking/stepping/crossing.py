"""Finding where a segment leaves its face: an eigenvalue of x or of z passes through zero."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones import NOISE
from cvxpy_tv.tracking.methods.base import Segment
from cvxpy_tv.tracking.parametric import ParametricProblem

# Looking is cheap while all probes together hold about this many entries.
PROBED_ENTRIES = 40_000
FEWEST_PROBES, USUAL_PROBES, PROBES_PER_SPAN = 3, 12, 200
# The path is picked up again where the eigenvalue has reached this size: far enough for a clear
# sign and a usable inverse, and so near that a second crossing is rarely passed with it.
DEPTH = 3e-6


@dataclass(frozen=True)
class Crossing:
    """The margins `which` vanish at t, and are clearly negative `delay` later."""

    t: float
    which: Array
    delay: float


def margins(
    parametric: ParametricProblem, segment: Segment, times: Array, exact: Array | None = None
) -> Array:
    form, (theta, points) = parametric.form, segment.forecast(parametric, times)
    if not np.isfinite(points).all():
        return np.full((len(times), 2 * form.cones.count), -1.0)
    return segment.partition.margins(points, form.slack(theta, points), exact)


def first_crossing(parametric: ParametricProblem, segment: Segment, span: float) -> Crossing | None:
    probes = 1
    if segment.dense:
        wanted = max(
            USUAL_PROBES, int(PROBES_PER_SPAN * min(abs(segment.end - segment.origin) / span, 1))
        )
        probes = min(wanted, max(FEWEST_PROBES, PROBED_ENTRIES // parametric.form.cones.size))
    times = np.linspace(segment.origin, segment.end, probes + 1)
    crossed = margins(parametric, segment, times[1:]) < -NOISE
    if not crossed.any():
        return None
    index = int(crossed.any(axis=1).argmax())
    which, seen = crossed[index], {}

    def lowest(t: float) -> float:
        if t not in seen:
            seen[t] = margins(parametric, segment, np.array([t]), which).min() + NOISE
        return seen[t]

    good, bad = times[index], times[index + 1]
    if lowest(bad) >= 0:
        return Crossing(bad, which, (bad - good) * DEPTH)
    root = good
    if lowest(good) > 0:
        root = brentq(lowest, good, bad, xtol=1e-9 * abs(bad - good), rtol=1e-15, disp=False)
    # The slope at the root, from the nearest time at which the margin is clearly negative.
    beyond = min((t for t in seen if seen[t] < -DEPTH), key=lambda t: abs(t - root), default=bad)
    return Crossing(root, which, (beyond - root) * min(1.0, DEPTH / -seen[beyond]))
