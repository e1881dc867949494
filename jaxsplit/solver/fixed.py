"""Stepping along a fixed grid."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._tracing import any_lane
from .._trees import PyTree, all_finite, select, take
from ..operators.base import NO_FAULT, worst
from .course import ZERO, Course, State, verdict, when
from .grid import Grid, Stop
from .plan import Plan
from .stepper import Stepper


class Fixed(Course):
    """`control` is the step index. Failed lanes keep counting, so a batch shares one index.

    Where steps join, the state is always one flow short of a grid point, and each stop adds that
    flow on the side. So the trajectory is the same whatever is saved.
    """

    def __init__(self, plan: Plan, stepper: Stepper, grid: Grid) -> None:
        super().__init__(plan, stepper)
        self.grid = grid
        self.prepared = stepper.prepare(grid.h, plan.args)
        self.joins = stepper.can_join and plan.after_step is None

    def start(self) -> State:
        return self.first_state(ZERO)

    def pending(self, state: State, j: jax.Array) -> jax.Array:
        return (state.control < self._stop(j).index) & any_lane(state.status == 0)

    def advance(self, state: State) -> State:
        index, h = state.control, self.grid.h
        inputs = self.step_start(self._time(index), h), h, state.y, self.args, self.prepared
        if self.joins:
            y, fault = self.stepper.open_step(*inputs, owed=index > 0)
        else:
            y, fault = self.stepper.step(*inputs)
            y = self.after_step(self._time(index + 1), y)
        status = verdict(state.status, fault, y)
        if self.joins:  # The end checks whether the last good step can be closed.
            y = select(status == 0, y, state.y)
        steps = state.steps + (status == 0).astype(np.int32)
        return State(y, steps, state.reached, status, index + 1)

    def observe(self, state: State, j: jax.Array, differentiated: bool) -> tuple[State, Any]:
        grid, options, stop = self.grid, self.plan.options, self._stop(j)
        is_end, ok = j == self.saves, state.status == 0
        y, fault = self._on_grid(state)
        lost = self.joins & is_end & (state.steps > 0) & ~all_finite(y)

        # A stop on the grid needs no side step, unless a derivative can move it off the grid.
        movable = differentiated and (grid.times is not None or options.traced_span)
        if movable or options.short_end or grid.times is not None:
            needed = ok & (stop.rest != 0)
            if movable:
                needed |= ok & ((grid.total == 0) | (~is_end & (grid.times is not None)))
            y, side_fault = self.side_step(needed, self._time(stop.index), stop.rest, y)
            fault = worst(fault, side_fault)
        if options.short_end and self.plan.after_step is not None:
            y = when(ok & stop.is_last_step, lambda: self.after_step(grid.t1, y), y)

        if grid.times is None:
            t, exists = self._time(j), is_end | (j <= grid.total)
        else:
            t, exists = take(grid.times, j), True
        state, saved = self.arrive(state, j, t, y, fault, exists)
        steps = jnp.where(is_end & (state.status == 0), grid.total, state.steps)
        return state._replace(steps=steps - lost.astype(np.int32)), saved

    def fraction(self, state: State) -> jax.Array:
        return state.steps.astype(np.float32) / jnp.maximum(self.grid.total, 1).astype(np.float32)

    def ending(self, state: State) -> tuple[jax.Array, Any]:
        unstarted = (state.steps == 0) & (state.status != 0)
        return jnp.where(unstarted, self.grid.t0, self._time(state.steps)), ZERO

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

    def _on_grid(self, state: State) -> tuple[PyTree, Any]:
        if not self.joins:
            return state.y, NO_FAULT
        h = self.grid.h
        t = self.step_start(self._time(state.steps - 1), h)
        inputs = t, h, state.y, self.args, self.prepared
        return when(state.steps > 0, lambda: self.stepper.close_step(*inputs), (state.y, NO_FAULT))
