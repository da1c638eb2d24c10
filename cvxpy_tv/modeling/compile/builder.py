"""The compile of a CVXPY problem into a cone program."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from cvxpy.constraints import SOC

from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.cones.pattern import Pattern
from cvxpy_tv.conic.tensor import Tensor
from cvxpy_tv.modeling.expressions import brief, dense_value, substituted
from cvxpy_tv.modeling.outlines import Dependence
from cvxpy_tv.modeling.validation import BYTES_PER_ROW, require_entries

from . import atoms, curved, patterns
from .attributes import attribute_constraints, declared_cone
from .audit import TranslationError, audit
from .curved import CURVED, LogDetCone, Triple
from .extractor import CONSTANT, MANY_PARTS, Extractor, selecting
from .patterns import cone_signs, is_large_matrix, pattern_of, signed_variable
from .program import PlacedConstraint, Program
from .rounding import CANCELLED
from .rows import RowWriter, row_count
from .templates import Repeats
from .terms import Terms
from .variables import Columns, declared_entries


@dataclass(frozen=True)
class Origin:
    """Where the constraints and variables that are being compiled come from.

    `atom` is the user's atom whose rule brought them in. Inside a perspective, `scale` is the
    variable that multiplies their constants.
    """

    atom: cp.Expression | None = None
    scale: cp.Variable | None = None


@dataclass(frozen=True)
class Postponed:
    """A matrix cone that may get a pattern, and whose rows wait until all others are known.

    It is either on a `variable`, or an inequality with a `pattern` of its own.
    """

    constraint: cp.Constraint
    subject: cp.Constraint | cp.Variable | None
    origin: Origin
    variable: cp.Variable | None = None
    pattern: Pattern | None = None


class ProgramBuilder:
    """The compiler of one problem.

    Its result is `program`, and `placed` says where each constraint went. Unless `with_patterns`,
    every matrix has all of its rows. If `constants_move`, the data are smooth in the constants.
    """

    def __init__(
        self,
        problem: cp.Problem,
        terms: Terms,
        with_patterns: bool = True,
        constants_move: bool = False,
    ) -> None:
        self._with_patterns, self._constants_move = with_patterns, constants_move
        self._postponed: list[Postponed] = []
        self._signs: dict[cp.Variable, int] = {}
        self.columns = Columns()
        self.extractor = Extractor(terms, self.columns, self._expand)
        self._repeats = Repeats(self.extractor)
        self.extractor.summand_rows = self._repeats.rows
        self.placed: list[PlacedConstraint] = []
        self._origin = Origin()
        self._origins: list[Origin] = []  # one for each of the extractor's variables
        self._pending: list[tuple[cp.Constraint, Origin]] = []
        self._scaled_rows: list[tuple[slice, cp.Variable]] = []

        constraints = list({id(each): each for each in problem.constraints}.values())
        for constraint in constraints:
            atoms.require_tracked([constraint], constraint)
        variables = problem.variables()
        is_long = len(constraints) + len(variables) >= MANY_PARTS
        self._writer = RowWriter(self._repeats.rows if is_long else self.extractor.rows)
        if with_patterns:
            large = [v for v in variables if v.ndim == 2 and v.shape[0] >= patterns.PATTERN_ORDER]
            declared = [cone for variable in large for cone in declared_cone(variable)]
            self._signs = cone_signs(constraints + declared)
            for variable in self._signs:
                self.columns.postpone(variable)
        self._require_room(constraints, variables)

        cost = problem.objective.expr
        cost = cost if isinstance(problem.objective, cp.Minimize) else -cost
        objective = self.extractor.rows(cost, selecting(np.zeros(1, int)))
        for constraint in constraints:
            self._add(constraint, constraint)
        self._finish(variables)
        completes = self._add_postponed(objective)
        program = self._writer.program(objective, self.columns, completes)
        copies = self._repeats.inner_copies()
        audited = [each for each in self.placed if not is_among(each.constraint, copies)]
        audit(program, audited, cost, self.extractor)
        self.program = self._with_perspectives(program)

    def _require_room(self, constraints: list[cp.Constraint], variables: list[cp.Variable]) -> None:
        """Refuse a problem whose rows and variables do not fit, those that may be sparse aside."""
        if self._with_patterns:
            constraints = [each for each in constraints if not is_large_matrix(each)]
        dense = [
            v for v in variables if not self.columns.is_open(v) and declared_entries(v) is None
        ]
        entries = sum(map(row_count, constraints)) + sum(variable.size for variable in dense)
        require_entries(entries, "rows and entries of variables", BYTES_PER_ROW)

    def _finish(self, user_variables: list[cp.Variable]) -> None:
        """Add what atoms and attributes imply, which may bring in more of both."""
        for variable in user_variables:
            self.extractor.kind(variable)  # one that stands only under a zeroth power is still new
        users = {variable.id: variable for variable in user_variables}
        variables = self.extractor.variables
        done = 0
        while self._pending or done < len(variables):
            self._note_new_variables()
            while self._pending:
                constraint, self._origin = self._pending.pop()
                self._add(constraint, None)
                self._note_new_variables()
            fresh = list(zip(variables[done:], self._origins[done:], strict=True))
            done = len(variables)
            for variable, origin in fresh:
                is_users = users.get(variable.id) is variable
                if not is_users and origin.atom is None:
                    raise shared_id(variable)
                if not self.columns.is_open(variable):
                    self.columns.of(variable)
                self._origin = Origin() if is_users else origin
                for constraint in attribute_constraints(variable):
                    self._add(constraint, variable if is_users else None)

    def _note_new_variables(self) -> None:
        """Give the present origin to the variables that were met since the last call."""
        self._origins += [self._origin] * (len(self.extractor.variables) - len(self._origins))

    def _expand(self, atom: cp.Expression) -> cp.Expression:
        """Return the affine expression that replaces a nonlinear atom, and queue its cones."""
        outer = self._origin
        origin = replace(outer, atom=atom) if outer.atom is None else outer
        if (inner := atoms.inner_problem(atom)) is not None:
            expr, constraints = inner
            for part in (expr, *(arg for constraint in constraints for arg in constraint.args)):
                self.extractor.kind(part)  # the atoms in there are the user's own
        elif isinstance(atom, cp.perspective):
            expr, constraints = atoms.epigraph(private_copy(atom.f))
            origin = replace(origin, scale=atom.args[0])
            self.extractor.kind(origin.scale)
        elif isinstance(atom, cp.atoms.atom.Atom):
            args = [self._stand_in(arg) for arg in atom.args]
            expr, constraints = atoms.graph(
                atom, args, origin.scale is not None, self._constants_move
            )
        else:
            raise atoms.no_form(atom)
        atoms.require_tracked(constraints, atom)
        self._pending += [(constraint, origin) for constraint in constraints]
        self._note_new_variables()
        self._origin = origin
        self.extractor.kind(expr)
        self._note_new_variables()
        self._origin = outer
        return expr

    def _with_perspectives(self, program: Program) -> Program:
        """Multiply the constants in the graph of each f by its s, to get that of s·f(x / s)."""
        if not self._scaled_rows:
            return program
        column = np.full(program.size + 1, CONSTANT)
        for rows, scale in self._scaled_rows:
            column[rows] = self.columns.of(scale)[0].column[0]
        tensor = program.tensor
        col = np.where(tensor.col == CONSTANT, column[tensor.row], tensor.col)
        return replace(program, tensor=tensor.moved(col=col).merged(CANCELLED))

    def _stand_in(self, arg: cp.Expression) -> cp.Expression:
        """Return a leaf without a value, so that no rule of CVXPY can freeze the argument."""
        kind = self.extractor.kind(arg)
        if kind == Dependence.FIXED:
            return self.extractor.as_constant(arg)
        leaf_type = cp.Variable if kind == Dependence.VARIABLE else cp.Parameter
        leaf = leaf_type(arg.shape, complex=arg.is_complex())
        self.extractor.alias(leaf, arg)
        return leaf

    def _add(self, constraint: cp.Constraint, subject: cp.Constraint | cp.Variable | None) -> None:
        """Add the rows of a constraint, or postpone them if it may get a pattern."""
        if self._with_patterns and is_large_matrix(constraint):
            expr = constraint.expr
            self.extractor.kind(expr)
            waiting = Postponed(constraint, subject, self._origin)
            found = signed_variable(expr)
            if found and self.columns.is_open(found[0]) and self._signs[found[0]] == found[1]:
                self._postponed.append(replace(waiting, variable=found[0]))
                return
            support = self.extractor.support(expr)
            if support is not None and (pattern := pattern_of(expr.shape[0], support)):
                self._postponed.append(replace(waiting, pattern=pattern))
                return
        self._place(constraint, subject)

    def _add_postponed(self, objective: Tensor) -> bool:
        """Add the postponed cones, and tell whether those with a pattern are variables.

        The two kinds need opposite readings, so only that of the largest matrix gets patterns.
        """
        inequalities = [each for each in self._postponed if each.variable is None]
        largest = max((each.constraint.shape[0] for each in inequalities), default=0)
        found = self._variable_patterns(objective)
        completes = any(pattern.n >= largest for pattern, _ in found.values())
        for each in inequalities:
            self._origin = each.origin
            self._place(each.constraint, each.subject, None if completes else each.pattern)
        if not completes:
            found = {}
        elif inequalities:
            found = self._variable_patterns(objective)
        for variable, (pattern, hermitian) in found.items():
            self.columns.restrict(variable, pattern, hermitian)
        for each in self._postponed:
            if each.variable is not None:
                self._origin = each.origin
                own = found[each.variable][0] if each.variable in found else None
                self._place(each.constraint, each.subject, own)
        return bool(found)

    def _variable_patterns(self, objective: Tensor) -> dict[cp.Variable, tuple[Pattern, bool]]:
        """Return the pattern of each variable that is touched sparsely, and if it is Hermitian."""
        variables = list(filter(self.columns.is_open, self.columns.provisional))
        if not variables:
            return {}
        columns = np.concatenate([piece.col for piece in (objective, *self._writer.pieces)])
        found = {}
        for variable in variables:
            entries, hermitian = self.columns.touched(variable, columns)
            if pattern := pattern_of(variable.shape[0], entries):
                found[variable] = pattern, hermitian
        return found

    def _place(
        self,
        constraint: cp.Constraint,
        subject: cp.Constraint | cp.Variable | None,
        pattern: Pattern | None = None,
    ) -> None:
        rows, triple = self._writer.reserved(constraint, pattern), None
        if len(numbers := np.arange(rows.start, rows.stop)):
            if isinstance(constraint, CURVED) and not isinstance(constraint, LogDetCone):
                triple = self._add_triples(constraint, numbers.reshape(-1, 3))
            else:
                self._writer.write(constraint, numbers, pattern)
        atom = self._origin.atom
        self.placed.append(PlacedConstraint(constraint, rows, subject, atom, pattern, triple))
        if self._origin.scale is not None:
            self._scaled_rows.append((rows, self._origin.scale))

    def _add_triples(self, constraint: cp.Constraint, rows: Array) -> Triple:
        """Add an exponential or a power constraint, with a line of the rows for each cone."""
        alpha = getattr(constraint, "alpha", None)
        if alpha is not None:
            if self.extractor.kind(alpha) != Dependence.FIXED:
                raise atoms.Untrackable(f"{type(constraint).__name__} has an exponent that moves")
            alpha = dense_value(self.extractor.constant(alpha))
        for arg in constraint.args:
            self.extractor.kind(arg)
        self._note_new_variables()
        outer, triple = self._origin, curved.triple(constraint, alpha)
        # Its rows may bring in variables.
        self._origin = replace(outer, atom=constraint if outer.atom is None else outer.atom)
        self._writer.write_triple(triple, rows)
        self._note_new_variables()
        self._origin = outer
        return triple


def is_among(constraint: cp.Constraint, expressions: set[int]) -> bool:
    """Tell whether all that is compiled of a constraint has its `id` in the set."""
    parts = constraint.args if isinstance(constraint, (SOC, *CURVED)) else [constraint.expr]
    return expressions.issuperset(map(id, parts))


def shared_id(variable: cp.Variable) -> TranslationError:
    return TranslationError(
        f"Two different variables have the id {variable.id}, one of them {brief(variable)}, so "
        "CVXPY takes them for one. This happens when one was unpickled; build the problem from "
        "variables of one process."
    )


def private_copy(f: cp.Expression) -> cp.Expression:
    """Copy the atoms of an expression, so that their cones are not shared with another use."""

    def other(node: cp.Expression) -> cp.Expression | None:
        if not isinstance(node, cp.transforms.indicator):
            return None
        constraints = [each.copy(list(map(private_copy, each.args))) for each in node.args]
        return cp.transforms.indicator(constraints)

    return substituted(f, other)
