"""Stepping along a fixed grid, whose steps may be cut at times that are not known ahead."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.control import when
from ..._jax.derivatives import frozen, with_derivative_of
from ..._jax.streams import renewed
from ..._jax.transforms import any_lane
from ..._jax.trees import select, take
from ..._jax.types import Numeric, PyTree
from ..._status import STOPPED
from ...operators.binding.confined import within
from ..adjoints.passes import ValuePass
from ..events.jumps import MARGIN
from ..loop.controller import Controller, End, LimitedWalker
from ..loop.state import ZERO, DerivativeCalls, Point, Saved, State
from ..plan import Plan
from ..schemes.preparing import is_worth_reusing
from ..schemes.scheme import Scheme, Step
from ..times.grid import Grid
from .controller import Fixed


class Place(NamedTuple):
    """A point of the trajectory, anywhere in a step of the grid."""

    grid: Numeric  # The steps of the grid that are done.
    done: Numeric  # The time since the last of them.
    pieces: Numeric  # The pieces taken since then.
    at_a_limit: Numeric  # It lies on a limit or a jump, so `done` has a derivative even if it is 0.


class Control(NamedTuple):
    """The `State.control` of `FixedLimited`."""

    place: Place
    behind: tuple[Place, Point] | None  # The start of the last piece, if there are save times.
    code: Numeric  # A status that ends the trajectory. It waits for the saves already passed.


class _Piece(NamedTuple):
    h: jax.Array
    end: Place
    is_whole: Numeric  # It is a whole step of the grid, so what was prepared for one serves.
    ends_on_a_jump: Numeric


class FixedLimited(LimitedWalker, Fixed):
    """The controller of equal steps with events. Each call of `step` takes one piece of a step.

    An event may come between a grid point and a save. So the trajectory passes a save first, and a
    side step then leads to it from the start of the last piece.
    """

    def __init__(self, plan: Plan, grid: Grid, setup: PyTree) -> None:
        super().__init__(plan, grid, setup)
        self.limit, self.direction = grid.t1, jnp.where(grid.h < 0, -1, 1).astype(grid.h.dtype)
        masked = plan.options.tune_for == "gpu"
        self.reuses = is_worth_reusing(self.prepare, grid.h, self.prepared, masked)

    def start(self) -> State:
        place = Place(ZERO, jnp.zeros_like(self.grid.h), ZERO, np.False_)
        state = self.restarted(self.first_state(Control(place, None, ZERO)))
        behind = None if self.grid.save_times is None else (place, state.point)
        return state._replace(control=state.control._replace(behind=behind))

    def remaining(self, state: State, j: jax.Array) -> jax.Array:
        return (~self._has_passed(state, j) & (self.end_code(state) == 0)).astype(np.int32)

    def step(self, state: State, j: jax.Array) -> State:
        return self._after(state, self._next_piece(state.control.place))

    def derivative_calls(self) -> DerivativeCalls:
        def kept_step(state: State, j: jax.Array) -> State:
            """A whole step to or from a limit has a length with a derivative of its own."""
            place, piece = state.control.place, self._next_piece(state.control.place)
            is_whole = piece.is_whole & ~place.at_a_limit & ~piece.end.at_a_limit
            return self._after(state, piece._replace(is_whole=is_whole))

        return DerivativeCalls(kept_step, None, None)

    def whole_step(self, state: State) -> tuple[State, jax.Array]:
        """`step` with no branch, and whether that is right, as it is for a whole step."""
        piece = self._next_piece(state.control.place)
        return self._after(state, piece._replace(is_whole=True)), piece.is_whole

    def _after(self, state: State, piece: _Piece) -> State:
        place = state.control.place
        y, status, memory = self._take(piece, place, state.point)
        arrives = piece.end.grid > place.grid
        y = self.after_step_if(arrives, self._time(piece.end.grid), y)
        y, status = self.with_sign_kept(y, status)
        code = self.next_status(ZERO, status, y)
        if self.has_history:
            # No history reaches across a jump, and that of a short piece cannot serve a whole step.
            afresh = piece.ends_on_a_jump | ~arrives | (place.pieces > 0)
            afresh |= self.plan.after_step is not None
            start = functools.partial(self._fresh_memory, piece.end, y)
            memory = when(afresh, start, memory, branch=True)
        # Events that coincide take pieces of no length, which must not hide a save before them.
        has_length = abs(piece.h) > self._margin(self.time(piece.end))
        behind = state.control.behind
        behind = behind and select(has_length, (place, state.point), behind)
        control = Control(piece.end, behind, ZERO)
        new = state._replace(y=y, memory=memory, steps=piece.end.grid, control=control)
        # A step may fail only when it is differentiated, and must not then count as no step.
        return with_derivative_of(select(code == 0, new, self.ended(state, code)), new)

    burst = Controller.burst

    def save(self, state: State, j: jax.Array, way: ValuePass) -> Saved:
        is_end, passed = j == self.saves, self._has_passed(state, j)
        state = state._replace(status=jnp.where(passed, state.status, self.end_code(state)))
        if self.grid.save_times is None:
            exists = is_end | (state.steps == j)
            return self.arrive(state, j, self.now(state), state.y, None, exists)
        t, place = take(self.grid.save_times, j), state.control.place
        between = ~is_end & (self._ahead(place, t) < -self._margin(t))
        place, point = select(between, state.control.behind, (place, state.point))
        start, moves = self.time(place), place.at_a_limit & self.plan.transformed
        needed = (state.status == 0) & ~is_end & (between | way.times_move | moves)
        side_step = functools.partial(self.step_from, place, start, t - start, point)
        y, status = way.when(needed, side_step, (state.y, ZERO))
        return self.arrive(state, j, t, y, status, True)

    def end(self, state: State, saved: PyTree) -> End:
        return End(state, self.now(state), ZERO, np.False_, saved)

    @staticmethod
    def has_advanced(old: State, new: State) -> jax.Array:
        before, after = old.control.place, new.control.place
        return (after.grid > before.grid) | (after.pieces > before.pieces)

    def place(self, state: State) -> Place:
        return state.control.place

    def time(self, place: Place) -> jax.Array:
        return self._time(place.grid) + place.done

    def now(self, state: State) -> jax.Array:
        return self.time(state.control.place)

    def has_reached(self, state: State, t: jax.Array) -> jax.Array:
        return self._ahead(state.control.place, t) <= self._margin(t)

    def restarted(self, state: State) -> State:
        if not self.has_history:
            return state
        return state._replace(memory=self._fresh_memory(state.control.place, state.y))

    def taken_back(self, old: State, new: State) -> State:
        return old

    def ended(self, state: State, code: jax.Array) -> State:
        """A solve that stops within a step counts that step."""
        counts = (code == STOPPED) & (state.control.place.pieces > 0)
        control = state.control._replace(code=jnp.where(code != 0, code, state.control.code))
        return state._replace(steps=state.steps + counts.astype(np.int32), control=control)

    def end_code(self, state: State) -> jax.Array:
        return jnp.where(state.status != 0, state.status, state.control.code)

    def scheme_at(self, place: Place) -> Scheme:
        if self.jumps is None:
            return self.scheme
        return within(self.scheme, take(self.jumps.windows, self._jumps_passed(place)))

    def _take(self, piece: _Piece, place: Place, point: Point) -> Step:
        def take_with(prepared: PyTree) -> Step:
            scheme, prepared = self.scheme_at(place), self._with_draws(prepared, place)
            return self.take_step(scheme, self.time(place), piece.h, point, prepared)

        def afresh() -> Step:
            return take_with(self.prepare(piece.h))

        if piece.is_whole is True:
            return take_with(self.prepared)
        if not self.reuses:
            return afresh()
        # A branch round the preparation alone would copy its matrices in each step.
        return jax.lax.cond(any_lane(~piece.is_whole), afresh, lambda: take_with(self.prepared))

    def _next_piece(self, place: Place) -> _Piece:
        """The piece from `place` to the next grid point, jump or limit, whichever is first."""
        limit, is_jump = self.limit, np.False_
        if self.jumps is not None:
            jump, margin, inside = take(
                (self.jumps.times, self.jumps.margins, self.jumps.inside), self._jumps_passed(place)
            )
            gap = self.direction * (limit - jump)
            limit = jnp.where(inside & (gap > margin), jump, limit)
            is_jump = inside & (gap >= -margin)
        whole, offset = super()._length_from(place.grid), limit - self._time(place.grid)
        beyond, margin = self.direction * (offset - whole), self._margin(limit)
        meets, arrives = beyond <= margin, (beyond >= -margin) & (place.grid < self.grid.total)
        # A limit within rounding of the grid is on the grid, but it keeps its derivative.
        nearest = jnp.where(self._ahead(place, limit) > 0, offset, place.done)
        end = with_derivative_of(
            jnp.where(arrives, whole, nearest), jnp.where(meets, offset, whole)
        )
        after = Place(
            place.grid + arrives.astype(np.int32),
            jnp.where(arrives, end - whole, end),
            jnp.where(arrives, 0, place.pieces + 1),
            meets,
        )
        is_whole = arrives & (place.pieces == 0) & (place.grid < self.grid.end.index)
        return _Piece(end - place.done, after, is_whole, meets & is_jump)

    def _length_from(self, place: Place) -> jax.Array:
        """The time to the next grid point or jump. A history is made for it, whatever the limit."""
        return self.until(self.grid.t1)._next_piece(place).h

    def _with_draws(self, prepared: PyTree, place: Place) -> PyTree:
        """The first piece of a step has the step's keys, so an event on the grid changes none."""
        if self.plan.key is None:
            return prepared
        first = renewed(prepared, place.grid)
        later = renewed(first, -place.pieces)  # The numbers from 0 up are those of the flows.
        return select(place.pieces > 0, later, first)

    def _has_passed(self, state: State, j: jax.Array) -> jax.Array:
        """Whether the trajectory has reached stop j."""
        at_the_end = state.control.place.grid >= self.grid.total
        if self.grid.save_times is None:
            passed = at_the_end | (state.steps >= j)
        else:
            passed = self.has_reached(state, take(self.grid.save_times, j)) | at_the_end
        return jnp.where(j == self.saves, at_the_end & (state.control.code == 0), passed)

    def _jumps_passed(self, place: Place) -> jax.Array:
        assert self.jumps
        passed = self._ahead(place, self.jumps.times) <= self.jumps.margins
        return (self.jumps.behind | self.jumps.inside & passed)[:-1].sum(dtype=np.int32)

    def _ahead(self, place: Place, t: jax.Array) -> jax.Array:
        """How far `t` lies ahead of `place`. It is exactly 0 after a piece that ended at `t`."""
        return frozen(self.direction * (t - self._time(place.grid) - place.done))

    def _margin(self, t: jax.Array) -> jax.Array:
        """A time this close to `t` is the same time."""
        rounding = MARGIN * float(jnp.finfo(t.dtype).eps) * jnp.maximum(abs(t), abs(self.grid.t0))
        return frozen(jnp.minimum(rounding, 0.1 * abs(self.grid.h)))
