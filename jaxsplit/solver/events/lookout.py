"""Which events are due in a piece of a step, and where. `firing.py` fires them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.derivatives import frozen, hoisted, with_derivative_of
from ..._jax.trees import select
from ..._jax.types import PyTree
from ..._status import Status
from ..adjoints.passes import ValuePass
from ..loop.controller import LimitedWalker
from ..loop.state import ZERO, State
from .conditions import Conditions, Found, Signs, share_with_derivative
from .event import Events
from .timed import Agenda


class Watch(NamedTuple):
    """The `State.watch` of a solve with events. Arrays have an entry or a row for each event."""

    signs: Signs
    found: Found  # A crossing ahead, on which the next step has to end.
    firings: jax.Array
    times: jax.Array  # Of the firings so far, and then NaN.


class Lookout:
    """Looks at the pieces that a walker takes, each from a state `old` to a state `new`."""

    def __init__(self, walker: LimitedWalker, events: Events, way: ValuePass) -> None:
        t0, t1 = walker.plan.times.t0, walker.plan.times.t1
        self.walker, self.events, self.way = walker, events, way
        self.conditions = Conditions([x.direction for x in events.each], t0.dtype)
        timed = ((k, x.times) for k, x in enumerate(events.each) if x.times is not None)
        self.agendas = {k: Agenda.of(times, t0, t1) for k, times in timed}
        self.has_conditions = len(self.agendas) < len(events.each)

    def first_watch(self, y: PyTree) -> tuple[Watch, jax.Array]:
        """The watch at the start of the span, and a status."""
        t0, count = frozen(self.walker.plan.times.t0), len(self.events.each)
        values = frozen(self.values(t0, y))
        status = jnp.where(jnp.isnan(values).any(), Status.NON_FINITE.value, 0)
        for agenda in self.agendas.values():
            status = jnp.where(agenda.valid, status, Status.INVALID_INPUT.value)
        signs, found = self.conditions.first_signs(values, t0), self.conditions.nothing_found()
        times = jnp.full((count, self.events.most), jnp.nan, values.dtype)
        return Watch(signs, found, jnp.zeros(count, np.int32), times), status.astype(np.int32)

    def fires(self, old: State, new: State) -> jax.Array:
        """For each event: whether the piece to `new` has ended on it.

        Timed events that coincide take a piece each, so that each time has its own derivative.
        """
        due = self.timed_and_due(new)
        fires = due & (jnp.cumsum(due, dtype=np.int32) == 1) & self.walker.has_advanced(old, new)
        if self.has_conditions:
            fires |= old.watch.found.fires & self._has_reached_the_root(old, new)
        return fires

    # Finding a crossing

    def is_in_doubt(self, old: State, new: State) -> jax.Array:
        """Whether the piece to `new` may hold a crossing that has not been found yet."""
        end = self._values_at_the_end(old, new)
        t = frozen(self.walker.now(new))
        may_fire = self.conditions.may_fire(old.watch.signs, end, t) | jnp.isnan(end).any()
        return may_fire & ~self._has_reached_the_root(old, new)

    def search(self, old: State, new: State) -> tuple[Found, jax.Array]:
        nothing = self.conditions.nothing_found()
        if not self.has_conditions:
            return nothing, jnp.asarray(ZERO)
        wanted = self.walker.has_advanced(old, new) & self.is_in_doubt(old, new)
        signs, t = frozen((old.watch.signs, self.walker.now(old)))
        h = frozen(self.walker.now(new)) - t
        end = jnp.where(wanted, self._values_at_the_end(old, new), signs.values)
        values_at = frozen(self._within_a_step(old, h))
        found, code = self.conditions.search(values_at, signs, end, t, h)
        return found, jnp.where(jnp.isnan(end).any(), Status.NON_FINITE.value, code)

    def _within_a_step(self, state: State, h: jax.Array) -> Callable[[jax.Array], jax.Array]:
        """The conditions' values as a function of the share of a step of `h` from `state`."""

        def values_at(share: jax.Array) -> jax.Array:
            start = self.walker.now(state)
            y, status = self.walker.step_from(
                self.walker.place(state), start, share * h, state.point
            )
            t = start + share * h
            return jnp.where(status == 0, self.values(t, self.walker.after_step(t, y)), jnp.nan)

        return hoisted(values_at, h)

    def time_found(self, state: State, root_moves: bool) -> jax.Array:
        """The time of the crossing ahead, if there is one."""
        found = frozen(state.watch.found)
        share = found.root.beyond
        if root_moves:

            def moving() -> jax.Array:
                return share_with_derivative(self._within_a_step(state, found.length), found)

            share = with_derivative_of(share, self.way.when(found.fires.any(), moving, share))
        return self.walker.now(state) + share * found.length

    def own_times(self, state: State) -> jax.Array:
        """The time of each event that fires at the crossing ahead, with its own derivative."""
        found = frozen(state.watch.found)
        values_at = self._within_a_step(state, found.length)
        # A condition that does not fire there may have no slope to divide by.
        each = jnp.where(found.fires, jnp.arange(len(found.fires), dtype=np.int32), found.first)
        shares = jax.lax.map(
            lambda k: share_with_derivative(values_at, found._replace(first=k)), each
        )
        times = self.walker.now(state) + shares * found.length
        for k, (t, _) in self.next_times(state).items():
            times = times.at[k].set(t)
        return times

    def _has_reached_the_root(self, old: State, new: State) -> jax.Array:
        is_there = self.walker.has_reached(new, self.time_found(old, root_moves=False))
        return old.watch.found.fires.any() & self.walker.has_advanced(old, new) & is_there

    def with_signs(self, old: State, new: State) -> State:
        """`new`, with the signs at the end of a piece in which nothing fired."""
        if not self.has_conditions:
            return new
        end, t = self._values_at_the_end(old, new), frozen(self.walker.now(new))
        signs = self.conditions.after_a_step(old.watch.signs, end, t)
        moved_on = signs, self.conditions.nothing_found()
        signs, found = select(self.walker.has_advanced(old, new), moved_on, old.watch[:2])
        return new._replace(watch=new.watch._replace(signs=signs, found=found))

    # What the events see

    def next_times(self, state: State) -> dict[int, tuple[jax.Array, jax.Array]]:
        """For each timed event: its next time, and whether it has one."""
        return {k: agenda.after(state.watch.firings[k]) for k, agenda in self.agendas.items()}

    def timed_and_due(self, state: State) -> jax.Array:
        due = jnp.zeros(len(self.events.each), bool)
        for k, (t, exists) in self.next_times(state).items():
            due = due.at[k].set(exists & self.walker.has_reached(state, t))
        return due

    def seen(self, old: State, new: State) -> PyTree:
        """The state that an event sees at `new`. Within a step, that too has had `after_step`."""
        return self.walker.after_step_if(new.steps == old.steps, self.walker.now(new), new.y)

    def _values_at_the_end(self, old: State, new: State) -> jax.Array:
        return frozen(self.values(self.walker.now(new), self.seen(old, new)))

    def values(self, t: jax.Array, y: PyTree) -> jax.Array:
        """Each event's condition. That of a timed event is always 1."""
        each = (
            1 if x.condition is None else x.condition(t, y, self.walker.args)
            for x in self.events.each
        )
        return jnp.stack([jnp.asarray(value).astype(t.dtype) for value in each])
