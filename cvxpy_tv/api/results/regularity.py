"""Which of the assumptions A1 to A3 hold at a point."""

import math
from dataclasses import dataclass

import numpy as np

from cvxpy_tv.conic import regularity
from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.form import ScaledForm
from cvxpy_tv.conic.sample import WorkCounts
from cvxpy_tv.modeling.recover.redundancy import repeats_equations
from cvxpy_tv.modeling.recover.spectra import matrix_eigenvalues
from cvxpy_tv.report import tables
from cvxpy_tv.tracking.cold import ColdSolver
from cvxpy_tv.tracking.corrector.newton import Corrector
from cvxpy_tv.tracking.data.curve import LinearCurve
from cvxpy_tv.tracking.parametric import ParametricProblem

from .derivative import LocalPath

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
    """It `holds` if its `margin` exceeds the `threshold`; `meaning` tells what a failure means."""

    assumption: str
    name: str
    margin: float
    threshold: float

    @property
    def holds(self) -> bool:
        return self.margin > self.threshold

    @property
    def meaning(self) -> str:
        return MEANINGS[self.name]


@dataclass(frozen=True, repr=False)
class Regularity:
    """The assumptions at time `t`, for the equilibrated standard form.

    `rank` is that of its X over all matrix blocks, and `rank_bound` the largest that a unique
    optimum can have. `step_bound` is the theory's 2·λ_r / (‖dX/dt‖·(√(r+4) + √r)), from
    `lowest_eigenvalue` and `speed` in the user's units; it is NaN where X has no derivative.
    """

    t: float
    conditions: tuple[Condition, ...]
    rank: int
    rank_bound: int
    lowest_eigenvalue: float
    speed: float

    def holds(self, assumption: str | None = None) -> bool:
        """Whether "A1", "A2", "A3" or a condition of this name holds; by default all of them."""
        chosen = [c for c in self.conditions if assumption in (None, c.assumption, c.name)]
        if not chosen:
            raise ValueError(
                f"Ask for A1, A2, A3 or one of {', '.join(MEANINGS)}; not {assumption!r}."
            )
        return all(condition.holds for condition in chosen)

    @property
    def step_bound(self) -> float:
        spread = math.sqrt(self.rank + 4) + math.sqrt(self.rank)
        return 2 * self.lowest_eigenvalue / (self.speed * spread) if self.speed else math.inf

    def _rows(self) -> tables.Rows:
        return [("", "condition", "holds", "margin", "")] + [
            (
                c.assumption,
                c.name,
                "yes" if c.holds else "NO",
                f"{c.margin:.1e}",
                "" if c.holds else c.meaning,
            )
            for c in self.conditions
        ]

    def _caption(self) -> str:
        return (
            f"Standard form at t = {self.t:g}: rank {self.rank} (bound {self.rank_bound}), "
            "λ_r(X) = "
            f"{self.lowest_eigenvalue:.3g}, ‖dX/dt‖ = {self.speed:.3g}, "
            f"step bound {self.step_bound:.3g}"
        )

    def __repr__(self) -> str:
        return f"{self._caption()}\n{tables.text(self._rows(), numeric=[3])}"

    def _repr_html_(self) -> str:
        return tables.html(self._rows(), self._caption())


def optimal_value(form: ScaledForm) -> float:
    theta = np.array([1.0, 0.0])
    return ColdSolver(ParametricProblem(form, LinearCurve(theta, theta), 1e-9), None, None)(
        0.0, False
    )[0].value


def diagnose(near: LocalPath) -> Regularity:
    model, sample, form = near.model, near.sample, near.model.form
    assert sample.partition is not None and sample.point is not None
    problem, x, y = (
        form.at(model.theta(sample)),
        sample.partition.x(sample.point),
        sample.point[: form.m],
    )
    if state := Corrector(problem, WorkCounts()).polish(sample.t, x, y):
        x, y = state.partition.x(state.point), state.point[: form.m]
    # Without strict complementarity, eigenvalues vanish only like the root of the residual.
    vanishing = 1e-6 if state else max(1e-6, 10 * math.sqrt(sample.residual))
    margins, singular = regularity.margins(problem, x, y, vanishing), regularity.SINGULAR
    primal, dual = map(optimal_value, regularity.slater_problems(problem))
    conditions = (
        Condition(
            "A1",
            "surjectivity",
            0.0 if repeats_equations(model) else margins.surjectivity,
            singular,
        ),
        Condition("A2", "primal feasibility", 1 - primal, singular),
        Condition("A2", "dual feasibility", dual, singular),
        Condition("A3", "strict complementarity", margins.complementarity, vanishing),
        Condition("A3", "primal nondegeneracy", margins.primal_nondegeneracy, singular),
        Condition("A3", "dual nondegeneracy", margins.dual_nondegeneracy, singular),
    )
    rank = int(np.sum(matrix_eigenvalues(form, form.layout.entries.pack(x)) > vanishing))
    lowest = matrix_eigenvalues(form, form.unscaled_x(x))[-rank] if rank else math.nan
    bounds = (
        min(n, math.isqrt(form.m) if hermitian else (math.isqrt(8 * form.m + 1) - 1) // 2)
        for n, hermitian in form.layout.blocks.psd
    )
    return Regularity(sample.t, conditions, rank, sum(bounds), float(lowest), speed(near))


def speed(near: LocalPath) -> float:
    """‖dX/dt‖ over the matrix blocks; the larger of the two at a kink."""
    form = near.model.form
    slopes: list[Array] = [form.unscaled_x(side.x[1]) for side in near.limits if side]
    if not slopes or len(slopes) < len(near.limits):
        return math.nan
    return float(max(np.linalg.norm(slope[form.layout.blocks.vector_size :]) for slope in slopes))
