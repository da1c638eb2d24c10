"""The state from which a method takes a step."""

from dataclasses import dataclass, replace

import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones import Partition
from cvxpy_tv.conic.form import ScaledForm

from .linearization import Linearization


@dataclass(frozen=True)
class State:
    """An optimal point of a form at time t, with the factored Newton system at that point.

    `jumped` says that the solution is discontinuous on the way to t.
    Only `tv.Newton`, which has no use for it, makes states without a `linearization`.
    """

    t: float
    form: ScaledForm
    partition: Partition
    point: Array
    linearization: Linearization | None = None
    jumped: bool = False

    def with_jump(self, jumped: bool) -> "State":
        return replace(self, jumped=jumped)

    @property
    def nullity(self) -> int:
        return self.linearization.saddle.nullity if self.linearization else 0

    @property
    def is_unique(self) -> bool:
        """Whether the user's variables are unique: X in the primal reading, λ in the dual one."""
        assert self.linearization is not None
        of_x, of_z = np.split(self.loose, 2)
        return not (of_z if self.form.dual_reading else of_x).any()

    @property
    def loose(self) -> Array:
        """A mask of the margins, of x and then of z, that depend on a choice among optima."""
        if self.linearization and self.linearization.saddle.singular:
            return self.linearization.null_space.loose.ravel()
        return np.zeros(2 * len(self.partition.ranks), bool)
