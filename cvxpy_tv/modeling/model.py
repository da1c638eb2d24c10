"""A compiled problem: its standard form, and the way from a solution back to the user's terms."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_tv.conic.arrays import Array, Matrix
from cvxpy_tv.conic.certificate import batches
from cvxpy_tv.conic.form import ScaledForm
from cvxpy_tv.conic.ranks import clear_ranks
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.compile.builder import ProgramBuilder
from cvxpy_tv.modeling.compile.patterns import PATTERN_SHARE, signed_variable
from cvxpy_tv.modeling.compile.program import Program
from cvxpy_tv.modeling.compile.terms import Terms, new_terms
from cvxpy_tv.modeling.recover.batch import Batch
from cvxpy_tv.modeling.recover.completion import Completion, Eigenpairs
from cvxpy_tv.modeling.recover.probes import Probe, affine_parts, probe
from cvxpy_tv.modeling.recover.ranks import RankMap
from cvxpy_tv.modeling.recover.solutions import SolutionReader, spread
from cvxpy_tv.modeling.reduce.presolve import presolve
from cvxpy_tv.modeling.reduce.reading import patterns_pay, read
from cvxpy_tv.modeling.reduce.squares import ConeRotation, balanced
from cvxpy_tv.modeling.sparse_values import SMALL_ARRAY
from cvxpy_tv.modeling.validation import (
    dense_bytes,
    entry_limit,
    fits,
    require_dense,
    require_memory,
    within_memory,
)

# Data that have grown by this factor since they were scaled need that done again.
DRIFT = 100.0


class Model(SolutionReader):
    """A problem compiled to a standard form, which reads samples back in the user's terms.

    The constructor compiles. `scaled` then gives a copy with a `form` in fixed units, and samples
    refer to its `tracked_form` in the `tracked_terms`: the same, unless it is reduced to a face.
    Unless `with_patterns`, every matrix has all of its coordinates.

    `completions` holds each variable or constraint whose value or dual is known on a pattern only.
    """

    form: ScaledForm
    tracked_form: ScaledForm
    tracked_terms: Terms
    rank_map: RankMap
    typical: Array
    rotation: ConeRotation | None = None

    @within_memory()
    def __init__(
        self,
        problem: cp.Problem,
        t: cp.Parameter | None,
        origin: float = 0.0,
        with_patterns: bool = True,
    ) -> None:
        super().__init__(problem, new_terms(problem, t, origin))
        builder = ProgramBuilder(problem, self.terms, with_patterns)
        self._presolve(builder, builder.program)
        if not patterns_pay(self.presolved.program):
            self.terms = new_terms(problem, t, origin)
            builder = ProgramBuilder(problem, self.terms, with_patterns=False)
            self._presolve(builder, builder.program)
        self._read()

    def _read(self) -> None:
        self.reading = read(self.presolved.program, self.auxiliary, self.terms)
        self.completions: dict[cp.Variable | cp.Constraint, Completion] = {}
        for placed in self.placed:
            if placed.pattern and self.program.completes:
                found = signed_variable(placed.constraint.expr)
                assert found is not None
                self.completions[found[0]] = Completion(placed, self.presolved, found[1])
            elif placed.pattern and placed.is_written:
                self.completions[placed.constraint] = Completion(placed, self.presolved, None)

    def _presolve(self, builder: ProgramBuilder, program: Program) -> None:
        """Take a program with the builder's rows and columns, and simplify it."""
        self.columns, self.program = builder.columns, program
        self.placed = [placed for placed in builder.placed if placed.subject is not None]
        self.atom_constraints = [placed for placed in builder.placed if placed.atom is not None]
        # By the object, as `Constraint.copy` gives two constraints one id.
        self._written = {placed.constraint: placed for placed in self.placed if placed.is_written}
        visible = np.zeros(program.size)
        for placed in self._written.values():
            visible[placed.rows] = 1
        self.auxiliary = np.arange(self.columns.count) > 0
        for variable in self.problem.variables():
            for part in self.columns.of(variable):
                self.auxiliary[part.column] = False
        self.presolved = presolve(program, visible, self.auxiliary)

    @within_memory()
    def scaled(self, typical: Array) -> "Model":
        """Return a copy whose form is scaled for these magnitudes of θ."""
        model = copy.copy(self)
        program, model.rotation = balanced(self.presolved.program, typical)
        if model.rotation or self.rotation:
            model.reading = read(program, self.auxiliary, self.terms)
        model.typical = typical
        model.form = model.tracked_form = ScaledForm(model.reading.coefficients, typical)
        model.tracked_terms = self.terms
        model.rank_map = RankMap(
            self.placed, self.atom_constraints, self.presolved, model.reading, model.form
        )
        size = f"{model.form.cones.size:,} entries and {model.form.m:,} equations"
        require_memory(model.form.memory, f"A standard form of {size}")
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

    def batches(self, samples: list[Sample]) -> Iterator[Batch]:
        """Yield solved samples in batches, each of which has one partition."""
        for partition, group in groupby(samples, key=lambda sample: sample.partition):
            run = list(group)
            assert partition is not None
            for batch in batches(self.tracked_form, len(run)):
                points = np.array([sample.point for sample in run[batch]])
                theta = np.array([self.theta(sample) for sample in run[batch]])
                yield Batch(theta, partition.x(points), partition, points)

    def theta(self, sample: Sample) -> Array:
        """Return the terms at which a sample was solved."""
        if sample.theta is None:
            return self.tracked_terms(np.array([sample.t]))[0]
        return sample.theta

    def lifted(self, batch: Batch) -> Batch:
        """Return a batch of the tracked form as one of `form`."""
        return batch

    def columns_of(self, batch: Batch) -> Array:
        """Return the columns of the cone program, for a batch.

        The map is linear, so it takes derivatives to derivatives.
        """
        form, theta = self.form, batch.theta
        found = self.reading.x(theta, form.unscaled_x(batch.x), form.unscaled_y(batch.y))
        found[:, 0] = theta[:, 0]
        return self.presolved.original_columns(found)

    def rows_of(self, batch: Batch) -> Array:
        """Return the multipliers of the cone program's rows, for a batch."""
        form, theta = self.form, batch.theta
        z = form.unscaled_z(form.slack(theta, batch.points))
        rows = self.reading.y(theta, form.unscaled_x(batch.x), form.unscaled_y(batch.y), z)
        if self.rotation:
            rows = self.rotation.original_rows(rows)
        return self.presolved.original_rows(rows)

    @property
    def largest_pattern(self) -> int:
        return max((block.order for block in self.program.psd if block.pattern), default=0)

    def ray_duals(self, sample: Sample) -> dict[int, Array] | None:
        """Map a Farkas ray back as `rows_of` maps a solution, but without the objective.

        As in SCS, its length is such that the constraints, weighted by it, add up to 1 ≤ 0.
        """
        if sample.ray is None or sample.ray.x is None or sample.ray.y is None:
            return None
        if not self.program.completes and any(each.blocks for each in self.completions.values()):
            return None  # a ray has no factors from which to complete it
        form, theta = self.form, self.theta(sample)[None]
        x, y = sample.ray.x[None], sample.ray.y[None]
        data = form.data(theta)
        gain = form.value_unit * (np.vecdot(data.b, y) - np.vecdot(data.c, x)).item()
        z = form.unscaled_z(form.slack(theta, y, c=np.zeros_like(x)))
        rows = self.reading.y(theta, form.unscaled_x(x), form.unscaled_y(y), z, is_ray=True)
        if self.rotation:
            rows = self.rotation.original_rows(rows)
        rows = self.presolved.original_rows(rows) / gain
        return {
            constraint.id: placed.dual(rows)[0]
            for constraint, placed in self._written.items()
            if fits(dense_bytes(1, constraint.args[0]))
        }

    def _variables(self, samples: list[Sample], variables: list[cp.Variable]) -> list[Array]:
        values = [self.blank(len(samples), variable) for variable in variables]
        done = 0
        for batch in self.batches(samples):
            columns = self.columns_of(batch)
            for value, variable in zip(values, variables, strict=True):
                own = value[done : done + len(columns)]
                if variable in self.completions:
                    for matrix, x in zip(own, columns, strict=True):
                        matrix[...] = self.columns.value(variable, x[None])[0]
                    self.completions[variable].fill(own, self.form, batch)
                else:
                    own[...] = clipped(variable, self.columns.value(variable, columns))
            done += len(columns)
        return values

    def _duals(self, samples: list[Sample], constraints: list[cp.Constraint]) -> list[Array]:
        values: list[Array] = []
        done = 0
        for batch in self.batches(samples):
            rows = self.rows_of(batch)
            for k, constraint in enumerate(constraints):
                found = self._written[constraint].dual(rows)
                if constraint in self.completions:
                    self.completions[constraint].fill(found, self.form, batch)
                if not done:
                    is_all = len(rows) == len(samples)
                    shape = len(samples), *found.shape[1:]
                    values.append(found if is_all else np.empty(shape, found.dtype))
                values[k][done : done + len(rows)] = found
            done += len(rows)
        return values

    def probe(self, expr: cp.Expression) -> Probe:
        """Compile an affine expression of the problem's variables."""
        return probe(expr, self.terms, self.columns, self.completions)

    def probed_columns(self, probe: Probe, batch: Batch) -> Array:
        """Return the columns of the cone program for a batch, followed by a probe's extra ones."""
        columns = self.columns_of(batch)
        pieces = [columns]
        for extra in probe.extra:
            values = self.columns.entries(extra.variable, columns, extra.entries)
            self.completions[extra.variable].fill_entries(values, extra.entries, self.form, batch)
            pieces.append(np.where(extra.imaginary, values.imag, values.real))
        return np.hstack(pieces)

    def is_large_and_sparse(self, variable: cp.Variable) -> bool:
        """Tell whether a variable's dense value is worth avoiding."""
        return variable.size > SMALL_ARRAY and self.columns.is_sparse(variable)

    def _parts(self, samples: list[Sample], expr: cp.Expression) -> tuple[list, list[Array]]:
        if not any(map(self.is_large_and_sparse, expr.variables())):
            return super()._parts(samples, expr)
        parts = affine_parts(expr)
        return parts, [self._affine_values(samples, part) for part in parts]

    def _affine_values(self, samples: list[Sample], expr: cp.Expression) -> Array:
        """Evaluate an affine expression, if possible from only the entries that it touches."""
        variables = expr.variables()
        if isinstance(expr, cp.Variable):
            return self.variables(samples, variables)[0]
        require_dense(len(samples), expr)
        solved = [sample for sample in samples if sample.solved]
        found = [self.blank(0, expr)]
        if compiled := self._sparse_probe(expr):
            theta = compiled.terms(np.array([sample.t for sample in solved]))
            for batch in self.batches(solved):
                own, theta = np.split(theta, [len(batch.x)])
                found.append(compiled.values(own, self.probed_columns(compiled, batch)))
        else:
            for sample in solved:
                values = [value[0, ...] for value in self.variables([sample], variables)]
                known = dict(zip(map(id, variables), values, strict=True))
                found.append(self.terms.values(expr, np.array([sample.t]), [known]))
        return spread(samples, np.concatenate(found))

    def _sparse_probe(self, expr: cp.Expression) -> Probe | None:
        """Compile an affine expression, unless it has many entries or touches too many."""
        limit = PATTERN_SHARE * max(variable.size for variable in expr.variables())
        try:
            with entry_limit(limit):
                return self.probe(expr) if expr.size <= limit else None
        except cp.error.SolverError:
            return None

    def eigenpairs(
        self, sample: Sample, subject: cp.Expression | cp.Constraint
    ) -> list[Eigenpairs]:
        found = None if isinstance(subject, cp.Constraint) else signed_variable(subject)
        key, sign = found or (subject, 1)
        if key not in self.completions:
            return super().eigenpairs(sample, subject)
        completion = self.completions[key]
        (batch,) = self.batches([sample])
        on_pattern = sp.csr_array(self._on_pattern(batch, key))
        blocks = completion.eigenpairs(on_pattern, self.form, batch)
        return [replace(block, values=sign * block.values) for block in blocks]

    def on_pattern(self, sample: Sample, subject: cp.Variable | cp.Constraint) -> Matrix:
        """Return the entries of a sparse variable or dual that the cone program holds."""
        (batch,) = self.batches([sample])
        return self._on_pattern(batch, subject)

    def _on_pattern(self, batch: Batch, subject: cp.Variable | cp.Constraint) -> Matrix:
        if isinstance(subject, cp.Variable):
            return self.columns.sparse_value(subject, self.columns_of(batch)[0])
        own = (each for each in self.completions.values() if each.placed.constraint is subject)
        return next(own).from_rows(self.rows_of(batch)[0])

    def clear_ranks(self, samples: list[Sample]) -> list[Array]:
        """Return the ranks of X at solved samples, as the user's matrices show them."""
        found: list[Array] = []
        for partition, group in groupby(samples, key=lambda sample: sample.partition):
            run = list(group)
            assert partition is not None
            if run[0].ranks is not None:
                found += [sample.block_ranks for sample in run]
                continue
            for batch in batches(self.tracked_form, len(run)):
                points = np.array([sample.point for sample in run[batch]])
                theta = np.array([self.theta(sample) for sample in run[batch]])
                found += list(clear_ranks(self.tracked_form, theta, partition, points))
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
