"""The events that fire where a condition changes sign: which of them does so first in a step."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.derivatives import frozen, hoisted
from ..._jax.types import Numeric
from ..._status import Status
from ..loop.state import ZERO
from .crossing import Root, find_root, moving_root
from .departure import Departure, departure

# In roundings of the time: the shortest probe, and how long a root's rounding may hide a sign.
_LEAST_PROBE, _BLIND = 64, 16
_SLOWED = 16  # A condition that leaves its root so much slower than it came may be at rest.
ValuesAt = Callable[[jax.Array], jax.Array]  # Of all conditions, at a share of a step.


class Signs(NamedTuple):
    """Where each condition stands at a point of the trajectory."""

    values: jax.Array
    at_root: jax.Array  # It has not left the root where it last fired, or where the solve began.
    heading: jax.Array  # 1 if it last fired on its way up, -1 on its way down, and 0 if never.
    fired_at: jax.Array
    bounces: jax.Array  # After some firing, it has turned back to the side that it came from.
    speed: jax.Array  # At which it last reached its root. If it bounces, the largest so far.


class Found(NamedTuple):
    """The first crossing in a step."""

    fires: jax.Array  # For each condition: whether it crosses there. If none does, there is none.
    heading: jax.Array
    speed: jax.Array  # Its mean over the step.
    rounding: jax.Array  # An action may leave so much of a value of 0. -inf if it leaps over 0.
    first: Numeric  # The condition whose root it is.
    length: jax.Array  # Of the step.
    root: Root  # As a share of the step.


class Conditions:
    """The conditions of a solve's events. Arrays have an entry for each event, timed or not."""

    def __init__(self, directions: list[int], dtype: np.dtype) -> None:
        self.directions, self.eps = np.array(directions, dtype), float(np.finfo(dtype).eps)

    def first_signs(self, values: jax.Array, t0: jax.Array) -> Signs:
        zeros = jnp.zeros_like(values)
        return Signs(values, values == 0, zeros, zeros + t0, zeros != 0, zeros)

    def nothing_found(self) -> Found:
        zeros, zero = jnp.zeros_like(self.directions), jnp.zeros((), self.directions.dtype)
        root = Root(zero, zero, jnp.asarray(True), jnp.asarray(True))
        return Found(zeros != 0, zeros, zeros, zeros, jnp.asarray(ZERO), zero, root)

    def crossed(self, before: jax.Array, after: jax.Array) -> jax.Array:
        """Whether going from one value to the other fires the event. Reaching 0 counts."""
        side = jnp.sign(before)
        return (side != 0) & (side * after <= 0) & (side * self.directions <= 0)

    def may_fire(self, signs: Signs, end: jax.Array, t: jax.Array) -> jax.Array:
        """Whether a step that ends on these values at `t` needs a `search`."""
        crossed = ~signs.at_root & self.crossed(signs.values, end)
        return (crossed | self._leaves_its_root(signs, end, t)).any()

    def after_a_step(self, signs: Signs, end: jax.Array, t: jax.Array) -> Signs:
        """The signs after a step to `t` in which nothing fired."""
        leaves = self._leaves_its_root(signs, end, t)
        bounces = signs.bounces | leaves & (end * signs.heading < 0)
        return signs._replace(values=end, at_root=signs.at_root & ~leaves, bounces=bounces)

    def search(
        self, values_at: ValuesAt, signs: Signs, end: jax.Array, t: jax.Array, h: jax.Array
    ) -> tuple[Found, jax.Array]:
        """The first crossing in the step of `h` from `t`, and a status."""
        # A condition that returns to its root can fire only if it heads the right way at the end.
        wanted = self._leaves_its_root(signs, end, t + h) & (jnp.sign(end) * self.directions >= 0)
        least_share = _LEAST_PROBE * self.eps * jnp.maximum(abs(t / h), 1)
        left = departure(values_at, signs.values, end, wanted, least_share)
        crosses = jnp.where(signs.at_root, left.returns, self.crossed(signs.values, end))
        start = jnp.where(left.returns, left.value, signs.values)
        size = jnp.where(crosses, abs(start) + abs(end), 1)

        def nearness(share: jax.Array, values: jax.Array) -> jax.Array:
            """For each condition, a number that is positive until it crosses."""
            values = jnp.where(left.returns & (share < left.share), start, values)
            return jnp.where(crosses, jnp.sign(start) * values / size, 1)

        def least(share: jax.Array) -> jax.Array:
            return nearness(share, values_at(share)).min()

        zero = jnp.zeros_like(h)
        ends = nearness(zero, start).min(), jnp.minimum(nearness(zero + 1, end).min(), 0)
        slack = jnp.where(crosses.any(), self.eps * abs(t / jnp.where(h == 0, 1, h)), 1)
        root = find_root(least, ends, slack)
        beyond = jnp.where(root.beyond == 1, end, values_at(root.beyond))
        near = nearness(root.beyond, beyond)
        fires = crosses & (near <= jnp.maximum(near.min(), 0))
        # Any condition seems to leap in a step, or in a bounce, of a few roundings.
        leaps = root.leaps & (slack < 0.01) & ~signs.bounces & ~signs.at_root
        rounding = jnp.where(leaps, -jnp.inf, self.eps**0.5 * size)
        speed = abs(end - start) / jnp.where(h == 0, 1, abs(h))
        first = near.argmin().astype(np.int32)
        found = Found(fires, -jnp.sign(start), speed, rounding, first, h, root)

        sinks = wanted & ~left.returns & (jnp.sign(end) == signs.heading)
        rests = (sinks & self._starts_from_rest(left, signs, speed, t, h)).any()
        is_lost = crosses.any() & jnp.isnan(root.beyond)
        status = jnp.where(is_lost, Status.NON_FINITE.value, 0)
        return found, jnp.where(rests, Status.MAX_EVENTS.value, status).astype(np.int32)

    def after_actions(
        self, signs: Signs, found: Found, t: jax.Array, before: jax.Array, after: jax.Array
    ) -> Signs:
        """The signs once actions at `t` have changed the values from `before` to `after`.

        `found.fires` says which conditions have reached their roots here.
        """
        fired, is_same = found.fires, after == before
        stays = abs(after) <= 4 * abs(before) + found.rounding
        at_root = jnp.where(fired, stays, signs.at_root & (abs(after) <= 4 * abs(before)))
        # Rounding may leave a value on either side. One that has leapt counts as beyond its root,
        # and one that has yet to fire as before it.
        values = jnp.where(fired & is_same & ~at_root, found.heading * abs(after), after)
        is_due = ~fired & is_same & ~at_root & self.crossed(signs.values, after)
        bounces = signs.bounces | fired & signs.at_root
        speed = jnp.where(bounces, jnp.maximum(signs.speed, found.speed), found.speed)
        return Signs(
            values=jnp.where(is_due, signs.values, values),
            at_root=at_root | (after == 0) & ~is_due,
            heading=jnp.where(fired, found.heading, jnp.where(at_root, signs.heading, 0)),
            fired_at=jnp.where(fired, t, signs.fired_at),
            bounces=bounces,
            speed=jnp.where(fired, speed, signs.speed),
        )

    def _leaves_its_root(self, signs: Signs, end: jax.Array, t: jax.Array) -> jax.Array:
        """Whether a condition that was at its root lies on the side to which it has moved."""
        return signs.at_root & self._is_later(signs, t) & (jnp.sign(end) * (end - signs.values) > 0)

    def _is_later(self, signs: Signs, t: jax.Array) -> jax.Array:
        """Whether more than rounding has passed from each condition's last firing to `t`."""
        return abs(t - signs.fired_at) > _BLIND * self.eps * abs(t)

    def _starts_from_rest(
        self, left: Departure, signs: Signs, speed: jax.Array, t: jax.Array, h: jax.Array
    ) -> jax.Array:
        """Whether a condition that sinks through its root would have to fire again and again.

        `speed` is its mean over the step of `h` from `t`. Rounding may hide the shape of its
        departure, or a whole hop that ends just as the step begins. Its past then decides.
        """
        first_speed = abs((left.value - signs.values) / (left.share * h))
        has_slowed = _SLOWED * jnp.where(left.is_straight, first_speed, speed) < signs.speed
        may_have_hopped = signs.bounces | self._is_later(signs, t)
        in_doubt = left.is_curved | signs.bounces | has_slowed
        return jnp.where(left.is_straight, may_have_hopped & has_slowed, in_doubt)


def share_with_derivative(values_at: ValuesAt, found: Found) -> jax.Array:
    """The share of the step at which `found` lies. It moves with all that `values_at` reads."""
    value = functools.partial(_entry, values_at, found.first)
    return moving_root(hoisted(value, found.length), frozen(found.root))


def _entry(values_at: ValuesAt, index: jax.Array, share: jax.Array) -> jax.Array:
    return values_at(share)[index]
