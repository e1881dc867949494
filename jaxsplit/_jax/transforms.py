"""Values that agree with a surrounding `vmap` or `shard_map`, and a block in double precision."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .trees import is_array
from .types import PyTree
from .unstable.tracing import identity_primitive


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Work in double precision and with JAX's usual promotion, whatever the user has set."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        yield


def _across_lanes(reduce: Callable[..., jax.Array]) -> Callable[[ArrayLike], jax.Array]:
    """An identity that, under any number of `vmap`s, reduces over their lanes."""

    def batched(operands: Sequence[jax.Array], axes: Sequence[int]) -> tuple[jax.Array, None]:
        return across(reduce(operands[0], axis=axes[0])), None

    across = identity_primitive(f"{reduce.__name__}_lane", batch=batched)
    return lambda x: across(jnp.asarray(x))


# A condition that all lanes share keeps `cond` a real branch and a loop counter a scalar.
any_lane = _across_lanes(jnp.any)
least_lane = _across_lanes(jnp.min)


def variation(tree: PyTree) -> jax.Array | None:
    """True, typed as varying over each `shard_map` axis that a leaf does. None outside one."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return None
    yes = jnp.asarray(True)
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array):
            yes &= jax.lax.full_like(leaf, True, bool, ())
    return yes


def vary_like(tree: PyTree, others: PyTree, skip: Callable[[object], bool] | None = None) -> PyTree:
    """`tree` with the `variation` of `others`, but for the nodes that `skip` picks.

    A loop inside `shard_map` needs this of its initial carry. Elsewhere it does nothing.
    """
    if (yes := variation(others)) is None:
        return tree

    def varied(x: jax.Array) -> jax.Array:
        """For an empty array, `jnp.where` gives a constant."""
        return jnp.where(yes, x, x) if x.size else jax.lax.full_like(yes, 0, x.dtype, x.shape)

    return jax.tree.map(lambda x: varied(x) if is_array(x) else x, tree, is_leaf=skip)


def varies_like(a: jax.Array, b: jax.Array) -> bool:
    """Whether two arrays vary over the same `shard_map` axes."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return True
    first, second = (jax.typeof(jax.lax.full_like(x, True, bool, ())) for x in (a, b))
    return first == second
