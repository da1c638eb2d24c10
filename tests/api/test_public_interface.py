"""What was released keeps working, and every public name has help with an example that runs."""

import doctest
import inspect

import cvxpy as cp
import matplotlib.pyplot as plt
import pytest

import cvxpy_tv as tv

OPTIONS = "method=None, tol=1e-8, solver=None"
RELEASED_SIGNATURES = {
    "track": f"problem, t, t_span, *, t_eval=None, {OPTIONS}, progress=None",
    "track_many": f"jobs, executor=None, *, t_eval=None, {OPTIONS}, progress=None",
    "Tracker": f"problem, t, t0, *, {OPTIONS}",
    "Tracker.advance": "self, s",
    "solve": "problem, solver=None, warm_start=True, verbose=False, *, tol=1e-8",
    "function": "t, f, *, nonneg=False",
    "interpolate": "t, times, samples, kind='cubic', *, nonneg=False",
    "compare": (
        "problem, t, t_span, *, t_eval=None, methods=None, solvers=None, tol=1e-8, budget=15.0"
    ),
    "canonicalize": "problem, t",
    "Series": "",
    "Newton": "step=0.1, shrink=0.5, grow=1.5, adaptive=True",
    "Resolve": "solver=None",
    "Path.__getitem__": "self, expr",
    "Path.__call__": "self, s",
    "Path.dual": "self, constraint",
    "Path.plot": "self, expr=None, ax=None",
    "Point.__getitem__": "self, expr",
    "Point.dual": "self, constraint",
    "Point.factor": "self, X",
    "Point.derivative": "self, expr=None",
    "Point.regularity": "self",
    "Point.assign": "self",
    "Regularity.holds": "self, assumption=None",
    "Comparison.plot": "self, ax=None",
    "StandardForm.at": "self, s",
    "StandardForm.split": "self, x",
    "StandardForm.offset": "self, s",
}
RELEASED_ATTRIBUTES = {
    "Path": "t value status residual rank events stats",
    "Stats": "steps rejected factorizations ipm_solves seconds",
    "Event": "t kind subject before after",
    "Point": "t value status residual",
    "Regularity": "conditions rank rank_bound lowest_eigenvalue speed step_bound",
    "Condition": "assumption name holds margin threshold meaning",
    "Comparison": "rows",
    "Row": "name seconds speedup residual disagreement points extrapolated note",
    "StandardForm": "cones reading sign",
    "Data": "A b C",
}


def returned_objects():
    """One object of each kind that the package returns."""
    t, x = cp.Parameter(), cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(x - t)), [x >= 0])
    path = tv.track(problem, t, (-1, 1), t_eval=[-1, 1])
    regularity = path(0.5).regularity()
    comparison = tv.compare(problem, t, (-1, 1), t_eval=[1], solvers=[])
    form = tv.canonicalize(problem, t)
    return {
        "Path": path,
        "Stats": path.stats,
        "Event": path.events[0],
        "Point": path(0.5),
        "Regularity": regularity,
        "Condition": regularity.conditions[0],
        "Comparison": comparison,
        "Row": comparison.rows[0],
        "StandardForm": form,
        "Data": form.at(0.0),
    }


def public_callables():
    """The exported names, the solve method, the classes of results, and all their methods."""
    found = {name: getattr(tv, name) for name in tv.__all__}
    found |= {name: type(result) for name, result in RETURNED.items()}
    found["solve"] = cp.Problem.REGISTERED_SOLVE_METHODS["tv"]
    for name, owner in list(found.items()):
        for member, method in inspect.getmembers(owner, inspect.isfunction):
            is_public = not member.startswith("_") or member in ("__getitem__", "__call__")
            if inspect.isclass(owner) and is_public:
                found[f"{name}.{member}"] = method
    return found


RETURNED = returned_objects()
PUBLIC = public_callables()


@pytest.mark.parametrize("name", RELEASED_SIGNATURES)
def test_released_signature(name):
    """A new parameter needs a default, and must not displace a positional one."""
    released = inspect.signature(eval(f"lambda {RELEASED_SIGNATURES[name]}: None")).parameters
    present = inspect.signature(PUBLIC[name]).parameters
    for position, old in enumerate(released.values()):
        assert present[old.name].default == old.default
        if old.kind == old.POSITIONAL_OR_KEYWORD:
            assert (list(present)[position], present[old.name].kind) == (old.name, old.kind)
    for new in present.values():
        is_variadic = new.kind in (new.VAR_POSITIONAL, new.VAR_KEYWORD)
        assert new.name in released or new.default is not new.empty or is_variadic


@pytest.mark.parametrize("name", RELEASED_ATTRIBUTES)
def test_released_attributes(name):
    assert [a for a in RELEASED_ATTRIBUTES[name].split() if not hasattr(RETURNED[name], a)] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_help_has_an_example_that_runs(name):
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    assert any(example.want for example in test.examples)
    report = []
    result = doctest.DocTestRunner().run(test, out=report.append)
    plt.close("all")
    assert not result.failed, "".join(report)


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in RETURNED])
def test_help_explains_every_parameter_under_a_readable_signature(name):
    signature = inspect.signature(PUBLIC[name])
    assert "numpy._typing" not in str(signature) and "numpy.ndarray[" not in str(signature)
    section = inspect.getdoc(PUBLIC[name]).partition("Parameters\n----------\n")[2]
    headings = [line for line in section.partition("\n\n")[0].splitlines() if line[0] != " "]
    explained = {word.strip(" *") for line in headings for word in line.split(":")[0].split(",")}
    assert set(signature.parameters) - {"self"} <= explained
