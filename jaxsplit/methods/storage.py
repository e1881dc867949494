"""The method file: versioned JSON, described in docs/methods.md."""

import json
import os
import pathlib
from typing import Any, NamedTuple

import numpy as np

_FORMAT = "jaxsplit-method"
_VERSION = 1
_FIELDS = {
    "version": int,
    "name": str,
    "source": str,
    "operators": int,
    "order": int,
    "table": list,
}


class Record(NamedTuple):
    name: str
    source: str
    operators: int
    order: int
    table: np.ndarray


def write(path: str | os.PathLike[str], record: Record) -> None:
    fields = {"format": _FORMAT, "version": _VERSION, **record._asdict()}
    table = fields.pop("table").tolist()
    rows = [[[a.real, a.imag] if isinstance(a, complex) else a for a in row] for row in table]
    head = "".join(f'  "{key}": {json.dumps(value)},\n' for key, value in fields.items())
    body = ",\n".join(f"    {json.dumps(row, allow_nan=False)}" for row in rows)
    pathlib.Path(path).write_text(f'{{\n{head}  "table": [\n{body}\n  ]\n}}\n', encoding="utf-8")


def read(path: str | os.PathLike[str]) -> Record:
    content = pathlib.Path(path).read_bytes()
    try:
        # Given bytes, the JSON module detects UTF-8, UTF-16 and byte-order marks itself.
        return _parse(json.loads(content))
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"The method file {path} is not valid JSON: {error}.") from None
    except (ValueError, OverflowError) as error:
        raise ValueError(f"Cannot load the method file {path}: {error}.") from None


def _parse(data: Any) -> Record:
    if not isinstance(data, dict) or data.get("format") != _FORMAT:
        raise ValueError(f'it lacks "format": "{_FORMAT}"')
    if type(data.get("version")) is int and data["version"] != _VERSION:
        raise ValueError(
            f"its version is {data.get('version')!r} and this jaxsplit reads version {_VERSION}; "
            "upgrade jaxsplit if the file is newer"
        )
    for key, kind in _FIELDS.items():
        if type(data.get(key)) is not kind:
            found = repr(data[key]) if key in data else "missing"
            raise ValueError(f'"{key}" should be of type {kind.__name__}, but is {found}')
    if data["operators"] < 1 or not data["table"]:
        raise ValueError("it needs at least one operator and one row")
    width = max(data["operators"], 2)
    table = np.array([_row(row, k + 1, width) for k, row in enumerate(data["table"])])
    return Record(data["name"], data["source"], data["operators"], data["order"], table)


def _row(row: Any, number: int, width: int) -> list[complex]:
    if not isinstance(row, list) or len(row) != width:
        raise ValueError(f"row {number} of the table should have {width} entries, but is {row!r}")
    pairs = [entry if isinstance(entry, list) else [entry, 0.0] for entry in row]
    for entry, pair in zip(row, pairs, strict=True):
        if len(pair) != 2 or not all(
            type(x) in (int, float) and np.isfinite(float(x)) for x in pair
        ):
            raise ValueError(
                f"row {number} of the table holds {entry!r}, "
                "which is neither a finite number nor a pair [real, imaginary]"
            )
    return [complex(*pair) for pair in pairs]
