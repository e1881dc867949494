"""Whether the steps that were undone have led back to the start.

Undoing a dissipation amplifies rounding, and a gradient along such states would be wrong.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.derivatives import frozen
from ..._jax.trees import added, is_inexact, real_dtype
from ..._jax.types import Numeric, PyTree
from ..._jax.unstable.tracing import identity_primitive, is_traced
from ..._warnings import warn
from ...numerics.sizes import rounding_of, sizes_of


def is_small(gap: PyTree, start: PyTree, end: PyTree, steps: Numeric) -> jax.Array:
    """Whether a `gap` leaves each component of the `start` about half of its digits."""
    gap, start, end = frozen((gap, start, end))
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
        return (abs(gap) <= _tolerance(dtype) * size + rounding).all()

    return jnp.stack(list(map(array, jax.tree.leaves(gap), sizes_of(start), sizes_of(end)))).all()


def is_harmless(gap: PyTree, cotangent: PyTree, weight: jax.Array) -> jax.Array:
    """Whether a `gap` in a start with this `cotangent` changes the loss little, for its `weight`.

    A seed that grows is decisive however small it is, and the way back shrinks its error too.
    """
    products = jax.tree.map(lambda x, c: (x * c).real.sum().astype(weight.dtype), gap, cotangent)
    return abs(added(jax.tree.leaves(frozen(products)))) <= _tolerance(weight.dtype) * weight


def weight_of(values: PyTree, cotangent: PyTree) -> jax.Array:
    """How much a loss with this `cotangent` may change if each finite value doubles."""
    pairs = zip(
        filter(is_inexact, jax.tree.leaves(values)), jax.tree.leaves(cotangent), strict=True
    )
    terms = frozen([jnp.where(jnp.isfinite(x), abs(x * c), 0).sum() for x, c in pairs])
    return added(x.astype(real_dtype(terms)) for x in terms)


def _tolerance(dtype: np.dtype) -> float:
    return 10 * float(jnp.finfo(dtype).eps) ** 0.5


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
