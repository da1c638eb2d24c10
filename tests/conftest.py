import os

import pytest

from cvxpy_tv.api.recent import RECENT

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def no_recent_solves():
    """No test starts warm from another test's problem."""
    RECENT.clear()
