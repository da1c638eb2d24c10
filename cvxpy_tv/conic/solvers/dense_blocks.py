"""A form as most solvers get it, in which every matrix is a dense block."""

from dataclasses import replace
from functools import cached_property

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones import Partition
from cvxpy_tv.conic.form import ScaledForm, Snapshot

from .cliques import CliqueForm, clique_entries
from .factorized import has_factors
from .rays import Refutation

# A residual that `invert` removes by a projection counts with this weight.
PROJECTED_RESIDUAL = 1e-2
# The form in cliques takes about this many bytes for each entry of its Schur matrix.
CLIQUE_ENTRY_BYTES = 150.0


class DenseBlocks:
    """The last reduction before a solver: sparse blocks are replaced by their cliques.

    It works on one snapshot at a time. Its `form` is the original if that has no sparse block.
    """

    def __init__(self, original: ScaledForm) -> None:
        self.original = original
        is_projected = original.layout.sparse and has_factors(original)
        # What a solver's primal residual weighs in its error.
        self.primal_weight = PROJECTED_RESIDUAL if is_projected else 1.0

    @cached_property
    def _cliques(self) -> CliqueForm | None:
        return CliqueForm(self.original) if self.original.layout.sparse else None

    @property
    def form(self) -> ScaledForm:
        return self._cliques.form if self._cliques else self.original

    @property
    def memory(self) -> float:
        """The bytes that wide cliques would take, estimated without making the `form`."""
        if any(one.is_hopeless for one in self.original.layout.sparse.values()):
            return self.original.memory
        is_wide = self.original.layout.has_wide_cliques
        return clique_entries(self.original) * CLIQUE_ENTRY_BYTES if is_wide else 0.0

    def apply(self, problem: Snapshot) -> Snapshot:
        """Return a snapshot of the original as one of `form`."""
        return self._cliques.expanded(problem) if self._cliques else problem

    def invert(
        self, problem: Snapshot, x: Array, y: Array, error: float | None = None
    ) -> tuple[Partition, Array]:
        """Return a solution of `form` as a point of the original, with no claim about its ranks.

        Cliques are joined to the given `error`, or without one only roughly.
        """
        if self._cliques:
            return self._cliques.point(problem, x, y, error)
        return problem.cones.whole(y, x)

    def invert_ray(self, claim: Refutation) -> Refutation:
        """Return a claim about a ray of `form` as one about the original."""
        ray = claim.answer
        if self._cliques and ray.x is not None and ray.y is not None:
            x, y = self._cliques.restricted(ray.x, ray.y)
            return replace(claim, answer=replace(ray, x=x, y=y))
        return claim
