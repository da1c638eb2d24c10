import os
import threading

import pytest
from threadpoolctl import threadpool_limits

from cvxpy_tv.api.recent import RECENT
from cvxpy_tv.tracking.solvers.outside import ClarabelSolver

os.environ.setdefault("MPLBACKEND", "Agg")
# The workers fill the cores already, and BLAS's own threads would wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
threadpool_limits(1, "blas")


@pytest.fixture(autouse=True)
def no_recent_solves():
    """No test starts warm from another test's problem."""
    RECENT.clear()


@pytest.fixture
def alone(monkeypatch):
    """Hide the threads that other tests have left behind, for which `Silence` would hold back."""
    monkeypatch.setattr(threading, "enumerate", lambda: [threading.current_thread()])


@pytest.fixture
def warm_starts_only(monkeypatch):
    """Keep Clarabel from taking over tiny problems, so that every cold solve marks a failure."""
    monkeypatch.setattr(ClarabelSolver, "accepts", lambda *_, **__: False)
