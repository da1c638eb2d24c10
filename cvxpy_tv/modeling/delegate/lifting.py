"""Making a problem DPP, by giving what is nonlinear in its Parameters a Parameter of its own.

Otherwise CVXPY would compile at every time, or read y ≥ t³ as a cone constraint on t.
"""

from typing import Any

import cvxpy as cp
from cvxpy.expressions.constants.parameter import is_param_affine

from cvxpy_tv.modeling.expressions import rebuilt


class ParameterLifting:
    """A lifting holds the rewritten `problem`, and each new Parameter with what it stands for.

    If `signed`, a new Parameter has the sign that CVXPY infers for the expression that it replaces.
    """

    def __init__(self, problem: cp.Problem, signed: bool) -> None:
        self.signed = signed
        self.parameters: list[tuple[cp.Parameter, cp.Expression]] = []
        self.problem = self._lifted(problem)

    def _lifted(self, node: Any) -> Any:
        """Rewrite an expression, an objective, a constraint or a problem, which atoms may hold."""
        if isinstance(node, cp.Problem):
            constraints = [self._lifted(constraint) for constraint in node.constraints]
            return cp.Problem(self._lifted(node.objective), constraints)
        if not node.args:
            return node
        if isinstance(node, cp.Expression) and node.parameters() and not node.variables():
            return node if is_param_affine(node) else self._new_parameter(node)
        known = len(self.parameters)
        args = [self._lifted(arg) for arg in node.args]
        if len(self.parameters) == known:
            return node
        # A constraint derives further expressions from its arguments, and its copy keeps its id.
        return node.copy(args) if isinstance(node, cp.Constraint) else rebuilt(node, args)

    def _new_parameter(self, expr: cp.Expression) -> cp.Parameter:
        attributes = {"complex": expr.is_complex()}
        if self.signed and not expr.is_complex():
            attributes = {
                "nonneg": expr.is_nonneg(),
                "nonpos": expr.is_nonpos() and not expr.is_nonneg(),
            }
        parameter = cp.Parameter(expr.shape, **attributes)
        self.parameters.append((parameter, expr))
        return parameter


def lifted_to_dpp(problem: cp.Problem) -> ParameterLifting | None:
    """Return a lifting that is DPP, or None if there is none.

    Signs are used only where they are needed, since CVXPY infers some wrongly, such as that of t³.
    """
    for signed in (False, True):
        lifting = ParameterLifting(problem, signed)
        if lifting.problem.is_dpp():
            return lifting
    return None
