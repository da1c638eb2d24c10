"""Every example, the notebooks, and the Python snippets of the manual run."""

import importlib.util
import re
import runpy
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import cvxpy_tv as tv

from .checks import assert_close

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
needs_bench = pytest.mark.skipif(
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
    "method": lambda v: (
        max(v["errors"]) <= v["bound"]
        and min(v["lowest"]) < -1
        and len(v["rejected"])
        and abs(np.vdot(v["dY"], v["turn"])) < 1e-12 < abs(v["dY"]).max()
    ),
    "from_scratch": lambda v: v["factors"].shape[2] == 3 and len(v["rejected"]),
    "embedding": lambda v: (
        [event.after for event in v["path"].events] == [1, 2]
        and Path("embedding.gif").stat().st_size < 200_000
    ),
    "power_flow": lambda v: set(v["path"].rank) == {1} and v["path"].stats.ipm_solves <= 3,
    "gain_schedule": lambda v: (
        np.allclose(v["nominal"][v["P"]], v["expected"]) and v["unstable"] > v["NOMINAL"]
    ),
    "graphical_lasso": lambda v: len(v["exact"]) > 5 and v["false"][-1] > 0 == v["found"][0],
    "tuned_penalties": lambda v: (
        v["best"].fun < v["losses"][0] - 0.5
        and v["best"].x[0] < v["start"][0] < min(v["best"].x[1:])
    ),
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


@pytest.fixture(scope="module")
def from_scratch():
    """The script's functions and data, without its own run."""
    source = (EXAMPLES / "from_scratch.py").read_text(encoding="utf-8")
    exec(source.partition("factors, steps = ")[0], namespace := {})
    return namespace


@pytest.mark.parametrize(
    ("tol", "settings"), [(1e-3, (0.1, 0.5, 1.5)), (1e-4, (0.3, 0.4, 1.2)), (1e-2, (0.01, 0.7, 3))]
)
def test_from_scratch_takes_the_steps_of_newton(from_scratch, tol, settings):
    factors, steps = from_scratch["follow"](from_scratch["max_cut"], 0.0, 1.0, tol, *settings)
    t, X = cp.Parameter(), cp.Variable(from_scratch["W0"].shape, PSD=True)
    cost = cp.trace((from_scratch["W0"] + t * from_scratch["W1"]) @ X)
    problem = cp.Problem(cp.Minimize(cost), [cp.diag(X) == 1])
    path = tv.track(problem, t, (0, 1), method=tv.Newton(*settings), tol=tol)
    assert list(path.steps.accepted) == list(steps.accepted) and not steps.accepted.all()
    assert_close([path.steps.t, path.steps.length], [steps.t, steps.length], 1e-12)
    assert_close(path.steps.residual / steps.residual, 1, 1e-8)
    # Both start from some factor of the same X, so one rotation takes all iterates to the others.
    ours = np.array(path.factors(X))
    assert_close(ours @ np.linalg.lstsq(ours[0], factors[0])[0], factors, 1e-10)
    assert path.success


# What the lecture says of its pictures.
LECTURE_CLAIMS = """
cut, bound = rounded(factor_at[0.5], path(0.5)[L])[0], path(0.5).value
assert abs(cut - bound) < 1e-7 and [event.after for event in path.events] == [1, 2]
assert np.allclose(Y.T @ dY, dY.T @ Y) and 10 * errors[30] < min(errors[0], errors[-1])
assert not steps[0].accepted and 3.5 < steps[2].residual / steps[3].residual < 4.5
assert abs(duals @ y).max() < 1e-12 and list(lowest < -1e-6) == list(path.value - held > 1e-9)
assert spread < 1e-3
"""


def test_lecture():
    notebook = nbformat.read(EXAMPLES / "lecture.ipynb", as_version=4)
    (settings,) = [cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", [])]
    settings.source += "\nframes, sizes = 3, [6]"
    notebook.cells.append(nbformat.v4.new_code_cell(LECTURE_CLAIMS))
    NotebookClient(notebook, timeout=120).execute()
    pages = [
        [out.get("data", {}).get("text/html", "") for out in cell.outputs if "data" in out]
        for cell in notebook.cells
        if "animate(" in cell.source
    ]
    assert [[page.count('type="range"') for page in own] for own in pages] == [[1], [1]]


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
        ("online.py --quick", "| growing graph |"),
        pytest.param("gradients.py --quick", "| lmi_controller |", marks=needs_bench),
        ("estimates.py lasso:20", "InteriorPoint"),
        pytest.param("race.py lasso:20", "1 of 1 optimal", marks=needs_bench),
        pytest.param("targets.py --quick", "geometric mean", marks=needs_bench),
        pytest.param("growth.py 20", "| 20 |", marks=needs_bench),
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


def test_the_chart_shows_the_recorded_races(monkeypatch):
    Path("races.txt").write_text("lasso:200 9\nlasso:200 2.5\ntruss2 0.5\ngrid:300_ieee nan\n")
    monkeypatch.setattr(sys, "argv", ["chart.py", "races.txt"])
    monkeypatch.syspath_prepend(EXAMPLES / "benchmarks")
    ax = runpy.run_path(str(EXAMPLES / "benchmarks" / "chart.py"), run_name="__main__")["ax"]
    assert [text.get_text() for text in ax.texts if text.get_text()[0].isdigit()] == ["0.5", "2.5"]
    assert Path("speedups.png").exists()


def test_the_recipe_for_libraries_takes_a_later_call():
    text = (ROOT / "docs" / "loops.md").read_text(encoding="utf-8")
    (recipe,) = [one for one in text.split("```") if "def problem_of" in one]
    exec(recipe.removeprefix("python").partition("def library_function")[0], names := {"cp": cp})

    def library(share):
        x = cp.Variable()
        largest = cp.Problem(cp.Maximize(x), [x <= 3]).solve(solver=cp.HIGHS)
        with suppress(Exception):
            cp.Problem(cp.Minimize(x**2), [x >= share * largest]).solve()

    path = tv.sweep(names["problem_of"](library, skip=1), (0.5, 1))
    assert_close(path.value, 9 * path.t**2)
    for skip, message in ((0, "auxiliary one"), (2, "none of the library's 2 calls")):
        with pytest.raises(ValueError, match=message):
            tv.sweep(names["problem_of"](library, skip), (0.5, 1))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page):
    """Its links lead somewhere, and its snippets run one after the other."""
    text = page.read_text(encoding="utf-8")
    links = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    namespace = {"__name__": "snippet"}
    for snippet in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(snippet, page.name, "exec"), namespace)
