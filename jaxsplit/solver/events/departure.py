"""How a condition leaves the root at which the solve starts, or its event has just fired.

There its sign is mere rounding, so the ends of the next step cannot show a crossing. A ball may
bounce and land again within that step, and end it below the floor. But a condition that only
passes through its root ends there too. Shorter and shorter steps tell the two apart.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.transforms import vary_like
from ..._jax.trees import select

_SHRINK = 0.25  # Each probe is so much shorter than the last.
# The change over a probe, relative to the last, is 1/4 for a line and at most 1/16 for a parabola
# that starts level or turns back. It is 1/2 for noise.
_STRAIGHT = 1 / 8, 0.6
_SURE = 3  # So many straight probes in a row are more than rounding would give by chance.


class Departure(NamedTuple):
    """What the probes have shown, for each condition."""

    returns: jax.Array  # It leaves to one side, and ends the step on the other.
    share: jax.Array  # If so, a share of the step at which it is still on the first side,
    value: jax.Array  # and its value there.
    is_straight: jax.Array  # It leaves at a speed that the probes resolve.
    is_curved: jax.Array  # Some probe has shown that it starts level or turns back.


class _Probing(NamedTuple):
    share: jax.Array
    change: jax.Array  # Over the last probe.
    straight: jax.Array  # The number of straight probes in a row.
    goes_on: jax.Array
    found: Departure


def departure(
    values_at: Callable[[jax.Array], jax.Array],
    start: jax.Array,
    end: jax.Array,
    wanted: jax.Array,
    least: jax.Array,
) -> Departure:
    """Probe the `wanted` conditions, whose values are `start` and `end` at shares 0 and 1.

    No probe is shorter than the share `least`.
    """

    def probe(last: _Probing) -> _Probing:
        share = _SHRINK * last.share
        value = values_at(share)
        change = value - start
        ratio = change / last.change
        returns = (jnp.sign(end) * value < 0) & (jnp.sign(end) * change < 0)
        straight = jnp.where(
            (_STRAIGHT[0] <= ratio) & (ratio <= _STRAIGHT[1]), last.straight + 1, 0
        )
        is_curved = last.found.is_curved | (change != 0) & (ratio < _STRAIGHT[0])
        found = Departure(returns, jnp.full_like(value, share), value, straight >= _SURE, is_curved)
        goes_on = last.goes_on & ~returns & (straight < _SURE) & (abs(change) > 0)
        return _Probing(share, change, straight, goes_on, select(last.goes_on, found, last.found))

    def goes_on(last: _Probing) -> jax.Array:
        return last.goes_on.any() & (_SHRINK * last.share >= least)

    no, zeros = jnp.zeros_like(wanted), jnp.zeros_like(start)
    nothing = Departure(no, zeros, start, no, no)
    first = _Probing(jnp.ones_like(least), end - start, zeros.astype(np.int32), wanted, nothing)
    return jax.lax.while_loop(goes_on, probe, vary_like(first, (first, least))).found


class _Side(NamedTuple):
    """The last probe of `first_side`, and the shortest one so far that is more than rounding."""

    share: jax.Array
    value: jax.Array
    ratio: jax.Array  # Of its value to the one before.
    goes_on: jax.Array
    found: tuple[jax.Array, jax.Array]


def first_side(
    value_at: Callable[[jax.Array], jax.Array], wanted: jax.Array, zero: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """For a condition that is 0 at share 0: a share at which it has just left, and its value there.

    Unlike `departure`, this comes before the step. A probe counts if the value falls as a steady
    power of the share, as rounding and noise do not. With none, both results are `zero`.
    """

    def probe(last: _Side) -> _Side:
        share = _SHRINK * last.share
        value = value_at(share)
        ratio = value / last.value
        is_steady = (ratio < 1.5 * _SHRINK) & (abs(ratio - last.ratio) < ratio / 8)
        is_straight = is_steady & (ratio > _STRAIGHT[0])
        found = select(is_steady, (share, value), last.found)
        return _Side(share, value, ratio, ~is_straight & (value != 0), found)

    def goes_on(last: _Side) -> jax.Array:
        return last.goes_on & (last.share > float(jnp.finfo(zero.dtype).eps))

    first = _Side(zero + 1, zero + jnp.nan, zero + jnp.nan, wanted, (zero, zero))
    return jax.lax.while_loop(goes_on, probe, vary_like(first, (first, value_at))).found
