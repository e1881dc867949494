"""Any controller, with a condition that ends the solve.

The loop only watches the condition at the end of each step, and remembers the last step. The
crossing in that step is found once, after the loop.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.control import decided
from ..._jax.derivatives import frozen, frozen_unless, hoisted
from ..._jax.trees import is_inexact, nan_like, select
from ..._jax.types import Numeric, PyTree, StateFunction
from ..._status import STOPPED, Status
from ..adjoints.passes import DerivativePass, ValuePass
from ..loop.controller import Controller, End, Walker
from ..loop.state import ZERO, DerivativeCalls, Point, Saved, State, StepCall
from .crossing import crossing
from .departure import first_side


class Watch(NamedTuple):
    """What is remembered of the last step. The places are those of the inner controller."""

    status: Numeric  # 0 while the solve goes on.
    steps: Numeric  # The count with this step, even if it is a part of one.
    start: PyTree
    end: PyTree
    values: tuple[jax.Array, jax.Array]  # Of the condition, at those two places.
    point: Point | None  # At its start. A boolean condition needs none.
    # If the condition starts at 0, its first value is that after a step of this length instead.
    lead: jax.Array


class Stopping(Controller):
    """Wraps a controller, and ends the solve where `condition` says."""

    def __init__(self, inner: Walker, condition: StateFunction) -> None:
        super().__init__(inner.plan)
        self.inner, self.condition = inner, condition
        self.setup, self.has_moved = inner.setup, inner.has_moved

    def start(self) -> State:
        state = self.inner.start()
        place = self.inner.place(state)
        value, lead, point = self._value(place, state.y), jnp.zeros_like(self.plan.times.t0), None
        if is_inexact(value):
            (value, lead), point = self._first_value(frozen(state), value), state.point
        undefined = (state.status == 0) & jnp.isnan(value)
        state = state._replace(status=jnp.where(undefined, Status.NON_FINITE.value, state.status))
        return state._replace(watch=Watch(ZERO, ZERO, place, place, (value, value), point, lead))

    def _first_value(self, state: State, value: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The condition's `value` at the start, or if that is 0 just after it, and how long after.

        The first step may be long enough for it to leave its root and come back.
        """
        place = self.inner.place(state)
        length = frozen(self.inner.next_length(state))
        value_at = hoisted(lambda x: self._value_after(place, state.point, x * length), length)
        wanted = (value == 0) & (state.status == 0) & (length != 0)
        share, first = first_side(frozen(value_at), wanted, jnp.zeros_like(length))
        return jnp.where(wanted, first, value), share * length

    def remaining(self, state: State, j: jax.Array) -> jax.Array:
        return jnp.where(state.status == 0, self.inner.remaining(state, j), 0)

    def step(self, state: State, j: jax.Array) -> State:
        return self._watching(self.inner.step, state, j)

    def derivative_calls(self) -> DerivativeCalls | None:
        calls = self.inner.derivative_calls()
        if calls is None or calls.tangent_step is None:
            return calls
        return calls._replace(
            kept_step=functools.partial(self._watching, calls.kept_step),
            tangent_step=functools.partial(self._watching, calls.tangent_step),
        )

    def save(self, state: State, j: jax.Array, way: ValuePass) -> Saved:
        saved = self.inner.save(state, j, way)
        if not self.plan.layout.stops.short_end:
            return saved
        # The last step is taken on the way to the end.
        taken = (j == self.saves) & saved.good & (saved.state.steps > state.steps)
        watch = self._watched(state, saved.state, self.inner.last_place(state))
        return saved._replace(state=saved.state._replace(watch=select(taken, watch, state.watch)))

    def fraction(self, state: State) -> jax.Array:
        return self.inner.fraction(state)

    def _watching(self, step: StepCall, state: State, j: jax.Array) -> State:
        new = step(state, j)
        watch = self._watched(state, new, self.inner.place(new))
        advanced = self.inner.has_advanced(state, new)
        new = new._replace(watch=select(advanced, watch, state.watch))
        return self.inner.halted(new, advanced & (watch.status != 0))

    def _watched(self, old: State, new: State, end: PyTree) -> Watch:
        """The watch after the step from `old` to `new`, which ends at the place `end`."""
        before, y = old.watch.values[1], new.y
        if self.plan.jumps is not None and is_inexact(before):
            y = self._with_after_step(old, new, end)
        value = decided(self._value(end, y))
        if is_inexact(value):
            status = jnp.where((before != 0) & (jnp.sign(before) * value <= 0), STOPPED, 0)
            status, point = jnp.where(jnp.isnan(value), Status.NON_FINITE.value, status), old.point
        else:
            status, point = jnp.where(value & (new.steps > old.steps), STOPPED, 0), None
        status = status.astype(np.int32)
        lead = jnp.where(old.watch.steps == 0, old.watch.lead, 0)
        return Watch(status, old.steps + 1, old.watch.end, end, (before, value), point, lead)

    def _with_after_step(self, old: State, new: State, end: PyTree) -> PyTree:
        """The state after a piece of a step, with `after_step` applied as at a crossing."""
        t, y = frozen((self.inner.time(end), new.y))
        is_piece = (new.steps == old.steps) & (t != self.inner.time(old.watch.end))
        return self.after_step_if(is_piece, t, y)

    def _value(self, place: PyTree, y: PyTree) -> jax.Array:
        condition, *inputs = frozen((self.condition, self.inner.time(place), y, self.args))
        return self._typed(condition(*inputs))

    def _typed(self, value: jax.Array) -> jax.Array:
        return value if value.dtype == bool else value.astype(self.plan.times.t0.dtype)

    def end(self, state: State, saved: PyTree) -> End:
        usual, watch = self.inner.end(state, saved), state.watch
        halted = (state.status <= 0) & (watch.status != 0)
        crossed = halted & (watch.status == STOPPED)
        t, y, status = self.inner.time(watch.end), state.y, jnp.int32(0)
        if watch.point is not None:
            way = (DerivativePass if self.plan.transformed else ValuePass)(branch=True)
            t, y, status = way.when(crossed, lambda: self._crossing(watch, crossed), (t, y, status))
        status = jnp.where(crossed, status, jnp.where(halted, watch.status, state.status))
        stopped = crossed & (status == 0)
        t = jnp.where(stopped, t, jnp.where(halted, self.inner.time(watch.start), usual.t))
        steps = jnp.where(halted, watch.steps - (~stopped).astype(np.int32), state.steps)
        state = state._replace(y=y, steps=steps, status=status)
        saved = self._until(saved, t, state, halted, stopped) if self.saves else None
        return End(state, t, usual.rejected, stopped, saved)

    def _crossing(self, watch: Watch, crossed: jax.Array) -> tuple[jax.Array, PyTree, jax.Array]:
        """The time, state and status where the condition crosses 0.

        They come from a shorter step from the last one's start, so they have the method's order.
        """
        start, point = self.inner.time(watch.start), watch.point
        assert point
        length = self.inner.time(watch.end) - start - watch.lead

        def value(share: jax.Array) -> jax.Array:
            return self._value_after(watch.start, point, watch.lead + share * length)

        slack = float(jnp.finfo(start.dtype).eps) * abs(start / length)
        share = crossing(value, select(crossed, watch.values, (1.0, 0.0)), slack)
        return self._reached(watch.start, point, watch.lead + share * length)

    def _reached(
        self, place: PyTree, point: Point, h: jax.Array
    ) -> tuple[jax.Array, PyTree, jax.Array]:
        """The time, state and status after a step of `h` that leaves the trajectory."""
        start = self.inner.time(place)
        y, status = self.inner.step_from(place, start, h, point)
        y, status = self.inner.with_sign_kept(self.after_step(start + h, y), status)
        return start + h, y, self.next_status(ZERO, status, (h, y))

    def _value_after(self, place: PyTree, point: Point, h: jax.Array) -> jax.Array:
        t, y, status = self._reached(place, point, h)
        return jnp.where(status == 0, self._typed(self.condition(t, y, self.args)), jnp.nan)

    def _until(
        self, saved: PyTree, t: jax.Array, state: State, halted: jax.Array, stopped: jax.Array
    ) -> PyTree:
        """The saves up to time t. One that is at t holds the final state."""
        times = self.plan.times
        if times.save_times is None:
            ahead = jnp.arange(self.saves, dtype=np.int32) - state.steps
        else:
            ahead = frozen((times.save_times - t) * jnp.sign(times.t1 - times.t0))
            slack = 4 * float(jnp.finfo(t.dtype).eps) * jnp.maximum(abs(t), abs(times.t0))
            ahead = jnp.where(abs(ahead) <= slack, 0, ahead)
        lost, last = halted & (ahead > 0), stopped & (ahead == 0)

        def column(rows: jax.Array, final: jax.Array) -> jax.Array:
            shape = (-1,) + (1,) * (rows.ndim - 1)
            rows = jnp.where(last.reshape(shape), final[None], rows)
            return jnp.where(lost.reshape(shape), nan_like(rows), rows)

        final = self.row_if(last.any(), t, frozen_unless(stopped, state.y))
        return jax.tree.map(column, saved, final)
