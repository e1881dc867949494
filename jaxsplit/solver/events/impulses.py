"""Find a flow that changes the state all at once at a jump, as one that adds a dose does.

Flows stop just short of each jump, and start again just beyond it. So they would lose that change.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.trees import scale
from ..._jax.types import PyTree
from ...numerics.sizes import largest, scattered, sizes_of
from ..schemes.scheme import LoneFlow, Scheme
from ..times.grid import Grid
from ..times.tolerance import Tolerance
from .jumps import MARGIN, Jumps

# Three flows, of 3 margins each, start so many margins from a jump: before, across and beyond it.
_STARTS, _LENGTH = (-5, -2, 1), 3
_SUDDEN = 100  # An impulse changes an entry by so many times as much as the flows beside it do.
_ROUNDINGS = 64  # A change of so many roundings is none.


def has_an_impulse(
    scheme: Scheme, jumps: Jumps, times: Grid | Tolerance, y0: PyTree, args: PyTree
) -> jax.Array:
    """Whether a very short flow across one of the jumps in the span moves a state near `y0`."""
    eps = float(jnp.finfo(times.t0.dtype).eps)
    counts = jumps.inside | (abs(jumps.times - times.t0) <= jumps.margins)
    margin = jnp.where(counts, jumps.margins, 0).max() + MARGIN * eps * abs(times.length)
    margin = margin * jnp.sign(times.length)
    short = scheme.flows_that_look_ahead(_LENGTH * margin, y0, args)
    long = scheme.flows_that_look_ahead(times.length, y0, args)

    def changes(flows: list[LoneFlow], y: PyTree, t: jax.Array) -> list[jax.Array]:
        each = [jax.tree.map(lambda a, b: abs(a - b), flow(t, y), y) for flow in flows]
        return jax.tree.leaves(each)

    def shows_on(y: PyTree) -> jax.Array:
        # A formula rounds by the size of the entry, or of all that it adds to it over the span.
        pairs = zip(jax.tree.leaves([y] * len(long)), changes(long, y, times.t0), strict=True)
        floors = [_ROUNDINGS * eps * (abs(x) + jnp.where(jnp.isfinite(a), a, 0)) for x, a in pairs]

        def is_sudden_at(jump: jax.Array) -> jax.Array:
            starts = jump + np.array(_STARTS, jump.dtype) * margin
            each = jax.lax.map(functools.partial(changes, short, y), starts)
            return jnp.stack(list(map(_stands_out, each, floors))).any()

        return (counts & jax.lax.map(is_sudden_at, jnp.where(counts, jumps.times, times.t0))).any()

    return jax.lax.map(shows_on, _with_a_neighbour(y0)).any()


def _stands_out(changes: jax.Array, floor: jax.Array) -> jax.Array:
    before, across, beyond = changes
    return (across > _SUDDEN * (before + beyond) + floor).any()


def _with_a_neighbour(y: PyTree) -> PyTree:
    """`y` stacked with a state near it, since an impulse such as a doubling does not show on 0."""
    size = largest(sizes_of(y))
    nudge, seed = jnp.where(size > 0, size, 1) / 100, jnp.ones_like(size)
    return jax.tree.map(lambda x: jnp.stack([x, x + scale(nudge, scattered(x, seed) ** 2)]), y)
