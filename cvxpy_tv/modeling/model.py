"""A compiled problem: its standard form, and the way from a solution back to the user's terms."""

import copy
from collections.abc import Iterator
from itertools import groupby

import cvxpy as cp
import numpy as np

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.certificate import batches
from cvxpy_tv.conic.form import ScaledForm
from cvxpy_tv.conic.ranks import clear_ranks
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.compile.builder import ProgramBuilder
from cvxpy_tv.modeling.compile.extractor import Extractor, part_weights, selecting
from cvxpy_tv.modeling.compile.terms import Terms, new_terms
from cvxpy_tv.modeling.recover.ranks import RankMap
from cvxpy_tv.modeling.recover.solutions import SolutionReader
from cvxpy_tv.modeling.reduce.presolve import presolve
from cvxpy_tv.modeling.reduce.reading import read
from cvxpy_tv.modeling.reduce.squares import ConeRotation, balanced
from cvxpy_tv.modeling.validation import require_memory

# Data that have grown by this factor since they were scaled need that done again.
DRIFT = 100.0


class Model(SolutionReader):
    """A problem compiled to a standard form, which reads samples back in the user's terms.

    The constructor compiles. `scaled` then gives a copy with a `form` in fixed units, to which
    samples refer.
    """

    form: ScaledForm
    rank_map: RankMap
    typical: Array
    rotation: ConeRotation | None = None

    def __init__(self, problem: cp.Problem, t: cp.Parameter | None, origin: float = 0.0) -> None:
        super().__init__(problem, new_terms(problem, t, origin))
        builder = ProgramBuilder(problem, self.terms)
        self.columns, self.program = builder.columns, builder.program
        self.placed = [placed for placed in builder.placed if placed.subject is not None]
        self.atom_constraints = [placed for placed in builder.placed if placed.atom is not None]
        # By the object, as `Constraint.copy` gives two constraints one id.
        self._written = {placed.constraint: placed for placed in self.placed if placed.is_written}
        visible = np.zeros(builder.program.size)
        for placed in self._written.values():
            visible[placed.rows] = 1
        auxiliary = np.arange(self.columns.count) > 0
        for variable in problem.variables():
            for part in self.columns.of(variable):
                auxiliary[part.column] = False
        self.presolved = presolve(builder.program, visible, auxiliary)
        self.reading = read(self.presolved.program, self.columns.count, self.terms)

    def scaled(self, typical: Array) -> "Model":
        """Return a copy whose form is scaled for these magnitudes of θ."""
        model = copy.copy(self)
        program, model.rotation = balanced(self.presolved.program, typical)
        if model.rotation or self.rotation:
            model.reading = read(program, self.columns.count, self.terms)
        model.typical = typical
        model.form = ScaledForm(model.reading.coefficients, typical)
        model.rank_map = RankMap(
            self.placed, self.atom_constraints, self.presolved, model.reading, model.form.layout
        )
        require_memory(model.form.memory, f"The Schur matrix of {model.form.m:,} equations")
        return model

    def suits(self, theta: Array) -> bool:
        """Tell whether the scaling still fits data of this size."""
        now = self.terms.sizes(np.abs(theta))
        then = self.terms.sizes(self.typical)
        # Small data may be passing through zero, so they get more room.
        steady = (now < DRIFT * then) & ((now > then / DRIFT**2) | (now == 0))
        if not steady.all():
            return False
        if not self.form.moving:
            return True
        # The coefficients of the equations move too, so compare the size of each.
        ones = np.ones((2, self.form.cones.count))
        rows, before = self.form.couplings.image(np.abs([theta, self.typical]), ones)
        return bool(np.all((rows <= DRIFT * before) & ((rows >= before / DRIFT) | (rows == 0))))

    def batches(self, samples: list[Sample]) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Yield θ, and the scaled x, λ and points, for runs of samples with one partition."""
        for partition, group in groupby(samples, key=lambda sample: sample.partition):
            run = list(group)
            assert partition is not None
            for batch in batches(self.form, len(run)):
                points = np.array([sample.point for sample in run[batch]])
                theta = np.array([self.theta(sample) for sample in run[batch]])
                yield theta, partition.x(points), points[:, : self.form.m], points

    def theta(self, sample: Sample) -> Array:
        """Return the terms at which a sample was solved."""
        return self.terms(np.array([sample.t]))[0] if sample.theta is None else sample.theta

    def columns_of(self, theta: Array, x: Array, y: Array) -> Array:
        """Return the columns of the cone program, for a batch of the scaled x and λ.

        The map is linear, so it takes derivatives to derivatives.
        """
        found = self.reading.x(theta, self.form.unscaled_x(x), self.form.unscaled_y(y))
        found[:, 0] = theta[:, 0]
        return self.presolved.original_columns(found)

    def rows_of(self, theta: Array, x: Array, points: Array) -> Array:
        """Return the multipliers of the cone program's rows, for a batch."""
        form = self.form
        z = form.unscaled_z(form.slack(theta, points))
        rows = self.reading.y(theta, form.unscaled_x(x), form.unscaled_y(points[:, : form.m]), z)
        if self.rotation:
            rows = self.rotation.original_rows(rows)
        return self.presolved.original_rows(rows)

    def ray_duals(self, sample: Sample) -> dict[int, Array] | None:
        """Map a Farkas ray back as `rows_of` maps a solution, but without the objective.

        As in SCS, its length is such that the constraints, weighted by it, add up to 1 ≤ 0.
        """
        if sample.ray is None or sample.ray.x is None or sample.ray.y is None:
            return None
        form, theta = self.form, self.theta(sample)[None]
        x, y = sample.ray.x[None], sample.ray.y[None]
        data = form.data(theta)
        gain = form.value_unit * (np.vecdot(data.b, y) - np.vecdot(data.c, x)).item()
        z = form.unscaled_z(form.slack(theta, y, c=np.zeros_like(x)))
        rows = self.reading.y(theta, form.unscaled_x(x), form.unscaled_y(y), z, is_ray=True)
        if self.rotation:
            rows = self.rotation.original_rows(rows)
        rows = self.presolved.original_rows(rows) / gain
        return {each.id: placed.dual(rows)[0] for each, placed in self._written.items()}

    def _variables(self, samples: list[Sample], variables: list[cp.Variable]) -> list[Array]:
        values = [self.blank(len(samples), variable) for variable in variables]
        done = 0
        for theta, x, y, _ in self.batches(samples):
            columns = self.columns_of(theta, x, y)
            for value, variable in zip(values, variables, strict=True):
                found = self.columns.value(variable, columns)
                value[done : done + len(x)] = clipped(variable, found)
            done += len(x)
        return values

    def _duals(self, samples: list[Sample], constraints: list[cp.Constraint]) -> list[Array]:
        found: list[list[Array]] = [[] for _ in constraints]
        for theta, x, _, points in self.batches(samples):
            rows = self.rows_of(theta, x, points)
            for pieces, constraint in zip(found, constraints, strict=True):
                pieces.append(self._written[constraint].dual(rows))
        return [np.concatenate(pieces) for pieces in found]

    def coefficients_of(self, expr: cp.Expression) -> tuple[Terms, list]:
        """Compile an affine expression, to terms of its own and a tensor for each of its parts."""
        terms = new_terms(cp.Problem(cp.Minimize(0), [expr == 0]), self.terms.t, self.terms.origin)
        own = {id(parameter) for parameter, _ in self.terms.held}
        others = [pair for pair in terms.held if id(pair[0]) not in own]
        terms.held = self.terms.held + others
        extractor = Extractor(terms, self.columns, lambda atom: atom)
        every = np.arange(expr.size)
        return terms, [extractor.rows(expr, selecting(every, w)) for w in part_weights(expr)]

    def clear_ranks(self, samples: list[Sample]) -> list[Array]:
        """Return the ranks of X at solved samples, as the user's matrices show them."""
        found: list[Array] = []
        for partition, group in groupby(samples, key=lambda sample: sample.partition):
            run = list(group)
            assert partition is not None
            if (stated := run[0].ranks) is not None:
                found += [stated] * len(run)
                continue
            for batch in batches(self.form, len(run)):
                points = np.array([sample.point for sample in run[batch]])
                theta = np.array([self.theta(sample) for sample in run[batch]])
                found += list(clear_ranks(self.form, theta, partition, points))
        return found

    def ranks(self, samples: list[Sample]) -> Array:
        found = self.clear_ranks([sample for sample in samples if sample.solved])
        distinct = {ranks.tobytes(): ranks for ranks in found}
        total_of = {key: self.rank_map.total(ranks) for key, ranks in distinct.items()}
        totals = np.zeros(len(samples), int)
        totals[[sample.solved for sample in samples]] = [total_of[r.tobytes()] for r in found]
        return totals

    def rank_of(self, subject: cp.Variable | cp.Constraint, sample: Sample) -> int:
        return self.rank_map.rank_of(subject, self.clear_ranks([sample])[0])


def clipped(variable: cp.Variable, values: Array) -> Array:
    """Give a signed variable its sign exactly, as CVXPY's own solve does."""
    if variable.is_nonneg():
        return np.maximum(values, 0)
    return np.minimum(values, 0) if variable.is_nonpos() else values
