"""Timers for cvxpy_tv and for the baseline, SDPA's own solver time."""

import contextlib
import os
import platform
import resource
import sys
import time
import warnings
from unittest import mock

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from families import SPAN

import cvxpy_tv as tv


def machine():
    return (
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, CVXPY {cp.__version__}"
    )


def tracked(build, points, **options):
    """Seconds from a fresh problem to `path.value`, and the path."""
    began = time.perf_counter()
    problem, t = build()
    path = tv.track(problem, t, SPAN, t_eval=np.linspace(*SPAN, points), progress=False, **options)
    return time.perf_counter() - began, path


def as_printed(seconds):
    """Round to the three digits of a table, so that its ratios follow from its columns."""
    return float(f"{seconds:.3g}")


def require_certified(path):
    if set(path.status) != {cp.OPTIMAL}:
        raise RuntimeError(f"Not every point is optimal:\n{path}")


def peak_memory():
    """The peak memory of this process, in GiB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 2**30 if sys.platform == "darwin" else peak / 2**20


def real_form(form):
    """A matrix that takes the standard form's columns to real ones, and SDPA's cone."""
    import sdpap

    blocks, sizes = [], {"free": [], "nonneg": [], "psd": []}
    for kind, n in form.cones:
        if kind == "hermitian":  # ⟨A, X⟩ is half that of the embeddings [Re −Im; Im Re]
            place = 2 * np.arange(n * n).reshape(n, n)
            rows = np.block([[place, place + 1], [place + 1, place]]).ravel()
            signs = np.kron([[0.5, -0.5], [0.5, 0.5]], np.ones((n, n))).ravel()
            blocks.append(
                sp.csr_array((signs, (rows, np.arange(4 * n * n))), (2 * n * n, 4 * n * n))
            )
            sizes["psd"].append(2 * n)
        else:
            blocks.append(sp.eye_array(n * n if kind == "psd" else n))
            sizes[kind].append(n)
    cone = sdpap.SymCone(f=sum(sizes["free"]), l=sum(sizes["nonneg"]), s=tuple(sizes["psd"]))
    return sp.block_diag(blocks, format="csr"), cone


@contextlib.contextmanager
def silence():
    """Discard the standard output, also what SDPA prints from C."""
    sys.stdout.flush()
    saved = os.dup(1)
    with open(os.devnull, "w") as nowhere, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            sys.stdout.flush()
            os.dup2(saved, 1)
            os.close(saved)


def sdpa(form, s, threads):
    """SDPA's own seconds, at its default tolerance of 1e-7; the value at s; the relative gap."""
    import sdpap

    (A, b, C), (real, cone) = form.at(s), real_form(form)
    data = sp.csc_matrix(A @ real), sp.csc_matrix(b[:, None]), sp.csc_matrix((C @ real)[:, None])
    # The wrapper's closing eigenvalue checks are not timed, and on large matrices hardly end.
    unchecked = dict.fromkeys(("get_primalerror", "get_dualerror"), lambda *_: 0.0)
    with silence(), mock.patch.multiple(sdpap.sdpaputils, **unchecked):
        options = {"print": "no", "numThreads": threads}
        *_, info = sdpap.solve(*data, cone, sdpap.SymCone(f=len(b)), options)
    value = form.sign * info["primalObj"] + form.offset(s)
    return info["sdpaTime"], value, abs(info["dualityGap"]) / (1 + abs(value))


def fastest_sdpa(form, times, expected):
    """The median seconds of one solve, at SDPA's better thread setting. Its values must agree."""
    medians = []
    for threads in sorted({1, os.cpu_count()}):
        seconds, values, _ = zip(*(sdpa(form, s, threads) for s in times), strict=True)
        np.testing.assert_allclose(values, expected, rtol=1e-5)
        medians.append(np.median(seconds))
    return min(medians)


def baseline(build, path, samples):
    indices = np.linspace(0, len(path.t) - 1, samples + 2).astype(int)[1:-1]
    return fastest_sdpa(tv.canonicalize(*build()), path.t[indices], path.value[indices])
