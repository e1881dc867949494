"""How an adaptive solve reaches its saves.

Saving never changes the trajectory. So it steps past a save time, and a *detour* of further trials
then leads from the start of that step to the save.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.derivatives import frozen
from ..._jax.transforms import vary_like
from ..._jax.trees import select, take
from ..._jax.types import Numeric, PyTree
from ..loop.state import Point, State
from ..times.tolerance import Tolerance
from . import step_size
from .trial import Outcome, Pace


class Arrival(NamedTuple):
    """What there is to save at a stop."""

    state: State
    point: Point
    t: jax.Array  # The time to save.
    target: jax.Array  # The time that is wanted, with its derivative.
    exists: Numeric  # False for a stop that only pads the list.
    on_a_step: Numeric  # A step of the trajectory happened to end on the save.


class SavesAtSteps:
    """The case with no save times: stop j is step j or the end, so no detour is ever needed."""

    def __init__(self, times: Tolerance, saves: int) -> None:
        self.times, self.saves, self.zero = times, saves, jnp.zeros((), times.length.dtype)

    def first(self, point: Point) -> PyTree:
        """The first `Control.detour`."""
        return None

    def is_ahead(self, state: State, j: jax.Array) -> jax.Array:
        """Whether save j lies ahead of the trajectory."""
        return state.steps < j

    def is_aside(self, state: State, j: jax.Array) -> Numeric:
        """Whether a detour has yet to reach stop j."""
        return np.False_

    def origin(self, state: State, j: jax.Array, aside: Numeric) -> tuple[Pace, Point, jax.Array]:
        """The pace and point from which the next trial starts, and the s that it must not pass."""
        return state.control.pace, state.point, self.times.reach

    def last_step(self, h: jax.Array, t: jax.Array, j: jax.Array, ends: jax.Array) -> jax.Array:
        """`h`, or the exact time from `t` to save j for a trial that `ends` a detour."""
        return h

    def after(self, state: State, outcome: Outcome, pace: Pace) -> PyTree:
        """`Control.detour` after a trial from `state` that gave this `pace`."""
        return None

    def arrival(self, state: State, j: jax.Array, t: jax.Array) -> Arrival:
        """The arrival at stop j, where the trajectory has the time `t`."""
        exists = (j == self.saves) | (state.steps == j)
        return Arrival(state, state.point, t, self.times.t1, exists, jnp.asarray(False))


class Detour(NamedTuple):
    behind: tuple[Numeric, Point]  # The s and the point before the trajectory's last step.
    pace: Pace  # Its s is below that one until a step of the detour is accepted.
    point: Point


class Detours(SavesAtSteps):
    """The case with save times."""

    def first(self, point: Point) -> Detour:
        return Detour((self.zero, point), self._unstarted(), point)

    def is_ahead(self, state: State, j: jax.Array) -> jax.Array:
        return state.control.pace.s < take(self.times.fractions, j)

    def is_aside(self, state: State, j: jax.Array) -> Numeric:
        short = state.control.detour.pace.s < take(self.times.fractions, j)
        return (state.status == 0) & self._is_passed(state, j) & short

    def origin(self, state: State, j: jax.Array, aside: Numeric) -> tuple[Pace, Point, jax.Array]:
        detour = state.control.detour
        started = detour.pace.s > detour.behind[0]
        s, point = select(started, (detour.pace.s, detour.point), detour.behind)
        on_the_way = state.control.pace, state.point
        pace, point = select(aside, (detour.pace._replace(s=s), point), on_the_way)
        goal = jnp.where(aside, take(self.times.fractions, j), self.times.reach)
        return pace, point, frozen(goal)

    def last_step(self, h: jax.Array, t: jax.Array, j: jax.Array, ends: jax.Array) -> jax.Array:
        return jnp.where(ends, take(self.times.save_times, j) - t, h)

    def after(self, state: State, outcome: Outcome, pace: Pace) -> Detour:
        detour, trial = state.control.detour, outcome.trial
        return Detour(
            select(outcome.accepted & trial.onward, (trial.pace.s, state.point), detour.behind),
            select(trial.aside, pace, detour.pace),
            select(trial.aside & outcome.accepted, outcome.point, detour.point),
        )

    def arrival(self, state: State, j: jax.Array, t: jax.Array) -> Arrival:
        detour, between, is_end = state.control.detour, self._is_passed(state, j), j == self.saves
        target = jnp.where(is_end, self.times.t1, take(self.times.save_times, j))
        point = select(between, detour.point, state.point)
        detour = detour._replace(pace=vary_like(self._unstarted(), state))
        state = state._replace(control=state.control._replace(detour=detour))
        return Arrival(state, point, target, target, True, ~is_end & ~between)

    def _unstarted(self) -> Pace:
        return Pace(self.zero - 1, self.zero + 1, self.zero + step_size.AIM, np.int32(1))

    def _is_passed(self, state: State, j: jax.Array) -> jax.Array:
        beyond = take(self.times.fractions, j) < state.control.pace.s
        return beyond & (j < self.saves) & (self.times.length != 0)


def detour_has_moved(old: State, new: State) -> Numeric:
    before, after = old.control.detour, new.control.detour
    return after.pace.s > before.pace.s if before else False
