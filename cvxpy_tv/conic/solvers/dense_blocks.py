"""A form as the solvers get it, in which every matrix is a dense block."""

from dataclasses import replace

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones import Partition
from cvxpy_tv.conic.form import ScaledForm, Snapshot
from cvxpy_tv.conic.outcome import SolverAnswer

from .cliques import CliqueForm
from .factorized import has_factors

# A residual that `point` removes by a projection counts with this weight.
PROJECTED_RESIDUAL = 1e-2


class DenseBlocks:
    """This holds the `form` that solvers get: the original, or the one in its cliques."""

    def __init__(self, original: ScaledForm) -> None:
        self._cliques = CliqueForm(original) if original.layout.sparse else None
        self.form = self._cliques.form if self._cliques else original
        # What a solver's primal residual weighs in its error.
        self.primal_weight = PROJECTED_RESIDUAL if self._cliques and has_factors(original) else 1.0

    def expanded(self, problem: Snapshot) -> Snapshot:
        """Return a snapshot of the original as one of `form`."""
        return self._cliques.expanded(problem) if self._cliques else problem

    def point(
        self, problem: Snapshot, x: Array, y: Array, error: float | None = None
    ) -> tuple[Partition, Array]:
        """Return a solution of `form` as a point of the original, with no claim about its ranks.

        Cliques are joined to the given `error`, or without one only roughly.
        """
        return (
            self._cliques.point(problem, x, y, error)
            if self._cliques
            else problem.cones.whole(y, x)
        )

    def ray(self, answer: SolverAnswer) -> SolverAnswer:
        """Return a ray of `form` as one of the original."""
        if self._cliques and answer.x is not None and answer.y is not None:
            x, y = self._cliques.restricted(answer.x, answer.y)
            return replace(answer, x=x, y=y)
        return answer
