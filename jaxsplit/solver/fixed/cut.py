"""Stepping along a fixed grid whose steps are cut at jumps."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._checks import MOST_STEPS
from ..._jax.control import when
from ..._jax.derivatives import frozen
from ..._jax.streams import renewed
from ..._jax.transforms import any_lane
from ..._jax.trees import select, take
from ..._jax.types import Numeric, PyTree
from ...operators.binding.confined import within
from ..events.jumps import Jumps
from ..loop.controller import Controller
from ..loop.state import ZERO, Point, State
from ..plan import Plan
from ..schemes.preparing import for_each_size, is_worth_reusing, is_worth_tabulating
from ..schemes.scheme import Scheme
from ..times.grid import Grid, Stop
from .controller import Fixed


class Place(NamedTuple):
    """A point of the trajectory: one of the grid, or a jump."""

    grid: Numeric  # The steps of the grid that are done.
    jumps: Numeric  # The jumps that are passed.


class _Cut(NamedTuple):
    """Where a jump lies on the grid."""

    step: Numeric  # The step that holds the jump, or ends on it.
    rest: Numeric  # The time from the start of that step.
    ends_the_step: Numeric  # The jump lies on the grid, so that the step needs no cut.


class FixedCut(Fixed):
    """The controller of equal steps with jumps. `State.control` is a `Place`.

    Each call of `step` takes one piece of a step, but only whole steps count.
    """

    def __init__(self, plan: Plan, grid: Grid, setup: PyTree) -> None:
        """`setup` is None, or what was prepared for a whole step and for the pieces."""
        super().__init__(plan, grid, setup and setup[0])
        assert self.jumps
        self.windows, self.behind = self.jumps.windows, self.jumps.behind[:-1].sum(dtype=np.int32)
        self.cuts = _cuts(self.jumps, grid, plan.layout.stops.movable)
        self.reuses = is_worth_reusing(self.prepare, grid.h, self.prepared, plan.layout.masked)
        self.for_pieces = setup[1] if setup else self._prepare_every_piece()
        self.setup = self.prepared, self.for_pieces

    def start(self) -> State:
        return self._started(self.first_state(Place(ZERO, self.behind)))

    def remaining(self, state: State, j: jax.Array) -> jax.Array:
        stop, cut = self._stop(j), take(self.cuts, state.control.jumps)
        pending = (cut.step == stop.index) & (abs(cut.rest) < abs(stop.rest))
        return stop.index - state.control.grid + pending.astype(np.int32)

    def step(self, state: State, j: jax.Array) -> State:
        place, cut = state.control, take(self.cuts, state.control.jumps)
        meets, is_late = cut.step == place.grid, self._done(place)[0]
        arrives, (scheme, h, prepared) = ~meets | cut.ends_the_step, self._piece(place)
        y, status, memory = self.take_step(scheme, self.time(place), h, state.point, prepared)
        y = self.after_step_if(arrives, self._time(place.grid + 1), y)
        y, status = self.with_sign_kept(y, status)
        status = self.next_status(state.status, status, y)
        place = Place(place.grid + arrives.astype(np.int32), place.jumps + meets.astype(np.int32))
        if self.has_history:
            # No history reaches across a jump, and that of a short piece cannot serve a whole step.
            afresh = meets | is_late | (self.plan.after_step is not None)
            start = functools.partial(self._fresh_memory, place, y)
            memory = when(afresh, start, memory, branch=not self.plan.layout.masked)
        y, memory = self._kept(status, Point(y, memory), state.point)
        steps = state.steps + (arrives & (status == 0)).astype(np.int32)
        return state._replace(y=y, memory=memory, steps=steps, status=status, control=place)

    burst = Controller.burst  # Pieces do not go by an index, so they cannot be fused.

    @staticmethod
    def has_advanced(old: State, new: State) -> jax.Array:
        return new.status <= 0

    def time(self, place: Place) -> jax.Array:
        return self._time(place.grid) + self._done(place)[1]

    def last_place(self, state: State) -> Place:
        return state.control._replace(grid=self.grid.total)

    def scheme_at(self, place: Place) -> Scheme:
        return within(self.scheme, take(self.windows, place.jumps))

    def earlier(self, state: State, j: jax.Array) -> State:
        place, is_late = state.control, self._done(state.control)[0]
        last = take(self.cuts, jnp.maximum(place.jumps - 1, 0))
        has_met = is_late | (place.jumps > 0) & (last.step == place.grid - 1) & last.ends_the_step
        grid = place.grid - (~is_late).astype(np.int32)
        return state._replace(
            control=Place(grid, place.jumps - has_met.astype(np.int32)), steps=grid
        )

    def taken_since(self, state: State, j: jax.Array) -> jax.Array:
        stop, (is_late, done) = self._stop_or_start(j), self._done(state.control)
        whole = state.control.grid - stop.index
        return whole + (is_late & ((whole > 0) | (abs(done) >= abs(stop.rest)))).astype(np.int32)

    def _piece(self, place: Place) -> tuple[Scheme, jax.Array, PyTree]:
        cut, (is_late, done) = take(self.cuts, place.jumps), self._done(place)
        arrives = (cut.step != place.grid) | cut.ends_the_step
        h = jnp.where(arrives, self.grid.h, cut.rest) - done
        prepared = self._with_draws(self._prepared(h, place, is_late, arrives), place)
        return self.scheme_at(place), h, prepared

    def _length_from(self, place: Place) -> jax.Array:
        cut, whole = take(self.cuts, place.jumps), super()._length_from(place.grid)
        is_cut = (cut.step == place.grid) & ~cut.ends_the_step
        return jnp.where(is_cut, cut.rest, whole) - self._done(place)[1]

    def _toward(self, state: State, stop: Stop) -> tuple[Place, jax.Array]:
        return state.control, stop.rest - self._done(state.control)[1]

    def _with_draws(self, prepared: PyTree, place: Place) -> PyTree:
        """The first piece of a step has the step's keys, so a jump on the grid changes none."""
        if self.plan.key is None:
            return prepared
        first = renewed(prepared, place.grid)
        later = renewed(first, -place.jumps)  # The numbers from 0 up are those of the flows.
        return select(self._done(place)[1] != 0, later, first)

    def _done(self, place: Place) -> tuple[jax.Array, jax.Array]:
        """Whether the current step has been cut, and how much of it is done."""
        last = take(self.cuts, jnp.maximum(place.jumps - 1, 0))
        is_late = (place.jumps > 0) & (last.step == place.grid)
        return is_late, jnp.where(is_late, last.rest, 0)

    def _prepared(
        self, h: jax.Array, place: Place, is_late: jax.Array, arrives: jax.Array
    ) -> PyTree:
        """What the scheme prepares for the piece of length `h` from `place`."""
        if self.for_pieces is not None:
            row = jnp.where(arrives, jnp.where(is_late, 2 * place.jumps, 0), 2 * place.jumps + 1)
            return take(self.for_pieces, row)
        if not self.reuses:
            return self.prepare(h)
        is_piece = any_lane(is_late | ~arrives)
        return jax.lax.cond(is_piece, lambda: self.prepare(h), lambda: self.prepared)

    def _prepare_every_piece(self) -> PyTree:
        """Rows for a whole step, and for the pieces before and after each jump, if that pays.

        A GPU then neither waits at a branch, nor computes a matrix exponential in every step.
        """
        (step, rest, _), h = self.cuts, self.grid.h
        rows = 2 * len(step) + 1
        if self.reuses or not is_worth_tabulating(self.prepare, h, self.prepared, rows):
            return None
        is_inside, follows = (step >= 0) & (step <= MOST_STEPS), step == jnp.roll(step, 1)
        rest = jnp.where(is_inside, rest, 0)
        before = rest - jnp.where(follows.at[0].set(False), jnp.roll(rest, 1), 0)
        sizes = jnp.append(h, jnp.stack([before, h - rest], axis=1))
        return for_each_size(self.prepare, sizes, self.plan.options.tune_for)


def _cuts(jumps: Jumps, grid: Grid, movable: bool) -> _Cut:
    """Where each jump lies on the grid.

    A `movable` jump on a grid point gives the next step a piece of length 0, for its derivative.
    """
    offsets, h = jumps.times - grid.t0, frozen(grid.h)
    place = (frozen(offsets) - jnp.sign(h) * jumps.margins) / jnp.where(h == 0, 1, h)
    step = jnp.clip(jnp.floor(jnp.nan_to_num(place)).astype(np.int32), 0, grid.total - 1)
    rest = offsets - step.astype(h.dtype) * grid.h
    on_grid = (abs(rest) >= abs(h) - jumps.margins) & (step < grid.end.index)
    if movable:
        step, rest = step + on_grid.astype(np.int32), jnp.where(on_grid, rest - grid.h, rest)
    rest = jnp.where(on_grid, 0 if movable else h, frozen(rest)) + (rest - frozen(rest))
    step = jnp.where(jumps.inside, step, jnp.where(jumps.behind, -1, MOST_STEPS + 1))
    return _Cut(step, rest, on_grid & (step != jnp.roll(step, -1)) & (not movable))
