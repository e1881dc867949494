"""Find a flow that changes the state all at once at a jump, as one that adds a dose does.

Flows stop just short of each jump, and start again just beyond it. So they would lose that change.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.trees import scale
from ..._jax.types import PyTree
from ...numerics.sizes import largest, scattered, sizes_of
from ..schemes.scheme import Scheme
from ..times.grid import Grid
from ..times.tolerance import Tolerance
from .jumps import MARGIN, Jumps

# Three flows, of 3 margins each, start so many margins from a jump: before, across and beyond it.
_STARTS, _LENGTH = (-5, -2, 1), 3
_SUDDEN = 100  # An impulse changes an entry by so many times as much as the flows beside it do.


def has_an_impulse(
    scheme: Scheme, jumps: Jumps, times: Grid | Tolerance, y0: PyTree, args: PyTree
) -> jax.Array:
    """Whether a very short flow across one of the jumps in the span moves a state near `y0`."""
    eps = float(jnp.finfo(times.t0.dtype).eps)
    counts = jumps.inside | (abs(jumps.times - times.t0) <= jumps.margins)
    margin = jnp.where(counts, jumps.margins, 0).max() + MARGIN * eps * abs(times.length)
    margin = margin * jnp.sign(times.length)
    size = largest(sizes_of(y0))
    size = jnp.where(size > 0, size, 1)
    # An impulse such as a doubling would not show on an entry that is 0.
    y = jax.tree.map(lambda x: x + scale(size / 100, scattered(x, jnp.ones_like(size)) ** 2), y0)
    flows = scheme.lone_flows(_LENGTH * margin, y, args)

    def changes_from(t: jax.Array) -> list[PyTree]:
        return [jax.tree.map(lambda a, b: abs(a - b), flow(t, y), y) for flow in flows]

    def is_sudden_at(jump: jax.Array) -> jax.Array:
        changes = jax.lax.map(changes_from, jump + np.array(_STARTS, jump.dtype) * margin)
        excess = [x[1] - _SUDDEN * (x[0] + x[2]) for x in jax.tree.leaves(changes)]
        return largest([x.astype(size.dtype) for x in excess]) > eps ** (2 / 3) * size

    return (counts & jax.lax.map(is_sudden_at, jnp.where(counts, jumps.times, times.t0))).any()
