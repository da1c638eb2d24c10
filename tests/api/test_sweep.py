"""`tv.sweep` against closed forms, with the number of builds that it takes."""

import gc
import pickle
import weakref

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxpy_tv as tv

from ..checks import assert_close


class Counted:
    """A function that counts its calls."""

    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, s):
        self.calls += 1
        return self.function(s)


def largest_eigenvalue(matrix):
    def build(s):
        C = matrix(s)
        X = cp.Variable(C.shape, hermitian=True, name="X")
        unit = (cp.real(cp.trace(X)) == 1).set_label("unit")
        return cp.Problem(cp.Maximize(cp.real(cp.trace(C @ X))), [X >> 0, unit])

    return Counted(build)


@pytest.mark.parametrize(
    ("f", "span", "options", "builds"),
    [
        (lambda s: s, (0, 2), {}, 10),
        (lambda s: s * s - s, (2, 0), {}, 11),
        (np.cos, (0, 3), {}, 25),
        (lambda s: np.exp(1j * s) * (1 + s), (0, 1), {}, 25),
        (lambda s: 3 * s, (1e-4, 1e3), {"scale": "log"}, 10),
        (np.log, (1e-4, 1e3), {"scale": "log"}, 10),
        (lambda s: 1 / s, (1e-2, 1e2), {"scale": "log"}, 70),
        (lambda s: abs(s - 0.5), (0, 1), {}, 50),
        (lambda s: abs(s - 0.3), (0, 1), {}, 130),
        (lambda s: np.sqrt(1 - s), (0, 1), {}, 160),
        (lambda s: float(s > 0.7), (0, 1), {}, 130),
    ],
)
def test_data_of_every_kind_in_few_builds(f, span, options, builds):
    build = largest_eigenvalue(lambda s: np.array([[1, f(s)], [np.conj(f(s)), -1]]))
    path = tv.sweep(build, span, **options)
    assert path.success and build.calls <= builds
    exact = np.sqrt(1 + np.abs([f(s) for s in path.t]) ** 2)
    np.testing.assert_allclose(path.value, exact, rtol=2e-8)
    np.testing.assert_allclose(np.abs(path.dual("unit")), exact, rtol=1e-6)
    assert np.abs(path["X"][:, 0, 0] - (1 + 1 / exact) / 2).max() < 1e-6


def test_events_derivatives_and_names():
    def build(gain):
        x = cp.Variable(nonneg=True, name="x")
        return cp.Problem(cp.Minimize(cp.square(x - np.sin(gain))))

    path = tv.sweep(build, (-1, 1), events=lambda point: point["x"] - 0.5)
    assert [event.kind for event in path.events] == ["active_set", "trigger"]
    assert_close([event.t for event in path.events], [0, np.pi / 6], 1e-7)
    assert_close(path(0.7).derivative("x"), np.cos(0.7), 1e-6)
    assert_close(path(-0.7).derivative(), np.sin(-1.4), 1e-6)
    assert path.to_frame().index.name == "gain" and path.stats.ipm_solves == 1
    copy = pickle.loads(pickle.dumps(tv.sweep(build, (0, 1))))
    assert_close(copy(0.3)["x"], np.sin(0.3), 1e-8)
    alive = weakref.ref(build)
    del build
    gc.collect()
    assert alive() is None


def ring(s):
    """Max-cut on a ring, whose chords exist only beyond s = 0.5."""
    n = 64
    X = cp.Variable((n, n), PSD=True)
    W = sp.eye_array(n, k=1) + sp.eye_array(n, k=n - 1) + max(s - 0.5, 0) * sp.eye_array(n, k=3)
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(W, X))), [cp.diag(X) == 1])


def dropped_terms(s):
    x, y = cp.Variable(), cp.Variable()
    cost = sum(c * v for c, v in ((s, y), (1, x)) if c)
    return cp.Problem(cp.Minimize(cost), [x >= 1 - s * y, y >= 1, y <= 2, x >= 0.5])


def complex_late(s):
    x = cp.Variable()
    return cp.Problem(cp.Minimize(x), [x * np.eye(2) >> hermitian(1 + 1j * max(s - 0.5, 0))])


def hermitian(entry):
    return np.real_if_close(np.array([[0, entry], [np.conj(entry), 0]]))


def complex_residual(s):
    x = cp.Variable()
    return cp.Problem(cp.Minimize(cp.norm(x * np.ones(2) - np.exp(1j * s))))


def quadratic(s):
    x = cp.Variable(2)
    P = np.array([[1 + s, s], [s, 2 - s / 2]])
    return cp.Problem(cp.Minimize(cp.quad_form(x, P)), [x[0] == 1, x[1] <= np.inf])


@pytest.mark.parametrize(
    ("build", "exact"),
    [
        (ring, lambda s: -64 - 61 * np.maximum(s - 0.5, 0)),
        (dropped_terms, lambda s: np.maximum(1, 0.5 + s)),
        (complex_late, lambda s: np.hypot(1, np.maximum(s - 0.5, 0))),
        (complex_residual, lambda s: np.sqrt(2) * np.sin(s)),
        (quadratic, lambda s: 1 + s - s**2 / (2 - s / 2)),
    ],
)
def test_zeros_are_no_change_of_structure(build, exact):
    path = tv.sweep(build, (0, 1), t_eval=np.linspace(0, 1, 6))
    assert path.success
    assert_close(path.value, exact(path.t), 1e-7)


def test_a_build_may_set_a_parameter_of_one_problem():
    p, x = cp.Parameter(name="p"), cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= p])

    def build(s):
        p.value = s**3
        return problem

    path = tv.sweep(build, (0, 1))
    assert_close(path[2 * x], 2 * path.t**3, 1e-8)
    with pytest.raises(ValueError, match="sets the Parameter p"):
        path[p * x]


def bounded(f):
    def build(s):
        x = cp.Variable()
        return cp.Problem(cp.Minimize(x), [x >= f(s)])

    return build


def test_a_window_is_met_if_it_is_wide_or_asked_for():
    for width, t_eval in ((0.13, np.linspace(0, 1, 21)), (0.02, np.array([0.2, 0.6]))):
        path = tv.sweep(
            bounded(lambda s, w=width: s + (0.59 < s < 0.59 + w)), (0, 1), t_eval=t_eval
        )
        assert_close(path.value, t_eval + ((t_eval > 0.59) & (t_eval < 0.59 + width)), 1e-8)


def test_max_step_meets_a_narrow_feature():
    def bump(s):
        return s + max(0.0, 0.02 - abs(s - 0.6))

    path = tv.sweep(bounded(bump), (0, 1), max_step=0.02)
    assert_close(path([0.3, 0.6]).value, [0.3, 0.62], 1e-8)


def changing(change):
    def build(s):
        x = cp.Variable(2 + (change == "size" and s > 0.9))
        late = [x <= 9] if change == "count" and s == 1 else []
        cost = cp.norm(x, 1 if change == "atom" and s < 0.1 else 2)
        if change == "exponent":
            cost = cp.sum(cp.power(x, 2 + s, approx=False))
        return cp.Problem(cp.Minimize(cost), [x >= s, *late])

    return build


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (changing("size"), r"structure.* \(2,\) as its variable, but at t = 0.92275 \(3,\)"),
        (changing("count"), "structure.* 1 constraint, but at t = 1 2 constraints"),
        (changing("atom"), "structure.*nonlinear atom"),
        (changing("exponent"), "structure.*another exponent"),
        (bounded(lambda s: 1.0), "Nothing in the problem depends"),
        (bounded(lambda s: np.random.default_rng().random()), "different data in two calls"),
        (lambda s: bounded(abs)(s).solve(solver=cp.CLARABEL), "must return a cp.Problem"),
        (cp.Problem(cp.Minimize(0)), "call tv.track"),
    ],
)
def test_what_cannot_be_swept(build, message):
    with pytest.raises(ValueError, match=message):
        tv.sweep(build, (0, 1))


def test_an_error_of_the_function_names_its_time():
    with pytest.raises(ZeroDivisionError) as caught:
        tv.sweep(bounded(lambda s: 1 / s), (0, 1))
    assert "at t = 0." in caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("coefficient", "span"),
    [(lambda s: np.exp(-s * s), (0, 5)), (lambda s: 10.0**-s, (0, 10)), (np.exp, (-25, 0))],
)
def test_a_coefficient_keeps_its_digits_as_it_decays(coefficient, span):
    def build(s):
        x = cp.Variable()
        return cp.Problem(cp.Maximize(x), [coefficient(s) * x <= 1])

    path = tv.sweep(build, span)
    assert path.success
    assert_close(path.value * coefficient(path.t), 1, 3e-8)
