"""The ranks that a point really has, which can differ from those of its partition.

Without strict complementarity an eigenvalue vanishes in both X and Z. The partition must give it
to one side, but the user's matrix does not have that rank.
"""

from .arrays import Array
from .cones import NOISE, Partition
from .form import ScaledForm

# Scaled eigenvalues up to this count as zero: the tracker lets them stray by the noise.
ZERO_EIGENVALUE = 10 * NOISE


def clear_ranks(form: ScaledForm, theta: Array, partition: Partition, points: Array) -> Array:
    """Return the ranks of X for each point, with eigenvalues in doubt kept off the user's side.

    The user's side is X in the primal reading, and Z in the dual one.
    """
    if form.dual_reading:
        z = form.slack(theta, points)
        return partition.ranks + partition.vanishing(points, z, ZERO_EIGENVALUE)
    return partition.ranks - partition.vanishing(points, None, ZERO_EIGENVALUE)
