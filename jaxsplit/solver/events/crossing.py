"""The root of a function on [0, 1] whose values at the ends differ in sign."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from ..._jax.derivatives import frozen, hoisted
from ..._jax.tangents import push_forward
from ..._jax.transforms import vary_like
from ..._jax.trees import select
from ..._jax.types import Numeric, PyTree
from ..._jax.unstable.tracing import is_symbolic_zero
from ...jaxprs.forward_rules import with_forward_rule

_MOST_ITERATIONS = 100
_LEAP = 0.05  # Of the change over the interval. Less may be the function's rounding.


class _Point(NamedTuple):
    x: jax.Array
    value: jax.Array


# The iterations so far, the newest point, its opposite, and the share of the way to try next.
_Search = tuple[jax.Array, _Point, _Point, jax.Array]


class Root(NamedTuple):
    """A root, which lies between two points that only rounding and a given slack keep apart."""

    before: jax.Array
    beyond: jax.Array  # NaN if the function was.
    leaps: jax.Array  # The function leaps over 0 there.
    at_an_end: jax.Array  # It is at 0 or at 1.


def crossing(
    function: Callable[[jax.Array], jax.Array], ends: tuple[Numeric, Numeric], slack: jax.Array
) -> jax.Array:
    """A point at most `slack` and rounding beyond the root, or NaN.

    `ends` are the values at 0 and 1. The derivatives, by all that `function` closes over, are those
    of the root. If the function leaps over 0, they are 0 at an end of the interval, and NaN
    elsewhere.
    """
    function = hoisted(function, slack)
    return moving_root(function, find_root(*frozen((function, ends, slack))))


def find_root(
    function: Callable[[jax.Array], jax.Array], ends: tuple[Numeric, Numeric], slack: jax.Array
) -> Root:
    """Chandrupatla's method. The newest point and its opposite always hold the root.

    A value of 0 counts as beyond it, since the function may stay there.
    """

    def least_move(new: _Point, opposite: _Point) -> jax.Array:
        rounding = float(jnp.finfo(slack.dtype).eps) * jnp.maximum(new.x, opposite.x)
        return (slack / 2 + rounding) / abs(opposite.x - new.x)

    def goes_on(carry: _Search) -> jax.Array:
        count, new, opposite, _ = carry
        is_wide = least_move(new, opposite) < 0.5
        return (count < _MOST_ITERATIONS) & ~jnp.isnan(new.value) & is_wide

    def narrow(carry: _Search) -> _Search:
        count, old, opposite, share = carry
        least = least_move(old, opposite)
        share = jnp.clip(jnp.nan_to_num(share, nan=0.5), least, 1 - least)
        x = old.x + share * (opposite.x - old.x)
        new = _Point(x, function(x))
        same_side = (jnp.sign(ends[0]) * new.value > 0) == (old.x < opposite.x)
        opposite, dropped = select(same_side, (opposite, old), (old, opposite))
        return count + 1, new, opposite, _next_share(new, opposite, dropped)

    start, end = _Point(jnp.zeros_like(slack), ends[0]), _Point(jnp.ones_like(slack), ends[1])
    first = jnp.int32(0), end, start, end.value / (end.value - start.value)
    _, new, opposite, _ = jax.lax.while_loop(
        goes_on, narrow, vary_like(first, (first, function, slack))
    )
    low, high = select(new.x < opposite.x, (new, opposite), (opposite, new))
    leaps = abs(high.value - low.value) > _LEAP * abs(ends[1] - ends[0])
    at_an_end = jnp.minimum(low.x, 1 - high.x) <= 4 * (slack + float(jnp.finfo(slack.dtype).eps))
    return Root(low.x, jnp.where(jnp.isnan(new.value), jnp.nan, high.x), leaps, at_an_end)


def _next_share(a: _Point, b: _Point, c: _Point) -> jax.Array:
    """The next share of the way from a to b: by an inverse parabola if monotonic, or else half."""
    place, rise = (a.x - b.x) / (c.x - b.x), (a.value - b.value) / (c.value - b.value)
    of_b = a.value / (b.value - a.value) * (c.value / (b.value - c.value))
    of_c = a.value / (c.value - a.value) * (b.value / (c.value - b.value))
    monotonic = (rise**2 < place) & ((1 - rise) ** 2 < 1 - place)
    return jnp.where(monotonic, of_b + of_c * (c.x - a.x) / (b.x - a.x), 0.5)


def moving_root(function: Partial, root: Root) -> jax.Array:
    """`root.beyond`, with the derivatives of the root by the arrays that `function` holds."""
    return _moving(function, root)[1]


@jax.custom_jvp
def _moving(function: Partial, root: Root) -> tuple[jax.Array, jax.Array]:
    return root.before, root.beyond


@functools.partial(_moving.defjvp, symbolic_zeros=True)
def _moving_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    (function, root), (low, high) = primals, _moving(*primals)
    moving = jax.tree.map(lambda x: None if is_symbolic_zero(x) else x, tangents[0])
    _, change = push_forward(lambda f: f(low), (function,), (moving,))
    _, slope = jax.jvp(functools.partial(with_forward_rule, function), (low,), (1 + 0 * low,))
    of_a_leap = jnp.where(root.at_an_end, 0, jnp.nan)
    factor = jnp.where(root.leaps, of_a_leap, -1 / jnp.where(root.leaps, 1, slope))
    return (low, high), (factor * change,) * 2
