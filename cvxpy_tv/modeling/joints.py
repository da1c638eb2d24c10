"""The times at which a span must change its units, because its squares outgrow them.

Rows and columns keep working when their data change by many orders. The cone of a square does not:
its value is lost in rounding once the square is far from the size that the cone was balanced for.
"""

from contextlib import suppress

import numpy as np

from cvxpy_tv.conic.arrays import Array, largest
from cvxpy_tv.modeling.reduce.squares import balancing_angles
from cvxpy_tv.tracking.span import Span

from .model import Model

# Within one stretch, the balance of a cone changes by at most the logarithm of this factor.
WIDEST_ANGLE = np.log(1e3)
# A joint is located by this many bisections, and a span has at most this many joints.
JOINT_BISECTIONS, MOST_JOINTS = 60, 12


def joints(model: Model, span: Span) -> tuple[float, ...]:
    """Return the times between stretches, in the order of the run. Mostly there are none."""
    program = model.presolved.program
    found: list[float] = []
    if not program.soc:
        return ()

    def angles(t: float) -> Array:
        return balancing_angles(program, model.terms(np.array([t]))[0])

    with suppress(Exception):  # the run reports a failure of the data when it gets there
        start, own = span.start, angles(span.start)
        for goal in (0.0, span.end) if min(span) < 0 < max(span) else (span.end,):
            while len(found) < MOST_JOINTS and largest(angles(goal) - own) > WIDEST_ANGLE:
                near, far = start, goal
                for _ in range(JOINT_BISECTIONS):
                    middle = span.between(near, far)
                    change = largest(angles(middle) - own)
                    if 0.8 * WIDEST_ANGLE < change <= 0.9 * WIDEST_ANGLE:
                        break
                    near, far = (near, middle) if change > 0.9 * WIDEST_ANGLE else (middle, far)
                found.append(start := middle)
                own = angles(start)
    return tuple(t for t in dict.fromkeys(found) if t not in tuple(span))
