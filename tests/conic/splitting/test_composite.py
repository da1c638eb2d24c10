"""The Douglas–Rachford map: its terms, its fixed point and its derivative."""

import numpy as np
import pytest

import cvxpy_tv as tv
from cvxpy_tv.conic.splitting.composite import Composite
from cvxpy_tv.conic.splitting.inequality_form import InequalityForm

from ...models import smooth, wide, zoo

MODELS = {
    **{name: lambda build=build: build(5) for name, build in wide.MODELS.items()},
    **{name: getattr(smooth, name) for name in ("least_volume", "softmax", "cobb_douglas")},
    "lyapunov_decay_rate": zoo.MODELS["lyapunov_decay_rate"],
}


def at_its_solution(model, epigraphs=True):
    """The composite problem in the middle of the span, and v of an interior-point solution."""
    path = tv.track(model.problem, model.t, model.span, t_eval=[np.mean(model.span)])
    (sample,) = path._samples
    rows, problem = InequalityForm.of(sample.form), sample.form.at(sample.theta)
    composite = Composite(rows, epigraphs)
    assert composite.takes(data := rows.apply(problem))
    composite.load(data)
    found = rows.solution(problem, sample.partition.x(sample.point), sample.point[: sample.form.m])
    return composite, composite.unknown(composite.reduced(found))


@pytest.mark.parametrize("epigraphs", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_a_solution_is_a_fixed_point_and_the_tangent_is_the_derivative(name, epigraphs):
    composite, v = at_its_solution(MODELS[name](), epigraphs)
    assert np.linalg.norm(composite.residual(v)) <= 1e-4 * np.linalg.norm(v)
    move, direction = np.random.default_rng(0).standard_normal((2, len(v)))
    ahead, behind = (composite.residual(v + 0.3 * move + h * direction) for h in (1e-6, -1e-6))
    assert np.linalg.norm(composite.residual(v + 0.3 * move)) > 0.01
    np.testing.assert_allclose(composite.tangent(direction), (ahead - behind) / 2e-6, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "split_off"),
    [
        ("squares", {"Equations", "SemidefiniteCones"}),
        ("frobenius", {"Equations", "Norms", "SemidefiniteCones"}),
        ("graphical_lasso", {"LogDeterminants"}),
        ("completion", {"NuclearNorm"}),
        ("complex_completion", {"NuclearNorm"}),
        ("groups", {"Norms"}),
    ],
)
def test_atoms_are_kept_whole(name, split_off):
    composite, _ = at_its_solution(MODELS[name]())
    assert {type(term).__name__ for term in composite.terms} == split_off
