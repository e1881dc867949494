"""The jumps of a solve, in the order that it meets them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.derivatives import differentiated_as, frozen, with_derivative_of
from ..._jax.trees import is_inexact
from ..._jax.types import Numeric, PyTree
from ..._warnings import warn
from ...operators.binding.confined import Window

MARGIN = 4  # In rounding units. The user's own arithmetic on the time has to stay on one side.
_FAR = 16  # In spans. No clock strays so far.


_Bounds = tuple[jax.Array, ...]  # Far before the span, its start, its end, and far after it.


class Jumps(NamedTuple):
    """Row k is the jump that comes after k others, and the window that it ends.

    Rows far beyond the span fill the place of repeats, and there is at least one such.
    """

    times: jax.Array
    margins: jax.Array  # A time this close to the jump is the jump's.
    windows: Window
    behind: jax.Array  # It is at the start of the span, or before.
    inside: jax.Array
    valid: jax.Array


def in_order(
    given: list[Numeric],
    followed: list[Numeric],
    movers: PyTree,
    t0: Numeric,
    t1: Numeric,
    length: Numeric = None,
) -> Jumps:
    """The jumps from lists of flat arrays: those `given`, and those `followed` in `args`.

    A derivative by `movers` should move one of the given jumps, and gets a warning if not.
    `length` is the scale of a span whose `t1` stands in for no end.
    """
    parts = [*given, *followed]
    unit = MARGIN * max(float(jnp.finfo(x.dtype).eps) for x in (t0, *parts) if is_inexact(x))
    # From here on, times are signed so that they rise along the span.
    direction = jnp.where(t1 < t0, -1, 1).astype(t0.dtype)
    start, end = frozen((direction * t0, direction * t1))
    first, last = start - _FAR * (end - start), end + _FAR * (end - start)
    signed = [direction * x.astype(t0.dtype) for x in parts]
    times = _merged(signed, len(given), movers, (first, start, end, last), unit)

    highs, lows = frozen((times, jnp.append(first, times[:-1])))
    margins = _rounding(highs, start, unit)
    # A window has to keep off a jump at 0 too, whose rounding is nil.
    scale = end - start if length is None else abs(frozen(length))
    clear = jnp.where(margins > 0, margins, unit * scale)
    low = jnp.minimum(lows + jnp.append(clear[:1], clear[:-1]), (lows + highs) / 2)
    high = jnp.maximum(highs - clear, (lows + highs) / 2)
    window = Window(*jnp.where(direction > 0, jnp.stack([low, high]), -jnp.stack([high, low])))
    behind, valid = highs <= start + margins, ~jnp.isnan(jnp.concatenate(signed)).any()
    inside = ~behind & (highs < end - margins)
    return Jumps(direction * times, margins, window, behind, inside, valid)


def _rounding(times: jax.Array, start: jax.Array, unit: float) -> jax.Array:
    return unit * jnp.maximum(abs(times), abs(start))


def _merged(
    parts: list[Numeric], given: int, movers: PyTree, bounds: _Bounds, unit: float
) -> jax.Array:
    """The distinct times in order. Of jumps that coincide, a differentiated one stands for all.

    If two of them are followed, they are two switches. No time lies between those, so their
    derivatives cannot be told apart, and are NaN.
    """

    def plain(parts: list[Numeric], movers: PyTree, bounds: _Bounds) -> jax.Array:
        return _distinct(parts, bounds, unit)[0]

    def moving_first(
        moves: PyTree, parts: list[Numeric], movers: PyTree, bounds: _Bounds
    ) -> jax.Array:
        if any(moves[1]) and not any(moves[0][:given]):
            warn(
                "This derivative moves a switch in time but none of the `jumps`, so it misses that "
                "part. Compute them from the same values: jumps=lambda args: [args['T'] + 1]."
            )
        order = sorted(range(len(parts)), key=lambda k: not moves[0][k])
        times, rows = _distinct([parts[k] for k in order], bounds, unit)
        followed = np.repeat(np.array(order) >= given, [len(parts[k]) for k in order])
        switches = jnp.zeros_like(rows).at[rows[:-1]].add(followed.astype(np.int32))
        clash = (switches > 1) & (times > bounds[1]) & (times < bounds[2])
        return with_derivative_of(times, jnp.where(clash, jnp.nan, jnp.ones_like(times)) * times)

    return differentiated_as(plain, moving_first)(parts, movers, bounds)


def _distinct(parts: list[Numeric], bounds: _Bounds, unit: float) -> tuple[jax.Array, jax.Array]:
    """The first one listed of each time, in order, and the row of each entry."""
    first, start, _, last = bounds
    x = jnp.concatenate([*parts, last[None]])
    x = jnp.where(x < first, first, jnp.where(x < last, x, last))
    ordered, places = jax.lax.sort_key_val(frozen(x), jnp.arange(len(x), dtype=np.int32))
    is_new = jnp.diff(ordered) > _rounding(ordered[1:], start, unit / 2)
    rows = jnp.cumsum(jnp.append(False, is_new), dtype=np.int32)
    chosen = jnp.full(len(x), len(x) - 1, np.int32).at[rows].min(places)
    return x[chosen], rows.at[places].set(rows)
