"""A point of any run as one of the model in which all Parameters are live."""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from cvxpy_tv.api.prepared import PreparedProblem
from cvxpy_tv.api.recent import structure
from cvxpy_tv.conic.outcome import OPTIMAL
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.compile.atoms import Untrackable
from cvxpy_tv.modeling.model import Model
from cvxpy_tv.modeling.sweep.model import SweptModel
from cvxpy_tv.modeling.validation import naming_largest_term
from cvxpy_tv.tracking.data.curve import LinearCurve
from cvxpy_tv.tracking.drivers.online import OnlineDriver

from .derivative import LocalPath

# A solve for derivatives has at most this tolerance.
LOOSEST_TOL = 1e-8
# The models that have been compiled, by the run's own copy of the problem and by their patterns.
MODELS: WeakKeyDictionary[cp.Problem, dict[bool, Model]] = WeakKeyDictionary()


def held_values(local: LocalPath) -> list[tuple[cp.Parameter, Any]]:
    """Return the values that all Parameters have at the sample."""
    terms = local.model.terms
    return terms.held + ([] if terms.t is None else [(terms.t, np.array(local.sample.t))])


def live_model(local: LocalPath, with_patterns: bool) -> Model:
    """Return the model with all Parameters live, at the values of the sample."""
    model = local.model
    if isinstance(model, SweptModel):
        raise ValueError(
            "A swept path knows its data only along t. For other derivatives, write the problem "
            "with Parameters, and use tv.track."
        )
    if model.terms.t is None and with_patterns:
        return model
    known = MODELS.setdefault(model.problem, {})
    if with_patterns not in known:
        try:
            with naming_largest_term(model.problem):
                known[with_patterns] = Model(model.problem, None, with_patterns=with_patterns)
        except Untrackable as obstacle:
            raise ValueError(
                f"The problem's {obstacle}, so it has no derivative in all of its Parameters. "
                "Make that Parameter a constant."
            ) from None
    model = known[with_patterns]
    return model.with_terms(model.terms.holding(held_values(local), {}))


def live_solution(local: LocalPath, model: Model) -> tuple[PreparedProblem, Sample]:
    """Return the live model prepared, and its solution at the time 0, from the sample on."""
    sample, options = local.sample, local.prepared.options
    assert sample.form is not None
    data = LinearCurve.constant(model.terms(np.zeros(1))[0])
    if model is local.model and options.tol <= LOOSEST_TOL:
        theta = model.theta(sample)[: model.terms.count]
        prepared, found = local.prepared, sample if np.allclose(theta, data.ends[0]) else None
    else:
        options = replace(options, tol=min(options.tol, LOOSEST_TOL))
        typical = model.terms.typical(data.ends, 1.0)
        prepared = PreparedProblem.tracked(model, typical, data, options, keeps_terms=True)
        driver, form = OnlineDriver(prepared.path_solver), prepared.path_solver.parametric.form
        if structure(form) == structure(sample.form) and not sample.form.face:
            driver.guess = replace(sample.moved(sample.form.scaling, form), status=OPTIMAL)
        found = driver.advance(0.0)
    error = np.sqrt(max(sample.residual, LOOSEST_TOL)) * (1 + abs(sample.value))
    if not (found and found.solved and abs(found.value - sample.value) <= error):
        raise local.refusal(
            "the problem does not give this point again, as if its data had changed"
        )
    return prepared, replace(found, t=0.0)
