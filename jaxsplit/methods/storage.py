"""The method file: versioned JSON, described in docs/building-methods.md."""

import json
import os
import pathlib
import textwrap
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from . import edited

_FORMAT = "jaxsplit-method"

_T = TypeVar("_T")


class Record(NamedTuple):
    """The content of a splitting's method file, of version 1 or 2."""

    name: str
    source: str
    operators: int
    order: int
    tables: list[np.ndarray]
    weights: np.ndarray | None  # None for a plain method, which has one table.


class ExponentialRecord(NamedTuple):
    """The content of an exponential method's file, of version 3."""

    name: str
    source: str
    operators: int
    order: int
    family: str


def write(path: str | os.PathLike[str], record: Record | ExponentialRecord) -> None:
    """Write `record` to `path`, in the earliest version that can hold it."""
    if isinstance(record, Record):
        text = _splitting_as_text(record)
    else:
        text = json.dumps({"format": _FORMAT, "version": 3, **record._asdict()}, indent=2)
    pathlib.Path(path).write_text(text + "\n", encoding="utf-8")


def _splitting_as_text(record: Record) -> str:
    details = {"format": _FORMAT, "version": 1 if record.weights is None else 2, **record._asdict()}
    del details["tables"], details["weights"]
    fields = {key: json.dumps(value) for key, value in details.items()}
    if record.weights is None:
        fields["table"] = _block(map(_line, record.tables[0]), "[]")
    else:
        tables = (_block(map(_line, table), "[]") for table in record.tables)
        fields |= {"weights": _line(record.weights), "tables": _block(tables, "[]")}
    return _block((f'"{key}": {value}' for key, value in fields.items()), "{}")


def _line(row: np.ndarray) -> str:
    """One row as JSON, with each complex entry as [real, imaginary]."""
    entries = [[a.real, a.imag] if isinstance(a, complex) else a for a in row.tolist()]
    return json.dumps(entries, allow_nan=False)


def _block(items: Iterable[str], brackets: str) -> str:
    """`items` on indented lines of their own, between the two characters of `brackets`."""
    body = textwrap.indent(",\n".join(items), "  ")
    return f"{brackets[0]}\n{body}\n{brackets[1]}"


def read(path: str | os.PathLike[str]) -> Record | ExponentialRecord:
    """The content of the method file at `path`, checked for its form but not for its order."""
    try:
        return _parse(edited.load(pathlib.Path(path)), pathlib.Path(path).stem)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"Cannot load the method file {path}: {error}.") from None


def _parse(data: object, default_name: str) -> Record | ExponentialRecord:
    if not isinstance(data, dict) or str(data.get("format")).strip().lower() != _FORMAT:
        raise ValueError(f'it lacks "format": "{_FORMAT}"')
    version = _field(data, "version", int)
    if version not in (1, 2, 3):
        raise ValueError(
            f"its version is {version} and this jaxsplit reads versions 1 to 3; "
            "upgrade jaxsplit if the file is newer"
        )
    details = _field(data, "name", str, default_name), _field(data, "source", str, "")
    operators, order = _field(data, "operators", int), _field(data, "order", int)
    if version == 3:
        if operators < 1:
            raise ValueError("it needs at least one operator")
        family = _field(data, "family", str).strip().lower()
        return ExponentialRecord(*details, operators, order, family)
    if version == 1:
        table = _table(_field(data, "table", list), "the table", operators)
        return Record(*details, operators, order, [table], None)
    numbered = enumerate(_field(data, "tables", list), 1)
    tables = [_table(table, f"table {k}", operators) for k, table in numbered]
    if not tables:
        raise ValueError("it needs at least one table")
    weights = _row(_field(data, "weights", list), '"weights"', len(tables))
    return Record(*details, operators, order, tables, np.array(weights))


def _field(data: dict[str, object], key: str, kind: type[_T], default: _T | None = None) -> _T:
    """The entry `key`, of type `kind`. A number passes for a string, and 1.0 or "1" for an int."""
    value = default if data.get(key) is None else data[key]
    if kind is str and type(value) in (int, float):
        value = str(value)
    if kind is int and (x := edited.number(value, f'"{key}"')) is not None and x == int(x.real):
        value = int(x.real)
    if type(value) is not kind:
        given = repr(data[key]) if key in data else "missing"
        raise ValueError(f'"{key}" should be of type {kind.__name__}, but is {given}')
    return value


def _table(table: object, place: str, operators: int) -> np.ndarray:
    if operators < 1 or not isinstance(table, list) or not table:
        raise ValueError(f"{place} needs at least one operator and one row")
    width = max(operators, 2)  # A method for one operator is stored as its table for two.
    return np.array([_row(row, f"row {k} of {place}", width) for k, row in enumerate(table, 1)])


def _row(row: object, place: str, width: int) -> list[complex]:
    if not isinstance(row, list) or len(row) != width:
        raise ValueError(f"{place} should have {width} entries, but is {row!r}")
    return [_entry(entry, place) for entry in row]


def _entry(entry: object, place: str) -> complex:
    if isinstance(entry, list):
        parts = [edited.number(x, place) for x in entry]
        reals = [x.real for x in parts if x is not None and not x.imag]
        value = complex(*reals) if len(reals) == len(entry) == 2 else None
    else:
        value = edited.number(entry, place)
    if value is None:
        raise ValueError(
            f"{place} holds {entry!r}, which is neither a finite number nor a pair "
            "[real, imaginary]"
        )
    return value
