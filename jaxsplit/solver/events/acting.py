"""A controller with events, which change the state or stop the solve.

A step ends on the next time at which an event is known to fire, and the event acts there. If a
condition turns out to cross 0 within a step, that step is taken back, and the root becomes such a
time. So a step that counts is never the one that decides where it ends, and a derivative, which
takes it a second time, cannot decide otherwise by rounding.
"""

import copy
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.control import when
from ..._jax.derivatives import frozen, with_derivative_of
from ..._jax.trees import select
from ..._jax.types import Numeric, PyTree
from ..._status import STOPPED
from ..adjoints.passes import DerivativePass, ValuePass
from ..loop.controller import Controller, End, LimitedWalker
from ..loop.state import DerivativeCalls, Saved, State, StepCall
from .event import Events
from .firing import Firing
from .lookout import Lookout

StepOf = Callable[[LimitedWalker], StepCall]  # One of a walker's ways to take a step.


class Acting(Controller):
    """Wraps a walker, and fires the events."""

    def __init__(self, inner: LimitedWalker, events: Events) -> None:
        super().__init__(inner.plan)
        t0, t1 = self.plan.times.t0, self.plan.times.t1
        self.inner, self.events, self.goal = inner, events, t1
        self.setup, self.has_moved = inner.setup, inner.has_moved
        self.direction = jnp.where(t1 < t0, -1, 1).astype(t0.dtype)
        self.way = (DerivativePass if self.plan.transformed else ValuePass)(branch=True)
        self.lookout = Lookout(inner, events, self.way)
        self.firing, self.has_conditions = Firing(self.lookout), self.lookout.has_conditions

    def start(self) -> State:
        state = self.inner.start()
        if not self.events.each:
            return state
        watch, status = self.lookout.first_watch(state.y)
        return state._replace(
            status=jnp.where(state.status != 0, state.status, status), watch=watch
        )

    def remaining(self, state: State, j: jax.Array) -> jax.Array:
        return jnp.maximum(self.inner.remaining(state, j), self.is_due(state).astype(np.int32))

    def step(self, state: State, j: jax.Array) -> State:
        return self._judged(state, self._piece(lambda x: x.step, state, j, root_moves=False))

    def derivative_calls(self) -> DerivativeCalls:
        def of(name: str) -> StepOf:
            return lambda walker: getattr(walker.derivative_calls(), name)

        def kept_step(state: State, j: jax.Array) -> State:
            return self._kept(state, self._piece(of("kept_step"), state, j, root_moves=True))

        def tangent_step(state: State, j: jax.Array) -> State:
            """The tangent only steers the steps, and can do without the shift of a root."""
            return self._judged(state, self._piece(of("tangent_step"), state, j, root_moves=False))

        calls = self.inner.derivative_calls()
        assert calls
        return DerivativeCalls(kept_step, calls.tangent_start, calls.tangent_step and tangent_step)

    def save(self, state: State, j: jax.Array, way: ValuePass) -> Saved:
        return self.inner.save(state, j, way)

    def fraction(self, state: State) -> jax.Array:
        return self.inner.fraction(state)

    def end(self, state: State, saved: PyTree) -> End:
        usual, code = self.inner.end(state, saved), self.inner.end_code(state)
        state = state._replace(status=jnp.where(code == STOPPED, 0, code))
        times = state.watch.times[: self.events.given] if self.events.given else None
        t, stoppers = usual.t, self.events.stoppers
        if stoppers.any():  # An event that coincides with the stop may move otherwise.
            stops = stoppers & (state.watch.firings > 0)
            of_the_stop = jnp.where(stops, state.watch.times[:, 0], 0).sum()
            t = with_derivative_of(t, jnp.where(stops.any(), of_the_stop, t))
        return usual._replace(state=state, t=t, stopped=code == STOPPED, event_times=times)

    def end_code(self, state: State) -> jax.Array:
        return self.inner.end_code(state)

    def until(self, goal: jax.Array) -> "Acting":
        """This controller, none of whose steps goes beyond the time `goal`."""
        limited = copy.copy(self)
        limited.goal = goal
        return limited

    def is_due(self, state: State) -> jax.Array:
        """Whether an event has yet to fire at the state's own time, as one at the start does."""
        return self.lookout.timed_and_due(state).any() & (self.inner.end_code(state) == 0)

    def restarted(self, state: State) -> State:
        """`state` after a change from outside. An event fires if that took it across its root."""
        if not self.has_conditions:
            return self.inner.restarted(state)
        return self.inner.ended(*self.firing.after_a_change(state))

    # The stages of a step

    def _piece(self, step_of: StepOf, state: State, j: jax.Array, root_moves: bool) -> State:
        """The walker's step, which ends no later than the next known event."""
        limit, ahead = self.goal, list(self.lookout.next_times(state).values())[::-1]
        has_root: Numeric = np.False_
        if self.has_conditions:
            has_root = state.watch.found.fires.any()
            ahead.append((self.lookout.time_found(state, root_moves), has_root))
        for t, exists in ahead:
            limit = jnp.where(exists & (self.direction * (t - limit) <= 0), t, limit)
        return step_of(self.inner.until(limit, has_root))(state, j)

    def _judged(self, old: State, new: State) -> State:
        """The state after the piece to `new`. That is taken back if a condition crossed 0 in it."""
        if not self.events.each:
            return self._stopped_if_told(old, new)
        advanced = self.inner.has_advanced(old, new)
        needs_care = self.lookout.fires(old, new).any()
        if self.has_conditions:
            needs_care |= advanced & self.lookout.is_in_doubt(old, new)

        def with_care() -> State:
            found, code = self.lookout.search(old, new)
            drops = found.fires.any() | (code != 0)
            kept, of_actions = self.firing.after_a_piece(old, new, ~drops, roots_move=False)
            back = self.inner.taken_back(old, new)
            back = back._replace(watch=back.watch._replace(found=found))
            code = jnp.where(drops, code, of_actions)
            return self.inner.ended(select(drops | (code > 0), back, kept), code)

        quiet = self.lookout.with_signs(old, new)
        return self._stopped_if_told(old, when(needs_care, with_care, quiet, branch=True))

    def _kept(self, old: State, new: State) -> State:
        """The state after a piece that is known to have been kept."""
        if not self.events.each:
            return new
        fires = self.lookout.fires(old, new).any()

        def fired() -> State:
            return self.firing.after_a_piece(old, new, fires, roots_move=True)[0]

        return self.way.when(fires, fired, new)

    def _stopped_if_told(self, old: State, new: State) -> State:
        if (condition := self.events.stop_after) is None:
            return new
        is_told = frozen(condition)(*frozen((self.inner.now(new), new.y, self.args)))
        goes_on = (new.steps > old.steps) & (self.inner.end_code(new) == 0)
        return self.inner.halted(new, goes_on & is_told)
