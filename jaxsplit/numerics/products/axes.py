"""Products with a matrix along some axes of a state.

A *group* is a tuple of axes on which the matrix acts jointly, as if flattened in C order.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from ..._jax.exchanges import made_whole, tiled_again
from ..._jax.sharding import replicated
from ..._jax.trees import by_parts, complexify, full_precision, is_complex
from ..._jax.types import PyTree

Groups = tuple[tuple[int, ...], ...]


def dense_in_turn(groups: Groups, matrix: jax.Array, y: PyTree) -> PyTree:
    """`y` multiplied by the dense `matrix` along each group, one after the other."""

    def times(axes: tuple[int, ...], x: jax.Array) -> jax.Array:
        a = replicated(matrix).astype(x.dtype)
        if [axis % x.ndim for axis in axes] == [x.ndim - 1]:
            return jnp.matmul(x, a.T, precision=full_precision(x))
        count, tensor = len(axes), a.reshape([x.shape[axis] for axis in axes] * 2)
        x = jnp.tensordot(
            tensor, x, ([*range(count, 2 * count)], axes), precision=full_precision(x)
        )
        return jnp.moveaxis(x, range(count), axes)

    def apply(x: jax.Array) -> jax.Array:
        if is_complex(x) and not is_complex(matrix):
            # This takes two real products, where a complex product would take four.
            return by_parts(apply, x)
        x = complexify(x) if is_complex(matrix) else x
        for axes in groups:
            x = tiled_again(axes, times(axes, made_whole(axes, x)))
        return x

    return jax.tree.map(apply, y)


def along(axes: tuple[int, ...], product: Callable[[jax.Array], jax.Array], y: PyTree) -> PyTree:
    """A `product` that acts on a last axis, applied along the group `axes` of `y`."""
    return restored(axes, jax.tree.map(product, flattened(axes, y)), y)


def along_whole(axes: tuple[int, ...], function: Callable[..., jax.Array], *ys: PyTree) -> PyTree:
    """`along` for a `function` of one array of each of the `ys`, that couples all its entries."""
    flat = flattened(axes, made_whole(axes, ys))
    return tiled_again(axes, restored(axes, jax.tree.map(function, *flat), ys[0]))


def flattened(axes: tuple[int, ...], y: PyTree) -> PyTree:
    """`y` with the `axes` of each leaf moved to the end and merged into one."""

    def leaf(x: jax.Array) -> jax.Array:
        size = math.prod(x.shape[axis] for axis in axes)
        x = jnp.moveaxis(x, axes, range(-len(axes), 0))
        return x.reshape(*x.shape[: -len(axes)], size)

    return jax.tree.map(leaf, y)


def restored(axes: tuple[int, ...], flat: PyTree, like: PyTree) -> PyTree:
    """Undo `flattened`: split the last axis of `flat` back into the `axes` of `like`."""

    def leaf(x: jax.Array, old: jax.Array) -> jax.Array:
        x = x.reshape(*x.shape[:-1], *(old.shape[axis] for axis in axes))
        return jnp.moveaxis(x, range(-len(axes), 0), axes)

    return jax.tree.map(leaf, flat, like)
