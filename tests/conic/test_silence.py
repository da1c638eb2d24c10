"""Outside solvers print nothing, and the user's own output is not lost."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import clarabel
import cvxpy as cp
import pytest
import scs

import cvxpy_tv as tv
from cvxpy_tv.api.arguments import checked_options
from cvxpy_tv.api.prepared import for_span
from cvxpy_tv.conic import silence
from cvxpy_tv.conic.solvers import clarabel as direct
from cvxpy_tv.conic.solvers.clarabel import Clarabel
from cvxpy_tv.conic.solvers.export import ExportedForm
from cvxpy_tv.tracking.span import Span

from ..checks import assert_close


class PanicException(BaseException):
    pass


def write_everywhere(text):
    for stream, number in ((sys.stdout, 1), (sys.stderr, 2)):
        print(text, end="", file=stream, flush=True)
        os.write(number, text.encode())


def tracked(**options):
    t, x = cp.Parameter(), cp.Variable()
    path = tv.track(cp.Problem(cp.Minimize(x), [x >= t]), t, (1, 2), t_eval=[1, 2], **options)
    assert_close(path.value, [1, 2])
    return path


@pytest.fixture
def snapshot():
    t, x = cp.Parameter(), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.norm(x)), [cp.sum(x) >= t])
    return for_span(problem, t, Span(1, 2), checked_options(None, 1e-8, None)).parametric.at(1.0)


def test_the_streams_return_after_an_exception(capfd, alone):
    streams = sys.stdout, sys.stderr
    with pytest.raises(KeyboardInterrupt), silence.Silence():
        with silence.Silence():
            write_everywhere("inner")
        write_everywhere("outer")
        raise KeyboardInterrupt
    write_everywhere("a")
    assert capfd.readouterr() == ("aa", "aa") and (sys.stdout, sys.stderr) == streams


def test_other_threads_are_heard_and_may_leave_in_any_order(capfd):
    streams, first, second = (sys.stdout, sys.stderr), silence.Silence(), silence.Silence()
    with ThreadPoolExecutor(1) as other:
        other.submit(write_everywhere, "a").result()
        with first:
            print("muted")
            other.submit(write_everywhere, "b").result()
            other.submit(second.__enter__).result()
        write_everywhere("c")
        other.submit(print, "muted").result()
        other.submit(second.__exit__, None, None, None).result()
    assert capfd.readouterr() == ("aabbcc",) * 2 and (sys.stdout, sys.stderr) == streams


def test_scs_prints_only_if_it_is_asked_to(capfd, monkeypatch):
    class Talkative(scs.SCS):
        def __init__(self, data, cone, **settings):
            super().__init__(data, cone, **settings | {"verbose": True})

    monkeypatch.setattr(scs, "SCS", Talkative)
    tracked(solver=cp.SCS)
    assert capfd.readouterr() == ("", "")
    x = cp.Variable()
    cp.Problem(cp.Minimize(x), [x >= 1]).solve(method="tv", solver=cp.SCS, solver_verbose=True)
    assert "SCS" in capfd.readouterr().out


def test_a_panic_of_clarabel_is_silent_and_our_solver_goes_on(capfd, monkeypatch, alone):
    def panic(*_):
        os.write(2, b"thread panicked")
        raise PanicException

    monkeypatch.setattr(clarabel, "DefaultSolver", panic)
    assert tracked(solver=cp.CLARABEL).stats.ipm_solves > 1
    assert capfd.readouterr() == ("", "")


def test_progress_is_heard_while_clarabel_runs(capfd, monkeypatch, alone, snapshot):
    monkeypatch.setattr(direct, "clarabel_effort", lambda _: float("inf"))
    solver = Clarabel(ExportedForm(snapshot.form, packed=True))
    solver(snapshot, 1e-8, lambda _: write_everywhere("."))
    assert len(capfd.readouterr().err) >= 2 * solver.iterations > 0


@pytest.mark.parametrize("call", range(4))
def test_an_interrupt_while_descriptors_are_swapped(call, capfd, monkeypatch, alone):
    dup2, calls = os.dup2, count()

    def interrupted(*numbers):
        dup2(*numbers)
        if next(calls) == call:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "dup2", interrupted)
        with silence.Silence():
            pass
    write_everywhere("a")
    assert capfd.readouterr() == ("aa", "aa")
