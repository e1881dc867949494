"""Compile a function of pytrees once, and find it again by what its inputs are made of."""

import collections
import contextvars
import dataclasses
import threading
from collections.abc import Callable
from typing import Any

import jax

from .fingerprint import as_key
from .trees import PyTree, is_array

_KEPT = 64
_programs: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_lock = threading.Lock()
# What a program runs if `jit` has to trace it. So the cache keeps no `Unkeyed` value alive.
_calling: contextvars.ContextVar[Callable[..., Any]] = contextvars.ContextVar("calling")


@dataclasses.dataclass(frozen=True, eq=False)
class Unkeyed:
    """A leaf that reaches the compiled function, but plays no part in finding it."""

    value: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Scalar:
    """A Python number that is data, as arrays are. It arrives as a weakly typed array."""

    value: float | complex


def is_data(x: Any) -> bool:
    return isinstance(x, (jax.ShapeDtypeStruct, Scalar)) or is_array(x)


def compiled(function: Callable[..., Any], *inputs: PyTree) -> Callable[[], Any]:
    """`function(*inputs)` under `jit`, ready to run. Arrays are data, and other leaves the key."""
    leaves, structure = jax.tree.flatten(inputs)
    data = [x.value if isinstance(x, Scalar) else x for x in leaves if is_data(x)]
    static = (is_data(x) or isinstance(x, Unkeyed) or as_key(x) for x in leaves)
    program = _program((function, structure, *static))

    def of_data(*data: Any) -> Any:
        values = iter(data)
        traced = [next(values) if is_data(x) else x for x in leaves]
        return function(*jax.tree.unflatten(structure, traced))

    def run() -> Any:
        token = _calling.set(of_data)
        try:
            return program(*data)
        finally:
            _calling.reset(token)

    return run


def _program(key: Any) -> Callable[..., Any]:
    def jaxsplit_solve(*data: Any) -> Any:
        return _calling.get()(*data)

    with _lock:
        program = _programs[key] = _programs.pop(key, None) or jax.jit(jaxsplit_solve)
        while len(_programs) > _KEPT:
            _programs.popitem(last=False)
    return program
