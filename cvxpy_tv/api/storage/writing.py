"""The writing of a path to a file. docs/storage.md describes the format."""

import json
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import IO, Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_tv.api.results.events import Event
from cvxpy_tv.api.results.record import Quantity, Record, Stats
from cvxpy_tv.conic.arrays import Array
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.modeling.names import mark

FORMAT = 1
KIND = "cvxpy_tv path"


def file_name(file: Any, method: str) -> str | None:
    """Return the name of a file, or None for an open one that has this method."""
    if isinstance(file, str | bytes | os.PathLike):
        return os.fsdecode(file)
    if not hasattr(file, method) or hasattr(file, "encoding"):
        raise ValueError(
            f"`file` must be a file name or an open binary file, not a {type(file).__name__}."
        )
    return None


def save(file: Any, record: Record, samples: list[Sample], stats: Stats) -> None:
    """Write the samples of a record to a named or an open file."""
    if (name := file_name(file, "write")) is None:
        np.savez(file, **contents(record, samples, stats))
        return
    with replacing(name) as stream:
        np.savez(stream, **contents(record, samples, stats))


@contextmanager
def replacing(name: str) -> Iterator[IO[bytes]]:
    """Open a new file, which takes the place of the named one only once it is complete."""
    target = os.path.realpath(name)  # a link stays a link
    if os.path.isdir(target):
        raise IsADirectoryError(f"{name} is a folder. Name a file in it, such as path.npz.")
    folder = os.path.dirname(target)
    draft = os.path.join(folder, f".{secrets.token_hex(8)}.npz.part")
    try:
        stream = open(draft, "xb")  # noqa: SIM115
    except OSError as error:
        reason = f"{error.strerror}. Choose a folder that exists and can be written to"
        raise type(error)(error.errno, reason, name) from None
    try:
        with stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        with suppress(FileNotFoundError):
            os.remove(draft)


def contents(record: Record, samples: list[Sample], stats: Stats) -> dict[str, Any]:
    """Return the arrays of the file by name."""
    heading, span = record.heading, record.span
    arrays: dict[str, Array] = {
        "format": np.array(FORMAT),
        "t": np.array([sample.t for sample in samples], float),
        "value": heading.sense * np.array([sample.value for sample in samples], float),
        "status": np.array([sample.status for sample in samples], str),
        "residual": np.array([sample.residual for sample in samples], float),
        "rank": record.ranks(samples, thorough=True),
        "gear": np.array([sample.gear for sample in samples], str),
        "steps": record.steps,
        "attempts": np.array(record.attempts, float).reshape(-1, 4),
    }
    events = enumerate(record.events(thorough=True))
    variables = quantity_entries(record.variables(samples), "variables", arrays)
    names = {entry["mark"]: entry["name"] for entry in variables}
    header = {
        "kind": KIND,
        **asdict(heading),
        "span": [span.start, span.end],
        "scale": "log" if span.is_log else "linear",
        "is_whole": record.is_whole,
        "stats": {name: value for name, value in asdict(stats).items() if name != "gears"},
        "events": [event_entry(event, f"events/{k}", arrays, names) for k, event in events],
        "variables": variables,
        "duals": quantity_entries(record.constraints(samples), "duals", arrays),
    }
    return arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}


def event_entry(
    event: Event, key: str, arrays: dict[str, Array], names: dict[str, str]
) -> dict[str, Any]:
    """Return what the header says of an event, and add its arrays. `names` are by their marks."""
    is_variable = isinstance(event.subject, cp.Variable)

    def side(value: Any, name: str) -> Any:
        if sp.issparse(value):
            entries = sp.coo_array(value)
            arrays[f"{name}/coords"], arrays[f"{name}/values"] = entries.coords, entries.data
            return {"sparse": name, "shape": value.shape}
        if np.ndim(value) or np.iscomplexobj(value):
            arrays[name] = np.asarray(value)
            return {"array": name}
        return np.asarray(value).item()

    return {
        "t": float(event.t),
        "error": float(event._error),
        "kind": event.kind,
        "subject": names[mark(event.subject)] if is_variable else event._name or None,
        "text": event._text or event._description(),
        "before": side(event.before, f"{key}/before"),
        "after": side(event.after, f"{key}/after"),
    }


def quantity_entries(
    quantities: Iterable[Quantity], key: str, arrays: dict[str, Array]
) -> list[dict[str, Any]]:
    """Return what the header says of each variable or dual, and add their arrays."""
    entries = []
    for k, quantity in enumerate(quantities):
        parts = [{"layout": part.layout, "shape": part.shape} for part in quantity.parts]
        entries.append({"name": quantity.name, "mark": quantity.mark, "parts": parts})
        for j, part in enumerate(quantity.parts):
            arrays |= {f"{key}/{k}/{j}/{name}": array for name, array in part.arrays.items()}
    return entries
