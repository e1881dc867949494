"""Keep adaptive steps short enough to follow the conditions of `stop_when` and of events.

An accurate step can be far longer than the time between two roots of a condition, and its ends
then show neither. So a parabola through the last values of each condition limits the next step.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._jax.derivatives import frozen
from ..._jax.trees import is_inexact, select
from ..._jax.types import Numeric, PyTree, StateFunction
from ...jaxprs.margins import with_margins
from ...jaxprs.primitives import Is
from ...numerics.sizes import largest

# Over a step of h, the third derivative times h^3 stays below one of these shares: of the value of
# a condition, or of its change.
_NEAR, _STEEP = 0.05, 0.1
_FADING = 0.7  # From step to step, of the third derivative's estimate.
_MOST_CHANGE = 4  # From step to step, the limit changes by a power of two up to this.
_SLIVER = 1e-3  # A step below this share of the limit may show more rounding than slope.
_SHORTEST = 16  # The least limit, in resolutions of the time. So a leap in a condition is passed.
Moment = tuple[jax.Array, PyTree]  # A time, and the state then.


class _Course(NamedTuple):
    """What the steps so far have shown of one condition."""

    slope: jax.Array  # Over the last step.
    bend: jax.Array  # The second derivative.
    jerk: jax.Array  # The size of the third. It fades slowly, since it vanishes at each extremum.
    size: jax.Array  # The largest value.


class Outlook(NamedTuple):
    """The `Control.outlook` of a solve with conditions. Lengths are fractions of the span."""

    limit: Numeric  # On the next step.
    lengths: jax.Array  # Of the last step and of the one before it, or 0.
    courses: list[_Course]


class Foresight:
    """Updates the `Outlook` of one solve. A dip of under `rtol` of a value may go unseen."""

    def __init__(self, conditions: Sequence[StateFunction], args: PyTree, rtol: jax.Array) -> None:
        self.conditions, self.args, self.rtol = frozen((conditions, args, rtol))

    def first(
        self, start: Moment, ds: jax.Array, speed: jax.Array, resolution: jax.Array
    ) -> Outlook:
        """The outlook before a step of `ds`, which must change a state of this `speed` little."""
        limit = jnp.maximum(jnp.minimum(ds, 0.25 / speed), _SHORTEST * resolution)
        zeros = map(jnp.zeros_like, self._values(start))
        courses = [_Course(x, x, x, jnp.zeros_like(limit)) for x in zeros]
        return Outlook(limit, jnp.zeros(2, limit.dtype), courses)

    def after(
        self, old: Outlook, start: Moment, end: Moment, ds: jax.Array, resolution: jax.Array
    ) -> Outlook:
        """The outlook after a step of `ds`."""
        old, lengths = frozen(old), jnp.append(ds, frozen(old.lengths))
        before, after = self._values(start), self._values(end)
        courses = list(map(functools.partial(_followed, lengths), old.courses, before, after))
        rooms = map(functools.partial(_room, ds, self.rtol), courses, after)
        room = functools.reduce(jnp.minimum, rooms, jnp.full_like(ds, jnp.inf))
        limit = jnp.maximum(_next_limit(old.limit, ds, room), _SHORTEST * resolution)
        new = Outlook(limit, lengths[:2], courses)
        return select(ds > _SLIVER * old.limit, new, old)

    def _values(self, moment: Moment) -> list[jax.Array]:
        """Each real condition's value, and the margins of the comparisons in each boolean one."""
        (t, y), values = frozen(moment), []
        for condition in self.conditions:
            compute = functools.partial(condition, t, y, self.args)
            results, margins = with_margins(compute, only=Is.ORDERING)
            values += results if is_inexact(results[0]) else margins
        return [jnp.where(jnp.isfinite(x), x, 0).astype(t.dtype) for x in frozen(values)]


def _followed(lengths: jax.Array, old: _Course, before: jax.Array, after: jax.Array) -> _Course:
    """The course after a step from one value to the next. `lengths` has that step's first."""
    slope = (after - before) / lengths[0]
    bend = jnp.where(lengths[1] > 0, 2 * (slope - old.slope) / lengths[:2].sum(), 0)
    jerk = jnp.where(lengths[2] > 0, 3 * abs(bend - old.bend) / lengths.sum(), 0)
    jerk = jnp.nan_to_num(jerk)  # An overflow would never fade.
    size = jnp.maximum(old.size, largest([abs(before), abs(after)]))
    return _Course(slope, bend, jnp.maximum(jerk, _FADING * old.jerk), size)


def _room(ds: jax.Array, rtol: jax.Array, course: _Course, value: jax.Array) -> jax.Array:
    """The longest next step that cannot hide two roots, if the last step of `ds` gave `value`."""
    distance, slope = abs(value) + rtol * course.size, course.slope + course.bend * ds / 2

    def until(size: jax.Array, derivative: jax.Array, power: float) -> jax.Array:
        """The step h with derivative * h^power = size."""
        return jnp.where(derivative > 0, (size / derivative) ** (1 / power), jnp.inf)

    # The parabola has to hold, to a small part of the value or of its change.
    holds = jnp.maximum(
        until(_NEAR * distance, course.jerk, 3), until(_STEEP * abs(slope), course.jerk, 2)
    )
    # If it turns back from 0, steps close in on its vertex, since it may dip across there.
    away = jnp.where(value * slope < 0, jnp.sign(value) * course.bend, 0)
    closes_in = jnp.maximum(until(distance / 2, away, 2), until(abs(slope) / 2, away, 1))
    return jnp.minimum(holds, closes_in).min(initial=jnp.inf)


def _next_limit(limit: jax.Array, ds: jax.Array, room: jax.Array) -> jax.Array:
    """The next limit, if the conditions leave `room` for a step so long.

    It grows only with room to spare, and only from a step that was taken. Powers of two let steps
    keep their size, and so what the scheme has prepared.
    """
    tried = ds * jnp.minimum(jnp.sqrt(room / ds), _MOST_CHANGE)
    wanted = jnp.minimum(room, jnp.maximum(limit, tried))
    power = jnp.floor(jnp.log2(wanted / limit) + 1e-3)
    return limit * jnp.clip(jnp.exp2(power), 1 / _MOST_CHANGE, _MOST_CHANGE)
