"""Questions about CVXPY's expression trees: their names, their parts, and copies of their nodes."""

from collections.abc import Callable, Iterator
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.expressions.leaf import Leaf

from cvxpy_tv.conic.arrays import Array, dense

# Problems do not change, and the drop-in asks for their Parameters at every call.
_PARAMETERS: WeakKeyDictionary[cp.Problem, list[cp.Parameter]] = WeakKeyDictionary()


def written(thing: Any) -> str:
    """Return the text of a CVXPY object. CVXPY's own fails on a complex sparse constant."""

    def named(node: cp.Expression) -> cp.Expression | None:
        if isinstance(node, cp.Constant) and sp.issparse(node.value):
            return cp.Parameter(node.shape, name=f"<sparse {node.shape}>")
        return None

    try:
        return str(thing)
    except TypeError:
        if isinstance(thing, cp.Expression):
            return str(substituted(thing, named))
        return str(rebuilt(thing, [substituted(arg, named) for arg in thing.args]))


def brief(thing: object, limit: int = 60) -> str:
    """Return a name for a CVXPY object that fits in a line."""
    text = " ".join(written(thing).split())
    return text if len(text) <= limit else text[: limit - 1] + "…"


def dense_value(value: object) -> Array:
    """Return a number, an array or a sparse matrix as a dense array."""
    return dense(value) if hasattr(value, "toarray") else np.asarray(value)


def is_plain_affine(node: object) -> bool:
    """Tell whether a node is one of CVXPY's own affine atoms, which hold nothing but `args`.

    Most nodes are, and this test is much quicker than `isinstance` with an abstract class.
    """
    return type(node).__module__.startswith("cvxpy.atoms.affine.")


def hidden_parts(atom: cp.Expression) -> dict[str, cp.Expression]:
    """Return the expressions that an atom keeps outside `args`, by the name of their attribute.

    Examples are the exponent of a power, the threshold of `huber`, and the function in a
    `perspective`. A support function's `_eta` is none: CVXPY's compiler leaves that behind.
    """
    if is_plain_affine(atom):
        return {}
    return {
        name: part
        for name, part in vars(atom).items()
        if cp.Expression in type(part).__mro__ and name != "_eta"
    }


def is_all_ones(node: cp.Expression) -> bool:
    """Tell whether the node is a zeroth power or has no entries, so that no argument matters."""
    return 0 in node.shape or getattr(node, "p_used", None) == 0


def rebuilt(node: Any, args: list, **attributes: object) -> Any:
    """Return a copy of an inner node with other arguments of the same shapes.

    CVXPY's own `copy` calls the constructor, which checks the arguments again and forgets some
    options, such as the `keepdims` of `norm1`.
    """
    twin = object.__new__(type(node))
    for name, value in vars(node).items():
        is_cache = name.endswith("__cache__") or name.startswith("_lazy")
        if not is_cache:
            vars(twin)[name] = value
    vars(twin).update(attributes, args=args)
    return twin


def substituted(
    expr: cp.Expression, replacement: Callable[[cp.Expression], cp.Expression | None]
) -> cp.Expression:
    """Copy a tree, with `replacement(node)` in the place of each node for which that is not None.

    Leaves are shared with the original, and so are the expressions that are no atoms.
    """
    copies: dict[int, cp.Expression] = {}

    def copied(node: cp.Expression) -> cp.Expression:
        if id(node) not in copies:
            other = replacement(node)
            if other is None and isinstance(node, cp.atoms.atom.Atom):
                hidden = {name: copied(part) for name, part in hidden_parts(node).items()}
                other = rebuilt(node, [copied(arg) for arg in node.args], **hidden)
            copies[id(node)] = node if other is None else other
        return copies[id(node)]

    return copied(expr)


def nodes(*roots: Any) -> Iterator[Any]:
    """Yield once each node of these expressions, constraints or problems, hidden ones included."""
    pending = list(reversed(roots))
    seen = set()
    while pending:
        node = pending.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        yield node
        if is_plain_affine(node):
            pending += reversed(node.args)
        elif isinstance(node, cp.Problem):
            pending += reversed([node.objective, *node.constraints])
        elif not isinstance(node, Leaf):
            pending += reversed([*node.args, *hidden_parts(node).values()])
        elif isinstance(node, cp.CallbackParam):
            pending += hidden_parts(node).values()  # the time of a `tv.function`
        elif node.bounds is not None:
            pending += [bound for bound in node.bounds if isinstance(bound, cp.Expression)]


def all_parameters(problem: cp.Problem) -> list[cp.Parameter]:
    """Return every Parameter on which the problem depends.

    `problem.parameters()` misses those in a perspective or a support function, and the time of a
    `tv.function`. What any other callback reads cannot be known.
    """
    if problem not in _PARAMETERS:
        _PARAMETERS[problem] = [node for node in nodes(problem) if isinstance(node, cp.Parameter)]
    return _PARAMETERS[problem]
