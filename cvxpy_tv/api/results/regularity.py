"""Which of the assumptions A1 to A3 hold at a point."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cvxpy_tv.conic import regularity
from cvxpy_tv.conic.arrays import Array, consecutive
from cvxpy_tv.conic.effort import Budget, WorkCounts
from cvxpy_tv.conic.form import ScaledForm
from cvxpy_tv.conic.margin import MarginProblem
from cvxpy_tv.modeling.recover.batch import Batch
from cvxpy_tv.modeling.recover.completion import Outer
from cvxpy_tv.modeling.recover.embedding import dense_form, dense_point
from cvxpy_tv.modeling.recover.redundancy import repeats_equations
from cvxpy_tv.modeling.recover.spectra import eigenvalues_of_x
from cvxpy_tv.report import tables
from cvxpy_tv.tracking.cold import ColdSolver
from cvxpy_tv.tracking.corrector.newton import Corrector
from cvxpy_tv.tracking.data.curve import LinearCurve
from cvxpy_tv.tracking.parametric import ParametricProblem

from .derivative import LocalPath

# In the scaled problem, an eigenvalue below this counts as zero.
VANISHING_EIGENVALUE = 1e-6
# The problems that measure strict feasibility are solved well below the threshold of their margin.
SLATER_TOL = 1e-9

MEANINGS = {
    "surjectivity": "Some equations follow from others, so their multipliers are not unique.",
    "primal feasibility": "No feasible X is definite, so multipliers are unbounded or absent.",
    "dual feasibility": "No feasible Z is definite, so optimal X are unbounded or absent.",
    "strict complementarity": "X and Z share a null vector, so the rank may change with a kink.",
    "primal nondegeneracy": "The equations overdetermine X, so multipliers may not be unique.",
    "dual nondegeneracy": "X can move within the null space of Z, so it may not be unique.",
}


@dataclass(frozen=True)
class Condition:
    """One part of an assumption of the theory, as tested at a point.

    Attributes
    ----------
    assumption : {"A1", "A2", "A3"}
        The assumption that it belongs to.
    name : str
        Its name, such as "strict complementarity".
    margin, threshold : float
        How far it is from failing, and the least margin that can be told from zero.
    holds : bool
        Whether the margin exceeds the threshold.
    meaning : str
        What a failure means for the solution.

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
    >>> first = tv.track(problem, t, (1, 2))(1.5).regularity().conditions[0]
    >>> print(first.assumption, first.name, first.holds)
    A1 surjectivity True
    """

    assumption: str
    name: str
    margin: float
    threshold: float

    @property
    def holds(self) -> bool:
        """Whether the margin exceeds the threshold."""
        return self.margin > self.threshold

    @property
    def meaning(self) -> str:
        """What a failure of the condition means for the solution."""
        return MEANINGS[self.name]


@dataclass(frozen=True, repr=False)
class Regularity:
    """The assumptions of the theory, and which of them hold at a point.

    It speaks of the scaled standard form, whose matrix variable is called X, and prints as a table.

    Attributes
    ----------
    t : float
        The time.
    conditions : tuple of Condition
        The parts of the assumptions A1 to A3.
    rank, rank_bound : int
        The rank r of X over all matrix blocks, and the largest that a unique optimum can have.
    lowest_eigenvalue : float
        The least nonzero eigenvalue λ_r of X, in the user's units.
    speed : float
        ‖dX/dt‖ in the user's units, or NaN where X has no derivative.
    step_bound : float
        The theory's bound on a step, 2·λ_r / (‖dX/dt‖·(√(r+4) + √r)).

    Examples
    --------
    >>> import cvxpy as cp, cvxpy_tv as tv
    >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
    >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
    >>> found = tv.track(problem, t, (1, 2))(1.5).regularity()
    >>> found.rank, round(found.lowest_eigenvalue, 6), round(found.speed, 6)
    (1, 3.0, 2.0)
    """

    t: float
    conditions: tuple[Condition, ...]
    rank: int
    rank_bound: int
    lowest_eigenvalue: float
    speed: float

    def holds(self, assumption: str | None = None) -> bool:
        """Tell whether an assumption, or one of its conditions, holds.

        Parameters
        ----------
        assumption : str, optional
            "A1", "A2", "A3" or the name of a condition. By default all of them must hold.

        Returns
        -------
        bool

        Raises
        ------
        ValueError
            If there is no such assumption or condition.

        Examples
        --------
        >>> import cvxpy as cp, cvxpy_tv as tv
        >>> t, X = cp.Parameter(), cp.Variable((2, 2), PSD=True)
        >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == t])
        >>> tv.track(problem, t, (1, 2))(1.5).regularity().holds("strict complementarity")
        True
        """
        chosen = [c for c in self.conditions if assumption in (None, c.assumption, c.name)]
        if not chosen:
            raise ValueError(
                f"Ask for A1, A2, A3 or one of {', '.join(MEANINGS)}; not {assumption!r}."
            )
        return all(condition.holds for condition in chosen)

    @property
    def step_bound(self) -> float:
        """The longest step in time that the theory of the published method covers."""
        spread = math.sqrt(self.rank + 4) + math.sqrt(self.rank)
        return 2 * self.lowest_eigenvalue / (self.speed * spread) if self.speed else math.inf

    def _rows(self) -> tables.Rows:
        rows = [("", "condition", "holds", "margin", "")]
        for condition in self.conditions:
            verdict = "yes" if condition.holds else "NO"
            meaning = "" if condition.holds else condition.meaning
            margin = f"{condition.margin:.1e}"
            rows.append((condition.assumption, condition.name, verdict, margin, meaning))
        return rows

    def _caption(self) -> str:
        return (
            f"Standard form at t = {self.t:g}: rank {self.rank} (bound {self.rank_bound}), "
            f"λ_r(X) = {self.lowest_eigenvalue:.3g}, ‖dX/dt‖ = {self.speed:.3g}, "
            f"step bound {self.step_bound:.3g}"
        )

    def __repr__(self) -> str:
        return f"{self._caption()}\n{tables.text(self._rows(), numeric=[3])}"

    def _repr_html_(self) -> str:
        return tables.html(self._rows(), self._caption())


def margin_value(form: ScaledForm, theta: Array, of_z: bool) -> float:
    """Return the optimal value of the problem that measures the margin of X or of Z at θ."""
    margin = MarginProblem(form, of_z).form
    parametric = ParametricProblem(margin, LinearCurve.constant(theta), SLATER_TOL)
    return ColdSolver(parametric, remedies=0)(0.0, False)[0].value


def diagnose(local: LocalPath) -> Regularity:
    """Test the assumptions at the sample of a local path."""
    model, sample = local.model, local.sample
    assert sample.partition is not None and sample.point is not None and sample.form
    form = sample.form.whole
    if curved := form.layout.blocks.curved:
        raise ValueError(
            f"The assumptions speak of symmetric cones, and this problem has a {curved[0].name} "
            "cone. `path.stats` and `path.events` tell how smoothly it was followed."
        )
    dense = dense_form(form)
    theta = model.theta(sample)
    partition, point = sample.partition, sample.point
    vanishing = VANISHING_EIGENVALUE
    corrector = Corrector(sample.form.at(theta), Budget(WorkCounts()))
    if state := corrector.polish(sample.t, partition, point):
        partition, point = state.partition, state.point
    else:
        # Without strict complementarity, eigenvalues vanish only like the root of the residual.
        vanishing = max(vanishing, 10 * math.sqrt(sample.residual))
    batch = Batch(sample.form, theta[None], partition, point[None])
    (theta,), (x, y) = batch.solution.theta, dense_point(batch)
    snapshot = form.at(theta)
    measures = regularity.measures(snapshot if dense is form else dense.at(theta), x, y, vanishing)
    surjectivity = 0.0 if repeats_equations(model) else measures.surjectivity
    primal, dual = (margin_value(form, theta, of_z) for of_z in (False, True))
    if len(model.presolved.pinched):  # the user's inequalities have no interior
        primal, dual = (primal, 0.0) if form.dual_reading else (1.0, dual)
    singular = regularity.SINGULAR
    conditions = (
        Condition("A1", "surjectivity", surjectivity, singular),
        Condition("A2", "primal feasibility", 1 - primal, singular),
        Condition("A2", "dual feasibility", dual, singular),
        Condition("A3", "strict complementarity", measures.complementarity, vanishing),
        Condition("A3", "primal nondegeneracy", measures.primal_nondegeneracy, singular),
        Condition("A3", "dual nondegeneracy", measures.dual_nondegeneracy, singular),
    )
    joints = form.m - form.coefficients.m  # each is counted in two pieces
    rank = matrix_rank(dense, x, vanishing) - joints
    lowest = eigenvalues_of_x(batch)[0, -rank] if rank else math.nan
    return Regularity(sample.t, conditions, rank, rank_bound(form), float(lowest), speed(local))


def matrix_rank(form: ScaledForm, x: Array, vanishing: float) -> int:
    """Count the eigenvalues above `vanishing` in the matrices of a flat x without sparse blocks."""
    rank = 0
    for group, span in zip(form.layout.groups, form.layout.spans, strict=True):
        n, hermitian = form.layout.blocks.psd[group[0]]
        entries = x[span].view(complex) if hermitian else x[span]
        rank += int(np.count_nonzero(np.linalg.eigvalsh(entries.reshape(-1, n, n)) > vanishing))
    return rank


def rank_bound(form: ScaledForm) -> int:
    """Return the largest total rank of a unique optimum.

    With m equations a real block has r(r+1)/2 ≤ m, and a Hermitian one r² ≤ m.
    """
    real_bound = (math.isqrt(8 * form.m + 1) - 1) // 2
    hermitian_bound = math.isqrt(form.m)
    return sum(
        min(n, hermitian_bound if hermitian else real_bound)
        for n, hermitian in form.layout.blocks.psd
    )


def speed(local: LocalPath) -> float:
    """Return ‖dX/dt‖ over the matrix blocks; at a kink, the larger of the two."""
    limits = local.near.limits
    speeds = [one_sided_speed(local.batch(side)) for side in limits if side]
    return max(speeds) if speeds and len(speeds) == len(limits) else math.nan


def one_sided_speed(side: Batch) -> float:
    blocks = side.form.whole.coefficients.blocks
    slope = side.solution.x[1]
    spans = consecutive(blocks.matrix_sizes, blocks.vector_size)
    norms = [
        Outer.of(side, k).norms()[1] if k in blocks.patterns else np.linalg.norm(slope[span])
        for k, span in enumerate(spans)
    ]
    return float(np.linalg.norm(norms))
