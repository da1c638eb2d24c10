"""A run explains itself on the screen and in the logger."""

import logging
import re

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_tv as tv
from cvxpy_tv.report import log
from cvxpy_tv.tracking.drivers.milestone import Milestone

t, X = cp.Parameter(), cp.Variable((3, 3), PSD=True)
# It is infeasible between −1 and 1.
HOLED = cp.Problem(cp.Minimize(X[0, 1]), [cp.trace(X) == t**2 - 1])


def test_the_screen_and_the_logger_get_the_same_lines(capsys, caplog):
    with pytest.warns(UserWarning, match="infeasible"):
        tv.track(HOLED, t, (-2, 2), t_eval=[-2, 0, 2])
        assert not capsys.readouterr().out and not caplog.messages
        with caplog.at_level(logging.INFO, "cvxpy_tv"):
            path = tv.track(HOLED, t, (-2, 2), t_eval=[-2, 0, 2], verbose=True)
    text = capsys.readouterr().out
    assert text.splitlines() == caplog.messages
    assert "1 variable of total size 9, 1 constraint" in text
    assert "1 equation; cones: 1 semidefinite of order 3; primal reading; dense" in text
    assert re.search(
        r"start +t = -2: cold.*\ngear +t = -2 to -1.*: faces.*\nrestart .*infeas", text
    )
    assert f"{path.stats.steps} steps" in text and "1 restart" in text
    assert 97 <= sum(map(int, re.findall(r"(\d+)%", text))) <= 103


def test_a_long_run_speaks_on_the_way(capsys, monkeypatch):
    monkeypatch.setattr(log, "HEARTBEAT", 0.0)
    tv.track(HOLED, t, (2, 3), t_eval=[2, 2.5, 3], method=tv.Central(), verbose=True)
    text = capsys.readouterr().out
    assert "the error of a cold solve" in text and text.count("central, 1 solve") == 2


def test_a_time_may_be_a_numpy_number(capsys):
    run_log = log.RunLog(verbose=True)
    run_log.note(Milestone("faces", np.float64(0.5), 0.1))
    assert "t = 0.5: faces, 1 step" in capsys.readouterr().out


def test_the_other_entry_points_log_too(caplog):
    with caplog.at_level(logging.INFO, "cvxpy_tv"):
        tv.track_many([(HOLED, t, (2, 3))])
        tv.sweep(lambda s: cp.Problem(HOLED.objective, [cp.trace(X) == s]), (1, 2))
        t.value = 2
        HOLED.solve(method="tv")
    assert "job 0: form" in caplog.text and "10 builds" in caplog.text and "by cold" in caplog.text
