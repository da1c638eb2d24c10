"""Mehrotra's predictor-corrector step (SIAM J. Optim. 2, 1992), for every interior-point method.

The step works on the pair x and z of the cones that are kept interior. All else, such as the
residuals or the cones that stay on a face, is in the linear system that gives the directions.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones import ConeProduct
from cvxpy_tv.conic.cones.product import ProductMetric

# After a short predictor, a step goes this share of the way to the boundary.
TIMID_STEP = 0.9


@dataclass(frozen=True)
class Direction:
    """A change of the interior x and z, and of the multipliers y.

    Each cone that is on a face has the change of its part in `parts`, and its coordinates `within`.
    """

    dx: Array
    dy: Array
    dz: Array
    parts: list[Array] = field(default_factory=list)
    within: list[Array] = field(default_factory=list)


@dataclass(frozen=True)
class StepRule:
    """The settings of a step.

    After a full predictor it goes the `boldest` share of the way to the boundary. The corrector is
    applied at most `correctors` times, and aims at no less than `least_centring` of the gap.
    With `equal_lengths`, x and z take the same step.
    """

    boldest: float = 0.99
    correctors: int = 1
    least_centring: float = 0.0
    equal_lengths: bool = False


# A linear system returns the direction in which dx + H·dz is the given aim.
System: TypeAlias = Callable[[Array], Direction]


def predictor_corrector(
    cones: ConeProduct,
    metric: ProductMetric,
    x: Array,
    z: Array,
    predictor: System,
    corrector: Callable[[float, float], System],
    rule: StepRule,
) -> tuple[Direction, float, float]:
    """Return a direction, and the lengths of the step for x and for z.

    `corrector` gives the system for a step towards the gap μ, from μ and its share of the present.
    """
    rulers = cones.ruler(x), cones.ruler(z, dual=True)

    def lengths(direction: Direction, share: float, rough: bool) -> tuple[float, float]:
        changes = zip(rulers, (direction.dx, direction.dz), strict=True)
        primal, dual = (share * ruler(change, 1 / share, rough) for ruler, change in changes)
        return (min(primal, dual),) * 2 if rule.equal_lengths else (primal, dual)

    # The predictor aims at zero gap.
    aim = -x * cones.signed
    direction = predictor(aim)
    primal, dual = lengths(direction, 1.0, True)
    if not cones.degree:
        return direction, primal, dual
    # The corrector centres the more, the less of the gap the predictor would close.
    gap, reach = x @ z, min(primal, dual)
    gap_left = max((x + primal * direction.dx) @ (z + dual * direction.dz), 0) / gap
    centring = max(min(gap_left, 1) ** max(1, 3 * reach**2), rule.least_centring)
    mu = centring * gap / cones.degree
    system, aim = corrector(mu, centring), aim + mu * metric.w
    best = direction, 0.0, 0.0
    for _ in range(rule.correctors):
        direction = system(aim - metric.second_order(direction.dx, direction.dz))
        primal, dual = lengths(direction, TIMID_STEP + (rule.boldest - TIMID_STEP) * reach, False)
        if not min(primal, dual) > min(best[1:]):
            break
        best, reach = (direction, primal, dual), max(reach, min(primal, dual))
        if reach >= (TIMID_STEP if rule.equal_lengths else 1):
            break
    return best
