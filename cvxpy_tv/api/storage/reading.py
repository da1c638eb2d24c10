"""`load`: the reading of a path from a file."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import fields
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from cvxpy_tv.api.results.events import Event
from cvxpy_tv.api.results.path import Path
from cvxpy_tv.api.results.record import Heading, Quantity
from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.recover.compressed import LAYOUTS, Compressed
from cvxpy_tv.tracking.methods.base import Attempt
from cvxpy_tv.tracking.span import Span

from .stored import StoredRecord
from .writing import FORMAT, KIND, file_name

# Every .npz starts with these bytes.
ZIP_MARK = b"PK"


class Unreadable(ValueError):
    """The error for a file that is whole, but no path of a format that we know."""


def load(file: str | os.PathLike | IO[bytes]) -> Path:
    """Read a path that `Path.save` has written. It needs no problem, and runs no code of the file.

    Parameters
    ----------
    file : str, os.PathLike or open binary file
        The file.

    Returns
    -------
    Path
        The path at the times that were saved. It gives variables by name, and duals by index or
        label. Other times, expressions, derivatives and `assign` need the problem, and are refused.

    Raises
    ------
    ValueError
        If the file is damaged or truncated, of another kind, or of a newer format.
    OSError
        If the file cannot be opened.

    Examples
    --------
    >>> import io, cvxpy as cp, cvxpy_tv as tv
    >>> t, x, file = cp.Parameter(), cp.Variable(name="x"), io.BytesIO()
    >>> tv.track(cp.Problem(cp.Minimize(x), [x >= t**2]), t, (1, 2), t_eval=[1, 2]).save(file)
    >>> tv.load(io.BytesIO(file.getvalue()))["x"].round(6)
    array([1., 4.])
    """
    if (name := file_name(file, "read")) is None:
        return read(file, "The file")
    with open(name, "rb") as stream:
        return read(stream, name)


def read(stream: Any, name: str) -> Path:
    """Read a path from an open file, and turn any fault of that into one clear error."""
    start = stream.tell()
    opening = stream.read(len(ZIP_MARK))
    stream.seek(start)
    if not ZIP_MARK.startswith(opening):
        raise foreign(name)
    try:
        with np.load(stream, allow_pickle=False) as arrays:
            # NumPy stops where it takes an array to end, and then no checksum is compared.
            if member := arrays.zip.testzip():
                raise ValueError(f"{member} does not match its checksum")
            return path_of(arrays, checked_header(arrays, name))
    except (Unreadable, MemoryError):
        raise
    except Exception as error:  # zipfile, NumPy and json each have errors of their own
        raise ValueError(
            f"{name} is truncated or damaged ({type(error).__name__}: {error}). Copy it again, or "
            "save the path anew."
        ) from error


def foreign(name: str) -> Unreadable:
    return Unreadable(f"{name} is not a cvxpy_tv path. Pass a file that path.save has written.")


def checked_header(arrays: Mapping[str, Array], name: str) -> dict[str, Any]:
    """Return the header, or raise if the file is not ours or too new."""
    number = arrays["format"] if "format" in arrays else np.zeros(0)
    if getattr(number, "shape", None) != () or number.dtype.kind not in "iu" or number < 1:
        raise foreign(name)
    if number > FORMAT:
        raise Unreadable(
            f"{name} has the format {number}, which is newer than the format {FORMAT} that this "
            "version of cvxpy_tv reads. Upgrade cvxpy_tv."
        )
    if "header" not in arrays or KIND.encode() not in (text := arrays["header"].tobytes()):
        raise foreign(name)
    return json.loads(text)


def path_of(arrays: Mapping[str, Array], header: dict[str, Any]) -> Path:
    heading = Heading(**{field.name: header[field.name] for field in fields(Heading)})
    columns = [arrays[name].tolist() for name in ("t", "status", "value", "residual", "gear")]
    samples = [
        Sample(t, status, heading.sense * value, residual, foreign=index, gear=gear)
        for index, (t, status, value, residual, gear) in enumerate(zip(*columns, strict=True))
    ]
    start, end = header["span"]
    attempts = arrays.get("attempts", np.zeros(0)).tolist()  # a file of release 0.2 has none
    record = StoredRecord(
        Span(start, end, is_log=header["scale"] == "log"),
        header["is_whole"],
        heading,
        samples,
        arrays["steps"].reshape(-1, 2),
        [Attempt(t, length, residual, bool(taken)) for t, length, residual, taken in attempts],
        arrays["rank"].reshape(len(samples)),
        [event_of(entry, arrays) for entry in header["events"]],
        *(quantities(header[key], key, arrays, len(samples)) for key in ("variables", "duals")),
    )
    return Path(record, samples, header["stats"])


def event_of(entry: dict[str, Any], arrays: Mapping[str, Array]) -> Event:
    def side(stored: Any) -> Any:
        if not isinstance(stored, dict):
            return stored
        if "array" in stored:
            return arrays[stored["array"]][()]
        coords, values = (arrays[f"{stored['sparse']}/{name}"] for name in ("coords", "values"))
        return sp.coo_array((values, tuple(coords)), shape=tuple(stored["shape"]))

    subject, sides = entry["subject"], (side(entry["before"]), side(entry["after"]))
    private = {"_name": subject or "", "_error": entry["error"], "_text": entry["text"]}
    return Event(entry["t"], entry["kind"], subject, *sides, **private)


def quantities(
    entries: list[dict[str, Any]], key: str, arrays: Mapping[str, Array], count: int
) -> list[Quantity]:
    def part(entry: dict[str, Any], prefix: str) -> Compressed:
        layout = LAYOUTS[entry["layout"]]
        own = {field.name: arrays[f"{prefix}/{field.name}"] for field in fields(layout)[1:]}
        if not (found := layout(tuple(entry["shape"]), **own)).suits(count):
            raise ValueError(f"the arrays of {prefix} have the wrong shapes")
        return found

    return [
        Quantity(
            entry["name"],
            entry["mark"],
            [part(own, f"{key}/{k}/{j}") for j, own in enumerate(entry["parts"])],
        )
        for k, entry in enumerate(entries)
    ]
