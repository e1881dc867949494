"""Whether the steps that were undone have led back to the start.

Undoing a dissipation amplifies rounding, and a gradient along such states would be wrong.
"""

import jax
import jax.numpy as jnp

from ..._jax.derivatives import frozen
from ..._jax.trees import is_inexact, real_dtype
from ..._jax.types import Numeric, PyTree
from ..._jax.unstable.tracing import identity_primitive, is_traced
from ..._warnings import warn
from ...numerics.sizes import rounding_of, sizes_of


def is_recovered(recovered: PyTree, start: PyTree, end: PyTree, steps: Numeric) -> jax.Array:
    """Whether each component of the `start` is `recovered` to about half of its digits."""
    recovered, start, end = frozen((recovered, start, end))
    dtype = real_dtype(start)
    eps = float(jnp.finfo(dtype).eps)

    def array(gap: jax.Array, first: jax.Array, last: jax.Array) -> jax.Array:
        # A state that has grown says little of the digits that its start needs.
        top, last_top = first.max(initial=0), last.max(initial=0)
        top = jnp.where(
            top > rounding_of(last_top), jnp.maximum(top, eps**0.25 * last_top), last_top
        )
        size = jnp.minimum(jnp.maximum(first, last), top)
        rounding = jnp.sqrt(jnp.asarray(steps, dtype)) * rounding_of(top)
        return (abs(gap) <= 10 * eps**0.5 * size + rounding).all()

    gaps = jax.tree.leaves(jax.tree.map(jnp.subtract, recovered, start))
    return jnp.stack(list(map(array, gaps, sizes_of(start), sizes_of(end)))).all()


def _warn_if_lost(cotangent: PyTree, _: PyTree) -> list[PyTree]:
    if isinstance(cotangent, jax.Array) and not is_traced(cotangent) and jnp.isnan(cotangent).any():
        warn(
            "This gradient is NaN. With checkpoint='reversible', it is so if the solve fails, or "
            "if its steps do not lead back to y0, as under dissipation or chaos. Leave it out."
        )
    return [cotangent]


_watched = identity_primitive("watched", transpose=_warn_if_lost)


def warning_if_lost(inputs: PyTree) -> PyTree:
    """The `inputs` of a reversible solve. Outside `jit`, a gradient of NaN by them says why."""
    return jax.tree.map(lambda x: _watched(x) if is_traced(x) and is_inexact(x) else x, inputs)
