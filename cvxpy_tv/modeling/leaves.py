"""Two ways to make code that is not ours see other values in the user's variables and Parameters.

Our own evaluation needs neither. Jobs on several threads may share a Parameter, which the user may
be setting for the next job meanwhile, so what runs on a worker must not write to it.
"""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeAlias

from cvxpy.expressions.leaf import Leaf

Bindings: TypeAlias = Iterable[tuple[Leaf, Any]]  # leaves, each with a value as CVXPY stores it

# One thread at a time may use either way.
LOCK = threading.RLock()


@contextmanager
def assigned(bindings: Bindings) -> Iterator[None]:
    """Write values into leaves, and afterwards those they had. CVXPY's own solve needs this."""
    bindings = list(bindings)
    with LOCK:
        saved = [(leaf, leaf._value) for leaf, _ in bindings]
        try:
            for leaf, value in bindings:
                leaf._value = value
            yield
        finally:
            for leaf, value in saved:
                leaf._value = value


@dataclass
class View:
    """The values that one thread sees in some leaves, and which of them it has read, by `id`."""

    values: dict[int, Any] = field(default_factory=dict)
    read: set[int] = field(default_factory=set)


class ThreadState(threading.local):
    """The view of the running thread, which is empty outside `shown`."""

    def __init__(self) -> None:
        self.view = View()


_THREAD = ThreadState()


def _stored_value(leaf: Leaf) -> Any:
    view = _THREAD.view
    if id(leaf) not in view.values:
        return vars(leaf)["_value"]
    view.read.add(id(leaf))
    return view.values[id(leaf)]


def _store_value(leaf: Leaf, value: Any) -> None:
    if id(leaf) in _THREAD.view.values:
        _THREAD.view.values[id(leaf)] = value
    else:
        vars(leaf)["_value"] = value


@cache
def _viewed(kind: type) -> type:
    """Return the subclass of a kind of leaf that looks in the thread's view for its value."""
    return type(kind.__name__, (kind,), {"_value": property(_stored_value, _store_value)})


@contextmanager
def shown(bindings: Bindings) -> Iterator[View]:
    """Let this thread alone see these values in the leaves, for the sake of the user's callbacks.

    Nothing is written to the leaves' values. Other threads read and set them as usual.
    """
    bindings = list(bindings)
    outer = _THREAD.view
    with LOCK if bindings else nullcontext():
        kinds: list[tuple[Leaf, Any]] = [(leaf, type(leaf)) for leaf, _ in bindings]
        try:
            _THREAD.view = View(outer.values | {id(leaf): value for leaf, value in bindings})
            for leaf, kind in kinds:
                leaf.__class__ = kind if hasattr(kind, "_value") else _viewed(kind)
            yield _THREAD.view
        finally:
            for leaf, kind in kinds:
                leaf.__class__ = kind
            _THREAD.view = outer
