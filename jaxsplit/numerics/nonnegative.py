"""Tell a negative entry from one that rounding has taken below 0."""

import functools

import jax
import jax.numpy as jnp

from .._jax.derivatives import frozen, with_derivative_of
from .._jax.types import PyTree


def rounding_of(largest: jax.Array) -> jax.Array:
    """What a transform or a sum can leave of 0, beside an entry of this size."""
    return 16 * float(jnp.finfo(largest.dtype).eps) * largest


def is_nonnegative(y: PyTree) -> jax.Array:
    """Whether no entry is below 0 by more than the rounding of its array. NaN passes."""
    leaves = jax.tree.leaves(frozen(y))
    negative = (x.min(initial=0) < -rounding_of(x.max(initial=0)) for x in leaves)
    return ~functools.reduce(jnp.logical_or, negative)


def clipped(y: PyTree) -> PyTree:
    """`y` with 0 for each finite negative entry. That is rounding, so derivatives stay."""
    return with_derivative_of(jax.tree.map(lambda x: jnp.where(x < 0, 0 * abs(x), x), y), y)
