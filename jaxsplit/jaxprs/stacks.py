"""Run a vector field on the fields of a stacked state apart.

A reaction that starts with `u, v = y` and ends with `jnp.stack` is pointwise in u and v, but XLA
stores every stack. With the fields apart, all stages of a Runge-Kutta step fuse.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp

from .._jax.trees import FEW
from .._jax.types import Numeric, PyTree
from .._jax.unstable.jaxprs import (
    Code,
    JaxprEqn,
    Operand,
    apply_primitive,
    called_code,
    name_of,
    run_equation,
)
from .evaluate import evaluate
from .primitives import Is, has
from .structure import structure

VectorField = Callable[[jax.Array, PyTree], PyTree]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stack:
    """An array, held as its slices along one axis."""

    fields: list[jax.Array]
    axis: int = dataclasses.field(metadata={"static": True})


Slices: TypeAlias = Stack | Numeric  # An array, whole or with its fields apart.


class Unstacked(NamedTuple):
    """A vector field and a state, both with the fields apart."""

    f: VectorField
    y: PyTree


def unstacked(f: VectorField, t: jax.Array, y: PyTree) -> Unstacked | None:
    """`f` and `y` with the fields along the first or the last axis apart, if that is pointwise."""
    for axis in 0, -1:
        apart = jax.tree.map(functools.partial(_apart, axis), y)
        if any(isinstance(x, Stack) for x in _arrays(apart)):
            code = Code.of(jax.make_jaxpr(lambda t, y: f(t, y))(t, y))
            on_fields = functools.partial(_evaluated, code)
            if structure(on_fields, t, apart).pointwise:
                return Unstacked(on_fields, apart)
    return None


def restacked(y: PyTree) -> PyTree:
    """A state whose fields were apart, with whole arrays again."""
    return jax.tree.map(_whole, y, is_leaf=_is_stack)


def restacked_in_turn(y: PyTree) -> PyTree:
    """`restacked(y)`, with each field computed in a kernel of its own."""
    return jax.tree.map(_written_in_turn, y, is_leaf=_is_stack)


def _written_in_turn(x: Numeric) -> jax.Array:
    """`x` whole, one field at a time."""
    if not _is_stack(x):
        return x
    whole = jnp.zeros_like(_whole(x))
    for k, field in enumerate(jax.lax.optimization_barrier(x.fields)):
        whole = jax.lax.dynamic_update_index_in_dim(whole, field, k, x.axis)
    return whole


def _is_stack(x: object) -> TypeGuard[Stack]:
    return isinstance(x, Stack)


def _arrays(y: PyTree) -> list[Slices]:
    return jax.tree.leaves(y, _is_stack)


def _apart(axis: int, x: jax.Array) -> Slices:
    fits = x.ndim > -axis and 0 < x.shape[axis] <= FEW
    return Stack(_fields(x, axis % x.ndim), axis % x.ndim) if fits else x


def _whole(x: Numeric) -> jax.Array:
    return jnp.stack(x.fields, x.axis) if _is_stack(x) else x


def _fields(x: Slices, axis: int) -> list[jax.Array]:
    if _is_stack(x) and x.axis == axis:
        return x.fields
    x = _whole(x)
    return [jax.lax.index_in_dim(x, k, axis, keepdims=False) for k in range(x.shape[axis])]


def _evaluated(code: Code, t: jax.Array, y: PyTree) -> PyTree:
    likes, layout = jax.tree.flatten(y, _is_stack)
    results = evaluate(code, [t, *likes], _by_fields_or_whole)
    arrays = [
        Stack(_fields(x, like.axis), like.axis) if _is_stack(like) else _whole(x)
        for x, like in zip(results, likes, strict=True)
    ]
    return jax.tree.unflatten(layout, arrays)


def _by_fields_or_whole(eqn: JaxprEqn, read: Callable[[Operand], Slices]) -> Sequence[Slices]:
    xs = list(map(read, eqn.invars))
    return _by_fields(eqn, xs) or run_equation(eqn, *map(_whole, xs))


def _by_fields(eqn: JaxprEqn, xs: list[Slices]) -> Sequence[Slices] | None:
    """The results of `eqn`, or None if it needs whole arrays."""
    name, params = name_of(eqn), eqn.params
    if name in ("jit", "jax.ndtr") and any(map(_is_stack, xs)):
        return evaluate(called_code(eqn), xs, _by_fields_or_whole)
    if name == "stack" and len(xs) <= FEW:
        return [Stack(list(map(_whole, xs)), params["axis"])]
    if name == "broadcast_in_dim" and not _is_stack(xs[0]):
        return _with_new_axis(xs[0], params["shape"], params["broadcast_dimensions"])
    axis = next((x.axis for x in xs if _is_stack(x)), None)
    if axis is None:
        return None
    if name == "concatenate" and params["dimension"] == axis:
        return [Stack([field for x in xs for field in _fields(x, axis)], axis)]
    if has(name, Is.POINTWISE):
        return _on_each_field(eqn, xs, axis)
    return _taken_from(xs[0], name, params) if _is_stack(xs[0]) else None


def _with_new_axis(x: Numeric, shape: Sequence[int], kept: Sequence[int]) -> list[Stack] | None:
    new = [axis for axis in range(len(shape)) if axis not in kept]
    if len(new) != 1 or not 0 < shape[new[0]] <= FEW:
        return None
    same = jnp.shape(x) == tuple(shape[axis] for axis in kept)
    return [Stack([x] * shape[new[0]], new[0])] if same else None


def _on_each_field(eqn: JaxprEqn, xs: list[Numeric], axis: int) -> list[Stack] | None:
    columns = [_fields(x, axis) if _is_stack(x) or jnp.ndim(x) else [x] for x in xs]
    count = max(map(len, columns))
    rows = zip(*(x * (count // len(x)) for x in columns), strict=True)
    return [Stack([apply_primitive(eqn, *row)[0] for row in rows], axis)]


def _taken_from(x: Stack, name: str, params: Mapping[str, Any]) -> Sequence[Slices] | None:
    """The results of a primitive that picks or sums the fields of `x`, or None for any other."""
    axis, fields = x.axis, x.fields
    if name == "unstack" and params["axis"] == axis:
        return fields
    if name == "squeeze" and tuple(params["dimensions"]) == (axis,):
        return fields
    if name == "reduce_sum" and tuple(params["axes"]) == (axis,):
        return [functools.reduce(jnp.add, fields)]
    if name == "split" and params["axis"] == axis and all(params["sizes"]):
        edges = itertools.pairwise(itertools.accumulate(params["sizes"], initial=0))
        return [Stack(fields[a:b], axis) for a, b in edges]
    if name == "slice":
        strides = params["strides"] or [1] * (fields[0].ndim + 1)
        cuts = list(map(slice, params["start_indices"], params["limit_indices"], strides))
        taken = fields[cuts.pop(axis)]
        whole = cuts == [slice(0, size, 1) for size in fields[0].shape]
        return [Stack(taken, axis)] if whole and taken else None
    return None
