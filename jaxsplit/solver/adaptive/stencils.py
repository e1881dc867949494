"""Tell a small grid from a list of species, if a trace shows only a matrix or some indices.

On a grid an entry acts on a neighbour. Species seldom come in such an order.
"""

from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.trees import scale
from ..._jax.types import PyTree
from .survey import Flows


def has_stencils(flows: Flows, y0: PyTree, size: jax.Array, lengths: Collection[int]) -> jax.Array:
    """Whether, for each of these `lengths`, the middle of such an axis acts on a neighbour.

    The flows are tried near `y0`, whose largest component has this `size`.
    """
    leaves, nudge = jax.tree.leaves(y0), size / 100
    axes = [(k, a) for k, x in enumerate(leaves) for a, n in enumerate(x.shape) if n in lengths]
    base = [x + nudge.astype(x.dtype) for x in leaves]  # So that no product of entries is 0.

    def changes(probe: jax.Array) -> list[list[jax.Array]]:
        """What each flow adds if the middle of `axes[probe]` is nudged. The last nudges none."""
        start = list(base)
        for number, (k, axis) in enumerate(axes):
            middle = _lies_off_the_middle(start[k], axis, 0).astype(start[k].dtype)
            start[k] += scale(jnp.where(probe == number, nudge, 0), middle)
        y, s = jax.tree.unflatten(jax.tree.structure(y0), start), jnp.zeros_like(nudge)
        return [list(map(jnp.subtract, jax.tree.leaves(flow(s, y)), start)) for flow in flows]

    seen = jax.lax.map(changes, np.arange(len(axes) + 1, dtype=np.int32))
    acts = dict.fromkeys(lengths, jnp.asarray(False))
    for number, (k, axis) in enumerate(axes):
        responds = jnp.stack([of_flow[k][number] != of_flow[k][-1] for of_flow in seen]).any(0)
        left, right = ((responds & _lies_off_the_middle(responds, axis, n)).any() for n in (-1, 1))
        acts[leaves[k].shape[axis]] |= left | right
    return jnp.stack(list(acts.values())).all()


def _lies_off_the_middle(x: jax.Array, axis: int, offset: int) -> jax.Array:
    """For each entry of `x`: whether it lies `offset` places from the middle of `axis`."""
    return jax.lax.broadcasted_iota(np.int32, x.shape, axis) == x.shape[axis] // 2 + offset
