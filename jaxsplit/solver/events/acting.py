"""A controller with events, which change the state or stop the solve.

A step ends on the next time at which an event is known to fire, and the event acts there. If a
condition turns out to cross 0 within a step, that step is taken back, and the root becomes such a
time. So a step that counts is never the one that decides where it ends, and a derivative, which
takes it a second time, cannot decide otherwise by rounding.
"""

import copy
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.control import repeat, when
from ..._jax.derivatives import frozen, frozen_unless, with_derivative_of
from ..._jax.transforms import vary_like
from ..._jax.trees import cast, select
from ..._jax.types import Numeric, PyTree
from ..._status import STOPPED, Status
from ..adjoints.passes import DerivativePass, ValuePass
from ..loop.controller import Controller, End, LimitedWalker
from ..loop.state import ZERO, DerivativeCalls, Saved, State, StepCall
from .event import Events
from .lookout import Lookout, Watch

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
        self.conditions, self.has_conditions = self.lookout.conditions, self.lookout.has_conditions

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
        return usual._replace(state=state, stopped=code == STOPPED, event_times=times)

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
        watch = state.watch._replace(found=self.conditions.nothing_found())
        none, t = watch.found.fires, self.inner.now(state)
        new, code = self._acted(state._replace(watch=watch), t, none, watch.signs.values)
        return self.inner.ended(new, code)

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
            kept, of_actions = self._fired(old, new, ~drops)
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
        return self.way.when(fires, lambda: self._fired(old, new, fires)[0], new)

    def _stopped_if_told(self, old: State, new: State) -> State:
        if (condition := self.events.stop_after) is None:
            return new
        is_told = frozen(condition)(*frozen((self.inner.now(new), new.y, self.args)))
        goes_on = (new.steps > old.steps) & (self.inner.end_code(new) == 0)
        return self.inner.halted(new, goes_on & is_told)

    # Firing

    def _fired(self, old: State, new: State, wanted: jax.Array) -> tuple[State, jax.Array]:
        """The state after the piece to `new` and any events at its end, and a status."""
        fires, t = self.lookout.fires(old, new) & wanted, self.inner.now(new)
        for due, exists in self.lookout.next_times(
            new
        ).values():  # It is theirs exactly, not to rounding.
            t = with_derivative_of(jnp.where(exists & self.inner.has_reached(new, due), due, t), t)
        state = new._replace(y=self.lookout.seen(old, new))
        acted, code = self._acted(state, t, fires, frozen(self.lookout.values(t, state.y)))
        return select(
            fires.any(), acted, self.lookout.with_signs(old, new)
        ), code * fires.any().astype(np.int32)

    def _acted(
        self, state: State, t: jax.Array, fires: jax.Array, before: jax.Array
    ) -> tuple[State, jax.Array]:
        """The state after the actions of the events that fire at `t`, and a status.

        `before` holds the conditions' values until now. Events act in the order of their list. One
        that an action takes across its root fires too, and none fires twice.
        """
        watch = state.watch
        # A condition at its root has no side to leap from.
        sides = jnp.where(watch.signs.at_root | watch.found.fires, 0, before)

        def in_turn(carry: tuple[PyTree, jax.Array]) -> tuple[PyTree, jax.Array]:
            y, fired = carry
            for k, event in enumerate(self.events.each):
                values = frozen(self.lookout.values(t, y))
                leapt = self.conditions.crossed(sides, values) & (values != before)
                now = (fires | leapt)[k] & ~fired[k] & ~(fired & self._stoppers).any()
                if event.action is not None:
                    action, at, start, args = frozen_unless(now, (event.action, t, y, self.args))
                    y = select(now, cast(action(at, start, args), y), y)
                fired = fired.at[k].set(fired[k] | now)
            return y, fired

        first = vary_like((state.y, jnp.zeros_like(fires)), (state, fires))
        y, fired = repeat(in_turn, len(self.events.each) if self.has_conditions else 1, first)
        y, status = self.with_sign_kept(y, None)
        after = frozen(self.lookout.values(t, y))
        found = watch.found._replace(fires=watch.found.fires & fired)
        is_next = jnp.arange(self.events.most, dtype=np.int32)[None] == watch.firings[:, None]
        new_watch = Watch(
            self.conditions.after_actions(watch.signs, found, frozen(t), before, after),
            self.conditions.nothing_found(),
            watch.firings + fired.astype(np.int32),
            jnp.where(fired[:, None] & is_next, t, watch.times),
        )
        code = self.next_status(ZERO, status, (y, jnp.where(jnp.isnan(after), after, 0)))
        code = jnp.where(
            (new_watch.firings > self.events.most).any(), Status.MAX_EVENTS.value, code
        )
        code = jnp.where((code == 0) & (fired & self._stoppers).any(), STOPPED, code)
        return self.inner.restarted(state._replace(y=y, watch=new_watch)), code.astype(np.int32)

    @functools.cached_property
    def _stoppers(self) -> np.ndarray:
        return np.array([event.action is None for event in self.events.each])
