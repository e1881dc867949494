"""Compile a function of pytrees once, and find it again by what its inputs are made of."""

import collections
import contextvars
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from .._jax.deadlock import UNTHREADED, guarded_jit
from .._jax.trees import is_array
from .._jax.types import Numeric, PyTree
from .._jax.unstable.jaxprs import Code
from .._jax.unstable.tracing import on_one_device, settings
from ..jaxprs.primitives import Is, contains
from .fingerprint import as_key
from .pausing import Run, in_pieces, needs_plain_jit, reads_an_explicit_mesh

Kept = TypeVar("Kept")
Jit = Callable[[Callable[..., PyTree]], Callable[..., PyTree]]
_KEPT = 64
_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()
# What a program runs if `jit` has to trace it. So the cache keeps no `Unkeyed` value alive.
_calling: contextvars.ContextVar[Callable[..., PyTree]] = contextvars.ContextVar("calling")


@dataclasses.dataclass(frozen=True, eq=False)
class Unkeyed:
    """A leaf that reaches the compiled function, but plays no part in finding it."""

    value: PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Scalar:
    """A Python number that is data, as arrays are. It arrives as a weakly typed array."""

    value: float | complex


def is_data(x: object) -> bool:
    """Whether a leaf is an argument of the compiled program, and so not a part of its key."""
    return isinstance(x, (jax.ShapeDtypeStruct, Scalar)) or is_array(x)


def compiled(
    function: Callable[..., PyTree], *inputs: PyTree, jit: Jit = guarded_jit
) -> Callable[..., PyTree]:
    """`function(*inputs)` under `jit`, ready to run. Arrays are data, and other leaves the key.

    Each run may append further inputs, which are pytrees of arrays.
    """
    key, data, of_data = _split(function, inputs)
    program = _kept((key, jit), lambda: _new_program(jit))

    def run(*more: PyTree) -> PyTree:
        token = _calling.set(of_data)
        try:
            return program(data, more)
        finally:
            _calling.reset(token)

    return run


def compiled_for_threads(
    function: Callable[..., PyTree], inputs: tuple[PyTree, ...], last: PyTree
) -> Callable[[], Callable[[PyTree], PyTree] | None]:
    """A maker of the compiled `x -> function(*inputs, x)`, for any arrays x like `last`.

    The thread that calls the maker compiles. Other threads lack its JAX settings, so they must not
    trace. The maker gives None unless the program runs on one CPU device and calls no Python code,
    which may not be safe in threads. The program pauses wherever it has a `pause_point`.
    """
    key, data, of_data = _split(function, inputs)

    def build(data: list[PyTree], device: PyTree) -> list[PyTree]:
        def jaxsplit_solve(data: list[PyTree], last: PyTree) -> PyTree:
            return of_data(*data, more=(last,))

        traced = jax.jit(jaxsplit_solve).trace(data, last)
        jaxpr = traced.jaxpr.jaxpr
        if contains(jaxpr, Is.CALLBACK) or traced.jaxpr.effects or reads_an_explicit_mesh(jaxpr):
            return [None]
        run = in_pieces(Code.of(traced.jaxpr), functools.partial(_compiled_for, device))
        structure = jax.tree.structure(traced.out_info)
        return [lambda *inputs: jax.tree.unflatten(structure, run(*jax.tree.leaves(inputs)))]

    def ready() -> Callable[[PyTree], PyTree] | None:
        chosen = {d for x in data if getattr(x, "committed", False) for d in x.devices()}
        if len(chosen) > 1 or needs_plain_jit():
            return None
        placed = jax.device_put(data, next(iter(chosen), None))
        (device,) = placed[0].devices()
        if device.platform != "cpu":
            return None
        types = [(jax.typeof(x), x.committed) for x in placed], list(map(np.shape, last))
        setting = device, *map(tuple, types), *map(repr, settings().values())
        (program,) = _kept((key, setting), lambda: build(placed, device if chosen else None))
        return program and functools.partial(program, placed)

    return ready


def _compiled_for(
    device: PyTree, function: Run, types: Sequence[jax.ShapeDtypeStruct], donated: Sequence[int]
) -> Run:
    """`function`, compiled now for one CPU `device`, or for the default one if that is None."""
    sharding = device and on_one_device(device)
    placed = (jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding) for x in types)
    return jax.jit(function, donate_argnums=donated).lower(*placed).compile(UNTHREADED)


def _split(
    function: Callable[..., PyTree], inputs: PyTree
) -> tuple[Hashable, list[Numeric], Callable[..., PyTree]]:
    """The key of a call, its data, and `function` as a function of that data alone."""
    leaves, structure = jax.tree.flatten(inputs)
    data = [x.value if isinstance(x, Scalar) else x for x in leaves if is_data(x)]
    static = (is_data(x) or isinstance(x, Unkeyed) or as_key(x) for x in leaves)

    def of_data(*data: jax.Array, more: tuple[PyTree, ...] = ()) -> PyTree:
        values = iter(data)
        traced = [next(values) if is_data(x) else x for x in leaves]
        return function(*jax.tree.unflatten(structure, traced), *more)

    return (function, structure, *static), data, of_data


def _new_program(jit: Jit) -> Callable[..., PyTree]:
    def jaxsplit_solve(data: list[jax.Array], more: tuple[PyTree, ...]) -> PyTree:
        return _calling.get()(*data, more=more)

    return jit(jaxsplit_solve)


def _kept(key: Hashable, make: Callable[[], Kept]) -> Kept:
    """The program for `key`, made if it is not among the most recently used."""
    with _lock:
        program = _programs.get(key)
    program = program or make()  # It may compile, so other threads must not wait for it.
    with _lock:
        program = _programs[key] = _programs.pop(key, program)
        while len(_programs) > _KEPT:
            _programs.popitem(last=False)
    return program
