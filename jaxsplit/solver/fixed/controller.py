"""Stepping along a fixed grid."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.derivatives import differentiated_where_finite, with_derivative_of
from ..._jax.streams import renewed, seeded
from ..._jax.transforms import vary_like
from ..._jax.trees import select, take
from ..._jax.types import Numeric, PyTree
from ..._status import STOPPED, Flowed, worst
from ..adjoints.passes import ValuePass
from ..loop.controller import End, Walker, with_code
from ..loop.state import ZERO, Point, Saved, State
from ..plan import Plan
from ..schemes.scheme import Scheme, Step
from ..times.grid import Grid, Stop
from .bursts import burst


class Fixed(Walker):
    """The controller of equal steps. `State.control` is the step index.

    Failed lanes keep counting, so a batch shares one index. Where steps are joined, the state is
    always short of a grid point by the last part of a step, and each stop adds that part on the
    side. So the trajectory is the same whatever is saved.
    """

    def __init__(self, plan: Plan, grid: Grid, setup: PyTree) -> None:
        super().__init__(plan)
        self.grid, self.joined = grid, plan.joined_steps(plan.y0)
        # The end checks whether the last joined step can be closed. And a shielded lane repeats
        # the step that failed, so that the user's code meets no new NaN.
        self.keeps_last_good = bool(self.joined) or plan.options.shields_failed_lanes
        self.setup = self.prepared = self.prepare(grid.h) if setup is None else setup

    def prepare(self, h: jax.Array) -> PyTree:
        """What the scheme computes ahead for steps of `h`, with the solve's key for any noise."""
        return seeded(self.scheme.prepare(h, self.plan.y0, self.args), self.plan.key)

    def start(self) -> State:
        return self._started(self.first_state(ZERO))

    def _started(self, state: State) -> State:
        return state._replace(memory=self._fresh_memory(state.control, state.y))

    def _fresh_memory(self, place: PyTree, y: PyTree) -> PyTree:
        """The scheme's memory for the step from `y` at `place`, as if none came before."""
        if not self.has_history:
            return self.first_memory

        def start() -> PyTree:
            h = self._length_from(place)
            t = self.step_start(self.time(place), h)
            return jax.tree.map(jnp.asarray, self.scheme_at(place).start(t, h, y, self.args))

        memory = differentiated_where_finite(start) if self.plan.transformed else start()
        return vary_like(memory, y)

    def _length_from(self, place: PyTree) -> jax.Array:
        """The length of the trajectory's next step, which is 0 at the end of the span."""
        return jnp.where(place < self.grid.end.index, self.grid.h, self.grid.end.rest)

    def remaining(self, state: State, j: jax.Array) -> jax.Array:
        return self._stop(j).index - state.control

    def step(self, state: State, j: jax.Array) -> State:
        index = state.steps if self.plan.options.shields_failed_lanes else state.control
        y, status, memory = self._grid_step(index, state.point)
        status = self.next_status(state.status, status, y)
        y, memory = self._kept(status, Point(y, memory), state.point)
        steps = state.steps + (status == 0).astype(np.int32)
        control = state.control + 1
        return state._replace(y=y, memory=memory, steps=steps, status=status, control=control)

    def _kept(self, status: jax.Array, new: Point, old: Point) -> Point:
        """The point to go on from, after a step with this `status`."""
        if not self.keeps_last_good:
            return new
        # A step may fail only when it is differentiated, and must not then count as no step.
        return with_derivative_of(select(status == 0, new, old), new)

    def burst(self, width: int, state: State, j: jax.Array) -> State:
        wanted = jnp.clip(self.remaining(state, j), 0, width)
        return burst(self._grid_step, width, wanted, state, self.keeps_last_good)

    def _grid_step(self, index: jax.Array, point: Point) -> Step:
        t, h, prepared = self._time(index), self.grid.h, self._with_draws(self.prepared, index)
        if self.joined:
            inputs = self.step_start(t, h), h, point.y, self.args, prepared, point.memory
            return self.joined.open_step(*inputs, owed=index > 0)
        y, status, memory = self.take_step(self.scheme, t, h, point, prepared, is_equal=True)
        if self.plan.after_step is not None:
            y = self.after_step(self._time(index + 1), y)
            memory = self._fresh_memory(index + 1, y) if self.has_history else memory
        return Step(*self.with_sign_kept(y, status), memory)

    def save(self, state: State, j: jax.Array, way: ValuePass) -> Saved:
        grid, stops, stop = self.grid, self.plan.layout.stops, self._stop(j)
        y, status = self._on_grid(state, way)
        closes_badly = self.next_status(ZERO, status, y) != 0
        unclosed = bool(self.joined) & (state.steps > 0) & closes_badly
        is_end, ok = j == self.saves, (state.status == 0) & ~unclosed

        # A stop on the grid needs no side step, unless a derivative can move it off the grid.
        if way.times_move or stops.short_end or stops.off_grid:
            needed = ok & (stop.rest != 0)
            if way.times_move:
                needed |= ok & ((grid.total == 0) | (~is_end & (grid.save_times is not None)))
            (place, rest), point = self._toward(state, stop), Point(y, state.memory)
            side_step = functools.partial(self.step_from, place, self.time(place), rest, point)
            y, side = way.when(needed, side_step, (y, ZERO))
            status = worst(status, side)
        if stops.short_end and self.plan.after_step is not None:
            y = way.when(ok & stop.is_last_step, lambda: self.after_step(grid.t1, y), y)

        if grid.save_times is None:
            t, exists = self._time(j), is_end | (j <= grid.total)
        else:
            t, exists = take(grid.save_times, j), True
        saved = self.arrive(state, j, t, y, status, exists)
        steps = jnp.where(is_end & (saved.state.status == 0), grid.total, state.steps)
        steps -= (is_end & unclosed).astype(np.int32)
        return saved._replace(state=saved.state._replace(steps=steps))

    def fraction(self, state: State) -> jax.Array:
        return state.steps.astype(np.float32) / jnp.maximum(self.grid.total, 1).astype(np.float32)

    def end(self, state: State, saved: PyTree) -> End:
        unstarted = (state.steps == 0) & (state.status != 0)
        t = jnp.where(unstarted, self.grid.t0, self._time(state.steps))
        return End(state, t, ZERO, np.False_, saved)

    def place(self, state: State) -> PyTree:
        return state.control

    def last_place(self, state: State) -> PyTree:
        return self.grid.total

    def time(self, place: PyTree) -> jax.Array:
        return self._time(place)

    def next_length(self, state: State) -> jax.Array:
        return self._length_from(self.place(state))

    def scheme_at(self, place: PyTree) -> Scheme:
        """The scheme for a step from `place`."""
        return self.scheme

    def step_from(self, place: PyTree, t: jax.Array, h: jax.Array, point: Point) -> Flowed:
        prepared = self._with_draws(self.prepare(h), place)
        return with_code(*self.take_step(self.scheme_at(place), t, h, point, prepared)[:2])

    def halted(self, state: State, condition: Numeric) -> State:
        return state._replace(status=jnp.where(condition, STOPPED, state.status))

    # The way back, for a reversible gradient

    def link(self, kind: int, state: State, k: jax.Array) -> PyTree:
        """`state.y` after link k of the step from the state's place. See `Chain`."""
        scheme, h, prepared = self._piece(state.control)
        t, chain = self.step_start(self.time(state.control), h), scheme.chain(bool(self.joined))
        return chain.link(kind, k, t, h, state.y, self.args, prepared, state.steps > 0)

    def earlier(self, state: State, j: jax.Array) -> State:
        """`state`, with the place and the count that it had one step before."""
        return state._replace(control=state.control - 1, steps=state.control - 1)

    def taken_since(self, state: State, j: jax.Array) -> jax.Array:
        """How many steps are sure to have come after stop j. Stop -1 is the start."""
        return state.control - self._stop_or_start(j).index

    def _piece(self, place: PyTree) -> tuple[Scheme, jax.Array, PyTree]:
        """The scheme for the step from `place`, its length, and what was prepared for it."""
        return self.scheme, self.grid.h, self.prepared

    def _stop_or_start(self, j: jax.Array) -> Stop:
        stop = self._stop(jnp.maximum(j, 0))
        return select(j < 0, jax.tree.map(jnp.zeros_like, stop), stop)

    def _toward(self, state: State, stop: Stop) -> tuple[PyTree, jax.Array]:
        """The place and the length of the side step to `stop`."""
        return stop.index, stop.rest

    def _with_draws(self, prepared: PyTree, place: PyTree) -> PyTree:
        """`prepared` with the random keys of the step from `place`, which a side step shares."""
        return renewed(prepared, place)

    def _time(self, index: jax.Array) -> jax.Array:
        grid = self.grid
        return jnp.where(
            index >= grid.total, grid.t1, grid.t0 + index.astype(grid.h.dtype) * grid.h
        )

    def _stop(self, j: jax.Array) -> Stop:
        grid = self.grid
        if not self.saves:
            return grid.end
        if grid.saves is not None:
            return select(j < self.saves, take(grid.saves, j), grid.end)
        return select(j < grid.total, Stop(j, 0.0, False), grid.end)

    def _on_grid(self, state: State, way: ValuePass) -> Flowed:
        """The state at the last grid point, with the part that a joined step left out."""
        if not (joined := self.joined):
            return state.y, None
        h = self.grid.h
        t = self.step_start(self._time(state.steps - 1), h)

        def close() -> Flowed:
            inputs = t, h, state.y, self.args, self.prepared, state.memory
            return with_code(*joined.close_step(*inputs))

        return way.when(state.steps > 0, close, (state.y, ZERO))
