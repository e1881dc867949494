"""A linear map whose transpose is given. Unlike `custom_vjp`, it has a forward mode too."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..types import PyTree

Arrays = list[jax.Array]
Map = Callable[[Arrays, Arrays], Arrays]  # From the known arrays and one vector to another.


class _Maps(NamedTuple):
    """The one parameter of the primitive. Its operands are the known arrays, and then a vector."""

    forward: Map
    transposed: Map
    known: int
    like: tuple[int, ...]


def linear_map(
    forward: Map, transposed: Map, known: Arrays, like: Sequence[int], vector: Arrays
) -> Arrays:
    """`forward(known, vector)`, for which reverse mode calls `transposed(known, cotangent)`.

    The results have the types of the known arrays in the places `like`. Neither function may close
    over a tracer, and each is traced only if it is needed.
    """
    maps = _Maps(forward, transposed, len(known), tuple(like))
    return _primitive.bind(*known, *vector, maps=maps)


def _apply(*operands: jax.Array, maps: _Maps) -> Arrays:
    return maps.forward(list(operands[: maps.known]), list(operands[maps.known :]))


def _transpose(cotangent: Arrays, *operands: PyTree, maps: _Maps) -> list[jax.Array | None]:
    known, vector = list(operands[: maps.known]), operands[maps.known :]
    results = maps.transposed(known, list(map(ad.instantiate_zeros, cotangent)))
    pairs = zip(vector, results, strict=True)
    return [None] * maps.known + [x if ad.is_undefined_primal(v) else None for v, x in pairs]


def _jvp(operands: Arrays, tangents: Sequence[PyTree], maps: _Maps) -> tuple[Arrays, Arrays]:
    moving = {k: x for k, x in enumerate(tangents) if not isinstance(x, ad.Zero)}

    def of_moving(changed: dict[int, jax.Array]) -> Arrays:
        return _apply(*(changed.get(k, x) for k, x in enumerate(operands)), maps=maps)

    return jax.jvp(of_moving, ({k: operands[k] for k in moving},), (moving,))


def _batched(operands: Arrays, axes: Sequence[int | None], maps: _Maps) -> tuple[Arrays, list[int]]:
    """Both vectors get lanes. Known arrays that the lanes share stay as they are."""
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    shared = {k for k in range(maps.known) if axes[k] is None and k not in maps.like}
    moved = [
        x if k in shared else batching.bdim_at_front(x, axis, size)
        for k, (x, axis) in enumerate(pairs)
    ]
    in_axes = [None if k in shared else 0 for k in range(maps.known)], 0
    both = {name: jax.vmap(getattr(maps, name), in_axes) for name in ("forward", "transposed")}
    return _primitive.bind(*moved, maps=maps._replace(**both)), [0] * len(maps.like)


_primitive = Primitive("jaxsplit_linear_map")
_primitive.multiple_results = True
_primitive.def_impl(_apply)
_primitive.def_abstract_eval(lambda *types, maps: [types[k] for k in maps.like])
mlir.register_lowering(_primitive, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_transposes[_primitive] = _transpose
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batched
