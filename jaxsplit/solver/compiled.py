"""Run a function of a `Plan` under `jit`, and reuse the program for as long as it is right."""

import collections
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax

from .._trees import is_array
from .captured import Identity, Snapshot, is_users_type, snapshot, tracers
from .plan import Plan

_KEPT = 64
_programs: collections.OrderedDict[Any, "_Program"] = collections.OrderedDict()


def run_compiled(function: Callable[..., Any], plan: Plan, *more: Any) -> Any:
    """`function(warn, plan, *more)`. Arrays, and the floats in `plan.args`, are traced."""
    holders: list[Any] = []  # Pytree nodes that bring the user's code with them.

    def visit(node: Any) -> bool:
        if isinstance(node, functools.partial):
            holders.append(node.func)
        elif is_users_type(type(node)):
            holders.append(type(node))
        return False

    leaves, structure = jax.tree.flatten((plan.args, plan._replace(args=None), more), visit)
    n_args = len(jax.tree.leaves(plan.args))
    traced = [
        is_array(x) or k < n_args and isinstance(x, float | complex) for k, x in enumerate(leaves)
    ]
    static = [None if is_traced else x for x, is_traced in zip(leaves, traced, strict=True)]
    data = [x for x, is_traced in zip(leaves, traced, strict=True) if is_traced]
    roots = [x for x in static if x is not None] + holders

    key, captured = (function, structure, tuple(map(_hashable, static))), snapshot(roots)
    program = _programs.pop(key, None)
    if program is None or not program.suits(captured):
        program = _Program(function, structure, static, program.volatile if program else set())
    traces = program.traces
    result, notes = program.jitted(*data)
    if program.traces > traces:
        program.remember(captured, snapshot(roots))
    if not tracers(captured):
        _programs[key] = program
        while len(_programs) > _KEPT:
            _programs.popitem(last=False)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return result


@jax.tree_util.register_static
class _Notes(tuple[str, ...]):
    """Warnings found while tracing. As a static result, they come back from every call."""


class _Program:
    def __init__(
        self, function: Callable[..., Any], structure: Any, static: list[Any], volatile: set[Any]
    ) -> None:
        self.traces = 0
        self.captured: Snapshot = {}
        self.volatile = volatile  # What the functions themselves write to, such as counters.

        def jaxsplit_solve(*data: Any) -> tuple[Any, _Notes]:
            self.traces += 1
            values = iter(data)
            leaves = [next(values) if x is None else x for x in static]
            args, plan, more = jax.tree.unflatten(structure, leaves)
            notes: list[str] = []
            result = function(notes.append, plan._replace(args=args), *more)
            return result, _Notes(dict.fromkeys(notes))

        self.jitted = jax.jit(jaxsplit_solve)

    def remember(self, before: Snapshot, after: Snapshot) -> None:
        self.volatile |= _changes(before, after)
        self.captured = after

    def suits(self, captured: Snapshot) -> bool:
        return captured == self.captured or all(
            any(path[:k] in self.volatile for k in range(1, len(path) + 1))
            for path in _changes(self.captured, captured)
        )


def _changes(a: Snapshot, b: Snapshot) -> set[Any]:
    return {path for path in a.keys() | b.keys() if a.get(path) != b.get(path)}


def _hashable(x: Any) -> Any:
    try:
        hash(x)
    except TypeError:
        return Identity(x)
    return type(x), x
