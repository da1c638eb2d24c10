"""Every example, the notebook, and the Python snippets of the manual run."""

import importlib.util
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
needs_sdpa = pytest.mark.skipif(
    not importlib.util.find_spec("sdpap"), reason="needs the bench extra"
)

# What each script claims, as a test of its own variables.
CLAIMS = {
    "maxcut": lambda v: (
        v["path"].events
        and (0.878 * v["path"].value < v["cuts"]).all()
        and (v["cuts"] < v["path"].value + 1e-7).all()
    ),
    "cayley": lambda v: (
        np.allclose(v["corners"], [[1, 1, 1], [-1, -1, 1]]) and Path("cayley.gif").exists()
    ),
    "method": lambda v: max(v["errors"]) <= v["bound"] and min(v["lowest"]) < -1 and v["rejected"],
    "power_flow": lambda v: set(v["path"].rank) == {1} and v["path"].stats.ipm_solves <= 3,
    "gain_schedule": lambda v: (
        np.allclose(v["nominal"][v["P"]], v["expected"]) and v["unstable"] > v["NOMINAL"]
    ),
    "graphical_lasso": lambda v: len(v["exact"]) > 5 and v["false"][-1] > 0 == v["found"][0],
    "stressed_correlation": lambda v: (
        np.allclose(v["shift"][v["lowest"] > 0], v["path"].t[v["lowest"] > 0])
        and (v["shift"] < v["path"].t)[v["lowest"] < 0].all()
        and np.linalg.eigvalsh(v["repaired"]).min() > -1e-7 > v["lowest"][-1]
    ),
    "phase_diagram": lambda v: (
        len(v["boundary"]) > 40
        and np.allclose(
            np.sort(np.insert(1 / v["boundary"], 0, 1, axis=1)) @ [1, 1, -1], 0, 0, 1e-6
        )
    ),
    "entanglement": lambda v: 0 <= 1 - v["threshold"] / v["known"] < 1e-6,
}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    yield
    plt.close("all")


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda script: script.stem)
def test_script(script):
    assert CLAIMS[script.stem](runpy.run_path(str(script)))
    assert Path(f"{script.stem}.png").stat().st_size > 10_000


def test_notebook():
    notebook = nbformat.read(EXAMPLES / "from_loop_to_tracker.ipynb", as_version=4)
    NotebookClient(notebook, timeout=120).execute()
    shown = {
        kind
        for cell in notebook.cells
        for out in cell.get("outputs", [])
        for kind in out.get("data", {})
    }
    assert "text/html" in shown


@pytest.mark.parametrize(
    ("command", "printed"),
    [
        ("published.py --quick --workers 2", "tv.Series"),
        ("sparse.py --quick", "| covariance_steering | 20 |"),
        ("estimates.py lasso:20", "InteriorPoint"),
        pytest.param("race.py lasso:20", "1 of 1 optimal", marks=needs_sdpa),
        pytest.param("targets.py --quick", "geometric mean", marks=needs_sdpa),
        pytest.param("growth.py 20", "| 20 |", marks=needs_sdpa),
    ],
)
def test_benchmark(command, printed):
    script, *arguments = command.split()
    run = subprocess.run(
        [sys.executable, EXAMPLES / "benchmarks" / script, *arguments],
        capture_output=True,
        encoding="utf-8",
    )
    assert run.returncode == 0 and printed in run.stdout, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page):
    """Its links lead somewhere, and its snippets run one after the other."""
    text = page.read_text(encoding="utf-8")
    links = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    namespace = {"__name__": "snippet"}
    for snippet in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(snippet, page.name, "exec"), namespace)
