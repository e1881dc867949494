"""What a user's functions read besides their arguments.

`jax.jit` bakes globals and closure variables into a program, and then ignores changes to them.
In a notebook that gives a silently stale answer, so each solve compares a snapshot of them.
"""

import dataclasses
import dis
import functools
import numbers
import sys
import types
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_LIBRARIES = {"jax", "jaxlib", "jaxsplit", "numpy", "scipy", "equinox", "diffrax", "optimistix"}
_LIBRARIES |= {"lineax", "optax", "flax", "tqdm", "IPython", *sys.stdlib_module_names}
_DEPTH = 10

Snapshot = dict[tuple[Any, ...], Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Identity:
    """Any object, compared and hashed by identity."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def snapshot(roots: Any) -> Snapshot:
    """The values that can be reached from `roots`, by the path that leads to each."""
    found: Snapshot = {}
    seen: set[int] = set()

    def visit(path: tuple[Any, ...], x: Any) -> None:
        if isinstance(x, numbers.Number | str | bytes | None):
            found[path] = type(x), repr(x)
        elif isinstance(x, np.ndarray) and x.dtype.kind in "biufc":
            found[path] = x.shape, x.dtype, zlib.crc32(np.ascontiguousarray(x).data)
        else:
            # Roots are compared by whoever holds them, and a dict by its entries.
            if len(path) > 1 and not isinstance(x, dict):
                found[path] = len(x) if isinstance(x, list | tuple) else Identity(x)
            if id(x) not in seen and len(path) <= _DEPTH:
                seen.add(id(x))
                for name, child in _children(x):
                    visit((*path, name), child)

    for k, root in enumerate(roots):
        visit((k,), root)
    return found


def tracers(found: Snapshot) -> list[Any]:
    values = (x.value for x in found.values() if isinstance(x, Identity))
    return [x for x in values if isinstance(x, jax.core.Tracer)]


def _children(x: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(x, dict):
        yield from list(x.items())
    elif isinstance(x, list | tuple):
        yield from enumerate(x)
    elif isinstance(x, functools.partial):
        yield from enumerate((x.func, x.args, x.keywords))
    elif isinstance(x, types.MethodType):
        yield from enumerate((x.__func__, x.__self__))
    elif isinstance(x, types.FunctionType):
        if _is_users(x.__globals__.get("__name__")):
            yield from _variables(x)
    elif isinstance(x, staticmethod | classmethod | property):
        yield "function", x.fget if isinstance(x, property) else x.__func__
    elif isinstance(x, type):
        for base in filter(is_users_type, x.__mro__):
            members = vars(base).items()
            yield from ((k, v) for k, v in members if k == "__call__" or not k.startswith("__"))
    elif isinstance(x, types.SimpleNamespace) or is_users_type(type(x)):
        yield "__class__", type(x)
        yield from list(getattr(x, "__dict__", {}).items())
        for base in type(x).__mro__:
            yield from ((name, getattr(x, name, None)) for name in getattr(base, "__slots__", ()))


def is_users_type(kind: type) -> bool:
    return _is_users(kind.__module__)


@functools.cache
def _is_users(module: str | None) -> bool:
    return str(module).partition(".")[0] not in _LIBRARIES


def _variables(function: types.FunctionType) -> Iterator[tuple[Any, Any]]:
    yield "defaults", function.__defaults__
    for name in _global_names(function.__code__):
        if name in function.__globals__:
            yield name, function.__globals__[name]
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # Not assigned yet.
            continue


@functools.lru_cache(maxsize=1024)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    inner = (_global_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    read = {op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL"}
    return tuple(sorted(read.union(*inner)))
