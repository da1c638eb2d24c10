"""Paths on the problems of two public libraries, whose files are not part of this repository.

The folder that you name holds `sdplib/*.dat-s` from SDPLIB 1.2 (Borchers, 1999), and `pglib/*.m`
from the IEEE PES Power Grid Library v23.07.
"""

import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from field import UNIT, Model


def read_sdpa(file):
    """The cost vector and, per block, its signed size and a matrix whose column i is vec(F_i)."""
    lines = [line for line in Path(file).read_text().splitlines() if line[:1] not in '"*']
    m, count, sizes, cost = (re.sub(r"[,(){}]", " ", line).split() for line in lines[:4])
    m, count = int(m[0]), int(count[0])
    entries = np.loadtxt(lines[4:], ndmin=2)
    blocks = []
    for number, size in enumerate(map(int, sizes[:count]), 1):
        own = entries[entries[:, 1] == number]
        matrix, i, j = own[:, 0].astype(int), own[:, 2].astype(int) - 1, own[:, 3].astype(int) - 1
        if size < 0:
            F = sp.csc_array((own[:, 4], (i, matrix)), shape=(-size, m + 1))
        else:
            shape = (size * size, m + 1)
            F = sp.csc_array((own[:, 4], (i * size + j, matrix)), shape=shape)
            F += sp.csc_array((own[:, 4] * (i != j), (j * size + i, matrix)), shape=shape)
        blocks.append((size, F))
    return np.array(cost[:m], dtype=float), blocks


def sdplib(folder, name, form="lmi", seed=0):
    """A path that starts at a perturbed SDPLIB problem and ends, at t = 1, on the original."""
    cost, blocks = read_sdpa(Path(folder) / f"sdplib/{name}.dat-s")
    rng = np.random.default_rng(seed)
    strength = 0.2 * max(abs(F[:, [0]]).max() for _, F in blocks)
    t, x = cp.Parameter(), cp.Variable(len(cost))
    inequalities, gain, image = [], 0, 0
    for size, F in blocks:
        shift = strength * rng.random(abs(size))
        shift = np.diag(shift).ravel() if size > 0 else shift
        F0, rest = F[:, [0]].toarray().ravel() - (1 - t) * shift, F[:, 1:]
        if size > 0:
            inequalities.append(cp.reshape(rest @ x - F0, (size, size), order="F") >> 0)
            entries = cp.vec(cp.Variable((size, size), PSD=True), order="F")
        else:
            inequalities.append(rest @ x >= F0)
            entries = cp.Variable(-size, nonneg=True)
        gain, image = gain + F0 @ entries, image + rest.T @ entries
    if form == "primal":
        return Model(cp.Problem(cp.Maximize(gain), [image == cost]), t, (0.0, 1.0))
    return Model(cp.Problem(cp.Minimize(cost @ x), inequalities), t, (0.0, 1.0))


def read_matpower(file):
    text = re.sub("%.*", "", Path(file).read_text())
    tables = re.findall(r"mpc\.(\w+) = \[(.*?)\]", text, re.DOTALL)
    return {name: np.loadtxt(body.replace(";", "").splitlines(), ndmin=2) for name, body in tables}


def power_flow(folder, case, seed=0):
    """The semidefinite relaxation of AC optimal power flow as the load rises to its nominal value.
    Angle limits are left out."""
    data = read_matpower(Path(folder) / f"pglib/pglib_opf_case{case}.m")
    bus, running = data["bus"], data["gen"][:, 7] > 0
    gen, price, line = data["gen"][running], data["gencost"][running], data["branch"]
    line, n, order = line[line[:, 10] > 0], len(bus), np.argsort(bus[:, 0])
    f, to, at = (
        order[np.searchsorted(bus[order, 0], ids)] for ids in (line[:, 0], line[:, 1], gen[:, 0])
    )
    series = 1 / (line[:, 2] + 1j * line[:, 3])
    tap = np.where(line[:, 8], line[:, 8], 1) * np.exp(1j * np.radians(line[:, 9]))
    own = (series + 0.5j * line[:, 4]).conj()

    def onto(buses):
        return sp.csr_array((np.ones(len(buses)), (buses, np.arange(len(buses)))), (n, len(buses)))

    t, W = cp.Parameter(), cp.Variable((n, n), hermitian=True)
    p, q = cp.Variable(len(gen)), cp.Variable(len(gen))
    voltage = cp.real(cp.diag(W))
    sent = cp.multiply(own / abs(tap) ** 2, voltage[f]) - cp.multiply(series.conj() / tap, W[f, to])
    back = cp.multiply(own, voltage[to]) - cp.multiply((series / tap).conj(), W[to, f])
    drawn = (
        onto(f) @ sent + onto(to) @ back + cp.multiply((bus[:, 4] - 1j * bus[:, 5]) / 100, voltage)
    )
    load = 1 - (1 - t) * np.random.default_rng(seed).uniform(0.02, 0.2, n)
    rows = [
        W >> 0,
        onto(at) @ p - cp.multiply(bus[:, 2] / 100, load) == cp.real(drawn),
        onto(at) @ q - cp.multiply(bus[:, 3] / 100, load) == cp.imag(drawn),
        *(voltage >= bus[:, 12] ** 2, voltage <= bus[:, 11] ** 2),
        *(p >= gen[:, 9] / 100, p <= gen[:, 8] / 100, q >= gen[:, 4] / 100, q <= gen[:, 3] / 100),
        *(cp.abs(flow) <= line[:, 5] / 100 for flow in (sent, back)),
    ]
    cost = 100 * price[:, 5] @ p + price[:, 6].sum()
    if price[:, 4].any():
        cost += 1e4 * price[:, 4] @ cp.square(p)
    return Model(cp.Problem(cp.Minimize(cost), rows), t, UNIT)
