"""Run the actions of the events that fire at one time, and note that they have.

Events that coincide may still move apart with a parameter. So in a derivative each has a *lag*
behind the end of the piece. Its value is 0, but a step of that length has a derivative.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.control import repeat
from ..._jax.derivatives import frozen, frozen_unless, with_derivative_of
from ..._jax.transforms import vary_like
from ..._jax.trees import cast, select
from ..._jax.types import PyTree, StateFunction
from ..._status import STOPPED, Status
from ..loop.state import ZERO, State
from .lookout import Lookout, Watch


class _Turn(NamedTuple):
    """What holds between two actions."""

    y: PyTree
    lag: jax.Array  # That of `y`.
    fired: jax.Array  # For each event.
    times: jax.Array  # Of those that have fired.


class Firing:
    """Fires the events that a `Lookout` has found. Each method gives a state and a status."""

    def __init__(self, lookout: Lookout) -> None:
        self.lookout, self.walker, self.events = lookout, lookout.walker, lookout.events
        self.conditions = lookout.conditions

    def after_a_piece(
        self, old: State, new: State, wanted: jax.Array, roots_move: bool
    ) -> tuple[State, jax.Array]:
        """The state after the piece to `new` and any events at its end."""
        lookout, t = self.lookout, self.walker.now(new)
        fires = lookout.fires(old, new) & wanted
        # A timed event fires at its very time, and not within rounding of it.
        for due, exists in lookout.next_times(new).values():
            t = with_derivative_of(jnp.where(exists & self.walker.has_reached(new, due), due, t), t)
        may_part = roots_move and lookout.has_conditions and len(self.events.each) > 1
        lags = self._lags(old, fires, t) if may_part else None
        state = new._replace(y=lookout.seen(old, new))
        acted, code = self._acted(state, t, fires, frozen(lookout.values(t, state.y)), lags)
        quiet = lookout.with_signs(old, new), ZERO
        return select(fires.any(), (acted, code), quiet)

    def after_a_change(self, state: State) -> tuple[State, jax.Array]:
        """`state` after a change from outside. An event fires if that took it across its root."""
        watch = state.watch._replace(found=self.conditions.nothing_found())
        none, t = watch.found.fires, self.walker.now(state)
        return self._acted(state._replace(watch=watch), t, none, watch.signs.values, None)

    def _lags(self, old: State, fires: jax.Array, t: jax.Array) -> jax.Array:
        zeros = jnp.zeros(len(fires), t.dtype)

        def of_each() -> jax.Array:
            return jnp.where(fires, self.lookout.own_times(old) - t, 0)

        return with_derivative_of(zeros, self.lookout.way.when(fires.sum() > 1, of_each, zeros))

    def _acted(
        self,
        state: State,
        t: jax.Array,
        fires: jax.Array,
        before: jax.Array,
        lags: jax.Array | None,
    ) -> tuple[State, jax.Array]:
        """The state after the events that fire at `t`. The conditions were `before` until now."""
        watch, (y, _, fired, times) = state.watch, self._in_turn(state, t, fires, before, lags)
        y, status = self.walker.with_sign_kept(y, None)
        after = frozen(self.lookout.values(t, y))
        found = watch.found._replace(fires=watch.found.fires & fired)
        is_next = jnp.arange(self.events.most, dtype=np.int32)[None] == watch.firings[:, None]
        watch = Watch(
            self.conditions.after_actions(watch.signs, found, frozen(t), before, after),
            self.conditions.nothing_found(),
            watch.firings + fired.astype(np.int32),
            jnp.where(fired[:, None] & is_next, times[:, None], watch.times),
        )
        code = self.walker.next_status(ZERO, status, (y, jnp.where(jnp.isnan(after), after, 0)))
        code = jnp.where((watch.firings > self.events.most).any(), Status.MAX_EVENTS.value, code)
        code = jnp.where((code == 0) & (fired & self.events.stoppers).any(), STOPPED, code)
        return self.walker.restarted(state._replace(y=y, watch=watch)), code.astype(np.int32)

    def _in_turn(
        self,
        state: State,
        t: jax.Array,
        fires: jax.Array,
        before: jax.Array,
        lags: jax.Array | None,
    ) -> _Turn:
        """Events act in the order of their list, until one stops the solve.

        One that an action takes across its root fires too, and none fires twice.
        """
        # A condition at its root has no side to leap from.
        sides = jnp.where(state.watch.signs.at_root | state.watch.found.fires, 0, before)

        def turn(last: _Turn) -> _Turn:
            y, lag, fired, times = last
            values = frozen(self.lookout.values(t, y))
            leapt = self.conditions.crossed(sides, values) & (values != before)
            goes_on = ~(fired & self.events.stoppers).any()
            waits = (fires | leapt) & ~fired & goes_on
            acts = waits & (jnp.cumsum(waits, dtype=np.int32) == 1)
            if lags is not None:
                # With none left to act, the state returns to the end of the piece.
                stays = (acts & ~fires).any() | ~goes_on
                lag = jnp.where(stays, lag, jnp.where(acts, lags, 0).sum())
                y = self._moved(state._replace(y=y), t + last.lag, lag - last.lag, fires.sum() > 1)
            y = self._action(acts, t + lag, y)
            return _Turn(y, lag, fired | acts, jnp.where(acts, t + lag, times))

        turns = len(fires) + (lags is not None) if self.lookout.has_conditions else 1
        first = _Turn(state.y, jnp.zeros_like(t), jnp.zeros_like(fires), jnp.zeros_like(before))
        return repeat(turn, turns, vary_like(first, (state, fires)))

    def _action(self, acts: jax.Array, t: jax.Array, y: PyTree) -> PyTree:
        """`y` after the action of the event that `acts`, if any does."""
        for k, event in enumerate(self.events.each):
            if event.action is not None:
                call = frozen_unless(acts[k], (event.action, t, y, self.walker.args))
                y = self.walker.only_where(acts[k], functools.partial(_acted_on, *call), y)
        return y

    def _moved(self, state: State, t: jax.Array, h: jax.Array, wanted: jax.Array) -> PyTree:
        """The state's `y`, with the derivative of a step of `h`, whose value is 0."""

        def step() -> PyTree:
            point = self.walker.restarted(state).point
            return self.walker.step_from(self.walker.place(state), t, h, point)[0]

        return with_derivative_of(state.y, self.lookout.way.when(wanted, step, state.y))


def _acted_on(action: StateFunction, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
    return cast(action(t, y, args), y)
