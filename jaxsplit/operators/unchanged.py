"""A field may return None for a part of the state that it leaves unchanged."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._jax.types import PyTree


def with_zeros(field: Callable[..., PyTree], t: jax.Array, y: PyTree, *more: PyTree) -> PyTree:
    """`field(t, y, ...)`, with zeros for each part of `y` for which it returns None.

    A result that does not fit `y` is handed on as it is, for the check that can say why. So is a
    bare None, which is more likely a missing `return`.
    """
    slope = field(t, y, *more)
    if slope is None or not any(map(_is_none, jax.tree.leaves(slope, _is_none))):
        return slope

    def filled(part: PyTree, like: PyTree) -> PyTree:
        return jax.tree.map(jnp.zeros_like, like) if part is None else part

    try:
        return jax.tree.map(filled, slope, y, is_leaf=_is_none)
    except ValueError:
        return slope


def _is_none(x: object) -> bool:
    return x is None
