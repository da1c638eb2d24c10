"""`Path.save` and `tv.load`."""

import io
import os
import pickle
import re
from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse as sp

import cvxpy_tv as tv
from cvxpy_tv.api.results import event_search
from cvxpy_tv.modeling.recover import compression

from ...checks import assert_close

# Release 0.2 wrote this from `mixed_path`. It must never be written again.
FORMAT_1 = Path(__file__).with_name("format_1.npz")
TIMES = np.array([-1.0, -0.5, 0.5, 1.0, 3.0])


def mixed_path():
    """A path with every layout and many kinds of event, which is infeasible beyond t = 2."""
    t, X = cp.Parameter(name="τ"), cp.Variable((6, 6), hermitian=True, name="ρ/状態")
    first, second, M = cp.Variable(name="x"), cp.Variable(name="x"), cp.Variable((5, 6), name="M")
    D = cp.Variable((250, 250), diag=True, name="D")
    corner = np.outer(*np.eye(6)[:2])
    C = np.diag([1.0, -1, -9, -9, -9, -9]) + t * (1j * (corner - corner.T))
    rows = [
        X >> 0,
        (cp.real(cp.trace(X)) == 1).set_label("Spur ü"),
        cp.SOC(first, cp.hstack([t, 1])),
        cp.abs(second) <= 1,
        t * np.outer(np.arange(5), np.arange(6)) == M,
        cp.diag(D) == t,
        second <= 1 - t,
    ]
    problem = cp.Problem(cp.Maximize(cp.real(cp.trace(C @ X)) - first - t * second), rows)
    with pytest.warns(UserWarning, match="infeasible"):
        return tv.track(problem, t, (-1, 3), t_eval=TIMES, events=[t - 0.75]), problem


@pytest.fixture(scope="module")
def live():
    return mixed_path()


def reloaded(path):
    path.save(file := io.BytesIO())
    return tv.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("is_fresh", [False, True])
def test_a_saved_path_opens_whole(live, is_fresh):
    path = reloaded(live[0]) if is_fresh else tv.load(FORMAT_1)
    t, root = TIMES[:4], np.hypot(1, TIMES[:4])
    assert list(path.t) == list(TIMES) and list(path.status) == ["optimal"] * 4 + ["infeasible"]
    assert_close(path.value, [*np.abs(t), -np.inf], 1e-7)
    assert list(path.rank) == [1, 1, 1, 1, 0] and path.residual[:4].max() <= 1e-8
    assert_close(path["ρ/状態"][:4, 0, 1], 0.5j * t / root, 1e-7)
    assert_close(path["x#1"], [*root, np.nan], 1e-7)
    assert_close(path["x#2"][:4], -np.sign(t), 1e-7)
    assert_close(path["M"][:4, 4, 5], 20 * t, 1e-7)
    assert_close(path(0.5)["D"], 0.5 * np.eye(250), 1e-7)
    assert np.isnan(path["M"][4]).all() and path(1).factor("ρ/状態").shape == (6, 1)
    assert_close(path.dual("Spur ü")[:4], root, 1e-7)
    assert_close(path.dual(2)[0][:4], 1, 1e-7)
    events = {event.kind: event for event in path.events}
    assert_close([events[kind].t for kind in ("jump", "trigger", "status")], [0, 0.75, 2], 1e-5)
    assert (events["jump"].subject, events["status"].after) == ("x#2", "infeasible")
    assert "τ = -1 to 3" in repr(path) and not path.success and path.stats.steps > 0


def test_a_loaded_path_answers_as_the_live_one(live):
    path, problem = live
    loaded = reloaded(reloaded(path)([3, 1, -1]))
    path = path([3, 1, -1])
    for variable in problem.variables():
        assert_close(loaded[variable], path[variable], 1e-9)
    for constraint in problem.constraints:
        found, expected = loaded.dual(constraint), path.dual(constraint)
        for one, other in zip(found, expected, strict=True):
            assert_close(one, other, 1e-9)
    assert list(map(str, loaded.events)) == list(map(str, path.events))
    assert repr(pickle.loads(pickle.dumps(loaded))) == repr(path)
    assert loaded.to_frame("x#1").equals(path.to_frame("x#1"))
    assert len(loaded.plot()) == 4 and loaded.plot("x#1").get_xlabel() == "τ"
    plt.close("all")
    for attempt, message in (
        (lambda: loaded(0.123), "only the times that were saved"),
        (lambda: loaded[2 * problem.variables()[0]], "by name"),
        (lambda: loaded.dual(problem.variables()[0] == 1), "index of the constraint"),
        (lambda: loaded(1).derivative(), "no problem"),
        (lambda: loaded(1).assign(), "no problem"),
    ):
        with pytest.raises(ValueError, match=message):
            attempt()


@pytest.mark.parametrize("reading", ["primal", "dual"])
def test_a_large_matrix_is_stored_as_its_factor(tmp_path, reading):
    n, t = 300, cp.Parameter()
    W = sp.eye_array(n, k=1) + sp.eye_array(n, k=-1)
    X, y = cp.Variable((n, n), symmetric=True, name="X"), cp.Variable(n)
    if reading == "primal":
        problem = cp.Problem(cp.Maximize(t * cp.trace(W @ X)), [X >> 0, cp.diag(X) == 1])
    else:
        problem = cp.Problem(cp.Minimize(cp.sum(y)), [cp.diag(y) >> t * W])
    tv.track(problem, t, (1, 2), t_eval=[1, 1.5, 2]).save(file := tmp_path / "chain")
    assert file.stat().st_size < 8 * n * n / 5
    point = tv.load(file)(2)
    assert_close(np.abs(point.factor("X" if reading == "primal" else 0)), np.ones((n, 1)), 1e-6)
    if reading == "primal":
        assert_close(point.dual(0), np.diag(2 * W.sum(axis=0)) - 2 * W, 1e-6)


def test_large_dense_arrays_and_an_untracked_problem(monkeypatch):
    monkeypatch.setattr(compression, "SMALL_ARRAY", 3)
    t, X = cp.Parameter(value=0.5), cp.Variable((2, 2), symmetric=True, name="X")
    rows = [X >> t * np.eye(2)]
    path = reloaded(tv.track(cp.Problem(cp.Minimize(cp.trace(X)), rows), t, (1, 2), t_eval=[2]))
    assert_close([path["X"][0], 2 * path.dual(0)[0]], [2 * np.eye(2)] * 2, 1e-7)
    problem = cp.Problem(cp.Maximize(X[0, 1]), [cp.PowCone3D(4, 1, X[0, 1], t), cp.diag(X) == 0])
    with pytest.warns(UserWarning, match="exponent"):
        path = reloaded(tv.track(problem, t, (0.25, 0.5), t_eval=[0.5], tol=1e-6))
    assert_close(path["X"][0, 0, 1], 2, 1e-5)


def test_the_jump_of_a_huge_variable_stays_sparse(monkeypatch):
    monkeypatch.setattr(event_search, "RECORDED_ENTRIES", 0)
    t, D = cp.Parameter(), cp.Variable((250, 250), diag=True)
    problem = cp.Problem(cp.Minimize(t * cp.trace(D)), [cp.diag(D) >= 0, cp.diag(D) <= 1])
    events = reloaded(tv.track(problem, t, (-1, 1), t_eval=[-1, 1])).events
    (jump,) = [event for event in events if event.kind == "jump"]
    assert sp.issparse(jump.before) and abs(jump.before.trace() - 250) < 1e-5


def test_saving_replaces_a_file_only_when_it_succeeds(live, tmp_path, monkeypatch):
    (file := tmp_path / "päth.npz").write_bytes(b"old")
    file.chmod(0o640)

    def full(stream, **arrays):
        stream.write(b"half")
        raise OSError("No space left")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(np, "savez", full)
        live[0].save(file)
    assert file.read_bytes() == b"old" and os.listdir(tmp_path) == [file.name]
    live[0].save(str(file))
    assert len(tv.load(file)) == 5 and os.listdir(tmp_path) == [file.name]
    assert os.name != "posix" or file.stat().st_mode & 0o777 == 0o640
    with pytest.raises(FileNotFoundError, match="folder that exists"):
        live[0].save(tmp_path / "missing" / "path.npz")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        live[0].save(tmp_path)


def rewritten(**changes):
    arrays = dict(np.load(FORMAT_1)) | changes
    np.savez(file := io.BytesIO(), **{k: v for k, v in arrays.items() if v is not None})
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"", "truncated"),
        (lambda: FORMAT_1.read_bytes()[:5000], "truncated"),
        (lambda: FORMAT_1.read_bytes()[:-1], "truncated"),
        (lambda: FORMAT_1.read_bytes().replace(b"infeasible", b"unfeasible"), "damaged"),
        (lambda: rewritten(value=np.zeros(2)), "damaged"),
        (lambda: rewritten(value=np.array([print] * 5)), "damaged"),
        (lambda: rewritten(**{"variables/0/0/left": np.zeros((2, 2))}), "damaged"),
        (lambda: b"t,value\n0,1\n", "not a cvxpy_tv path"),
        (lambda: pickle.dumps([1]), "not a cvxpy_tv path"),
        (lambda: rewritten(format=None), "not a cvxpy_tv path"),
        (lambda: rewritten(header=None), "not a cvxpy_tv path"),
        (lambda: rewritten(format=np.array(2), header=None), "format 2.*newer.*Upgrade"),
    ],
)
def test_files_that_cannot_be_read(tmp_path, content, message):
    (file := tmp_path / "file.npz").write_bytes(content())
    with pytest.raises(ValueError, match=f"file.npz .*{message}"):
        tv.load(file)


def test_a_damaged_length_of_any_header_is_found():
    """The array then ends before its member of the archive does."""
    t, x, file = cp.Parameter(), cp.Variable(20), io.BytesIO()
    tv.track(cp.Problem(cp.Minimize(cp.sum(x)), [x >= t]), t, (1, 2)).save(file)
    starts = [found.start() for found in re.finditer(b"\x93NUMPY", file.getvalue())]
    assert len(starts) > 10
    for start in starts:
        data = bytearray(file.getvalue())
        data[start + 8] ^= 16
        with pytest.raises(ValueError, match="damaged.*checksum"):
            tv.load(io.BytesIO(data))
