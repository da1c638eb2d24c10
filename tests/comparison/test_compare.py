import os

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv
from cvxpy_tv.comparison import peers
from cvxpy_tv.modeling.delegate import loop

from ..models import classics, zoo


def compare(model, points=6, **options):
    times = np.linspace(*model.span, points)
    return tv.compare(model.problem, model.t, model.span, t_eval=times, **options)


@pytest.mark.parametrize(
    "name", ["meshed_power_flow", "matrix_completion", "hinf_oscillator", "economic_dispatch_lp"]
)
def test_all_sides_agree_by_one_measure(name):
    model = zoo.MODELS[name]()
    ours, clarabel, scs, *_ = compare(model).rows
    assert [ours.name, clarabel.name, scs.name] == ["tv.Series", "CLARABEL", "SCS (warm)"]
    assert ours.residual <= 1e-8 and ours.speedup == 1 and ours.disagreement == 0
    for row in (clarabel, scs):
        assert 0 < row.residual < 1e-5 and row.disagreement < 1e-5
        assert (row.points, row.extrapolated, row.speedup) == (6, False, row.seconds / ours.seconds)
    assert model.t.value is None and model.problem.status is None
    assert all(variable.value is None for variable in model.problem.variables())


def test_the_chatter_of_solvers_stays_off_the_screen(monkeypatch, capfd, alone):
    solve = loop.CvxpyLoop.solve

    def chatty(self, options):
        print("from Python")
        os.write(1, b"from C")
        os.write(2, b"a complaint")
        return solve(self, options)

    monkeypatch.setattr(loop.CvxpyLoop, "solve", chatty)
    assert compare(classics.cayley(), 2, solvers=[cp.CLARABEL]).rows[1].points == 2
    os.write(1, b"afterwards")
    assert capfd.readouterr() == ("afterwards", "")


def test_the_measure_sees_a_rough_answer():
    methods = [tv.Series(), tv.Newton(0.1, adaptive=False)]
    ours, newton, scs = compare(
        classics.maxcut(8), methods=methods, solvers=[cp.SCS], tol=1e-3
    ).rows
    assert ours.residual < 1e-8 and min(newton.residual, scs.residual) > 1e-6
    assert min(newton.disagreement, scs.disagreement) > 1e-8


def test_slow_sides_are_sampled_and_marked(monkeypatch):
    monkeypatch.setattr(peers, "OVERDRAFT", 1e9)
    methods = [tv.Series(), tv.Resolve()]
    result = compare(classics.maxcut(8), 50, methods=methods, solvers=[cp.CLARABEL], budget=1e-6)
    assert [row.extrapolated for row in result.rows] == [False, True, True]
    assert result.rows[2].points == 1 and "extrapolated from 1" in str(result)


def test_failures_get_a_row(monkeypatch):
    model = classics.maxcut(8)
    result = compare(model, solvers=["<b>", cp.OSQP])
    assert all(row.note.startswith("failed") and np.isnan(row.seconds) for row in result.rows[1:])
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()
    assert [label.get_text() for label in result.plot().get_yticklabels()] == [
        "tv.Series",
        "<b>",
        "OSQP",
    ]
    monkeypatch.setattr(peers, "available_memory", lambda: 1000)
    monkeypatch.setattr(loop.CvxpyLoop, "solve", None)
    assert "memory" in compare(model, solvers=[cp.CLARABEL]).rows[1].note


def test_a_solve_beyond_the_budget_is_not_started():
    assert (
        "beyond the budget" in compare(classics.maxcut(150), 2, solvers=[cp.CLARABEL]).rows[1].note
    )
