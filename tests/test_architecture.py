import ast
from graphlib import TopologicalSorter
from importlib import metadata
from pathlib import Path

import pytest

import cvxpy_tv

ROOT = Path(cvxpy_tv.__file__).parent
LAYERS = ["conic", "tracking", "modeling", "report", "api", "comparison"]


def imports(file):
    """The absolute names of the modules that a file imports."""
    package = ["cvxpy_tv", *file.relative_to(ROOT).parts[:-1]]
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            yield base + (node.module.split(".") if node.module else [])


@pytest.mark.parametrize("layer", LAYERS)
def test_layers_import_downwards(layer):
    names = [name for file in (ROOT / layer).rglob("*.py") for name in imports(file)]
    used = {name[1] for name in names if name[0] == "cvxpy_tv"}
    assert used and used <= set(LAYERS[: LAYERS.index(layer) + 1])
    from_cvxpy = [name for name in names if name[0] == "cvxpy"]
    assert bool(from_cvxpy) == (layer in ("modeling", "api", "comparison"))
    assert layer == "modeling" or all(len(name) == 1 for name in from_cvxpy)


def test_no_modules_import_each_other_in_a_circle():
    files = {
        ("cvxpy_tv", *file.relative_to(ROOT).with_suffix("").parts): file
        for file in ROOT.rglob("*.py")
    }
    graph = {name: {tuple(other) for other in imports(file)} for name, file in files.items()}
    assert set(TopologicalSorter(graph).static_order()) >= set(files)  # a circle raises


def test_the_version_is_that_of_the_installed_package():
    installed = {one.version for one in metadata.distributions(name="cvxpy-tv")}
    assert cvxpy_tv.__version__ in (installed or {"0+unknown"})


def test_the_exported_names_are_the_public_ones():
    assert set(cvxpy_tv.__all__) == {n for n in vars(cvxpy_tv) if n[0] != "_"} - set(LAYERS)
