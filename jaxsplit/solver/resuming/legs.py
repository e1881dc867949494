"""The compiled parts of a stepper. A *leg* is what one call of `step` or `advance` runs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._checks import MOST_STEPS
from ..._jax.control import when
from ..._jax.derivatives import frozen, with_derivative_of, with_infinite_derivative
from ..._jax.transforms import any_lane, vary_like
from ..._jax.trees import nan_like, select, take
from ..._jax.types import Numeric, PyTree
from ..._status import Status, status_unless
from ..adjoints.passes import ValuePass
from ..events.acting import Acting
from ..fixed.limited import FixedLimited
from ..integration import Integration
from ..loop.controller import Controller, End
from ..loop.state import ZERO, Carry, DerivativeCalls, Saved, State
from ..plan import Plan
from ..times.grid import Grid
from .endless import for_a_leg
from .position import Position

# What a leg reports besides a `Status`, and `STOPPED`.
UNFINISHED, AT_THE_END = -2, -3


class Arrival(NamedTuple):
    """Where a leg has ended."""

    now: Position
    anchor: Position | None  # The last grid point, if `now` may lie between two.
    report: jax.Array


class _Leg(Controller):
    """A controller with one stop: the time `target`, or the step number `last` if sooner."""

    def __init__(self, acting: Acting, target: jax.Array, last: Numeric) -> None:
        super().__init__(acting.plan)
        self.acting, self.target, self.last = acting, target, last
        self.setup, self.has_moved = acting.setup, acting.has_moved

    def start(self) -> State:
        return self.acting.start()

    def remaining(self, state: State, j: jax.Array) -> jax.Array:
        walker = self.acting.inner
        is_short = ~walker.has_reached(state, self.target) & (state.steps < self.last)
        goes_on = is_short & (walker.end_code(state) == 0)
        return (goes_on | self.acting.is_due(state)).astype(np.int32)

    def step(self, state: State, j: jax.Array) -> State:
        return self.acting.step(state, j)

    def derivative_calls(self) -> DerivativeCalls:
        return self.acting.derivative_calls()

    def save(self, state: State, j: jax.Array, way: ValuePass) -> Saved:
        return Saved(state, None, state.status == 0)

    def fraction(self, state: State) -> jax.Array:
        return self.acting.fraction(state)

    def end(self, state: State, saved: PyTree) -> End:
        return self.acting.end(state, saved)


def acting_of(integration: Integration) -> Acting:
    """The controller of a stepper's plan, which always has events, if only an empty list."""
    assert isinstance(integration.controller, Acting)
    return integration.controller


def take_steps(
    plan: Plan, count: int, setup: PyTree, now: Position, anchor: Position | None
) -> Arrival:
    """The leg of `count` steps. It starts from the `anchor`, if there is one."""
    start, last = (anchor or now).state, now.state.steps + count
    integration = Integration(plan, setup)
    acting, end = acting_of(integration), plan.times.t1
    walker = acting.inner
    is_at_the_end = walker.has_reached(now.state, end) & (start.status == 0) & bool(count)
    new = _run(integration, _Leg(acting, end, last), start)
    # A review costs more than a step, so only steps 1, 2, 4, 8 and so on get one.
    new = _reviewed(integration, new, (new.steps & (new.steps - 1)) == 0)
    is_done = (new.steps >= last) | walker.has_reached(new, end)
    position, status = _ended(acting, new, walker.now(new), is_done)
    return Arrival(position, None, jnp.where(is_at_the_end, AT_THE_END, status))


def take_a_whole_step(plan: Plan, setup: PyTree, now: Position) -> tuple[Position, jax.Array]:
    """One step of the grid in a solve with no events, and whether that is all there was to it.

    It has no loop and no branch, which in a small problem would cost more than the step.
    """
    integration = Integration(plan, setup)
    walker, start = acting_of(integration).inner, now.state
    assert isinstance(walker, FixedLimited)
    new, is_whole = integration.rewritten(walker.whole_step)(start)
    return Position.of(new, walker.now(new)), is_whole & (walker.end_code(new) == 0)


def reach_time(
    plan: Plan,
    setup: PyTree,
    now: Position,
    anchor: Position | None,
    since: jax.Array,
    goal: jax.Array,
    steps: Numeric,
    must_finish: Numeric,
) -> Arrival:
    """The leg to the time `goal`, in at most so many steps, from the `anchor` if there is one.

    If the steps are too few, it fails if it `must_finish`, and is otherwise `UNFINISHED`. It then
    goes on in another call, with the same time `since`, at which it began.
    """
    times, start, goal = plan.times, (anchor or now).state, jnp.asarray(goal).astype(now.t.dtype)
    is_valid = is_between(now.t, goal, times.t1, times.t0)
    of_goal = status_unless(is_valid, Status.INVALID_INPUT)
    start = start._replace(status=jnp.where(start.status != 0, start.status, of_goal))
    nearest = jnp.clip(goal, jnp.minimum(now.t, times.t1), jnp.maximum(now.t, times.t1))
    goal = with_derivative_of(jnp.where(is_valid, nearest, now.t), goal)
    integration = Integration(for_a_leg(plan, goal - since), setup)
    acting = acting_of(integration).until(goal)
    walker, last = acting.inner, start.steps + jnp.minimum(steps, MOST_STEPS - start.steps)

    def leg(state: State, target: jax.Array) -> tuple[State, State]:
        return (_run(integration, _Leg(acting, target, last), state),) * 2

    if isinstance(times, Grid):
        targets = jnp.stack([_grid_point_before(times, goal), goal])
        new, both = jax.lax.scan(leg, vary_like(start, (start, goal)), frozen(targets))
        anchor = Position.of(take(both, 0), goal)
    else:
        new = _reviewed(integration, leg(start, goal)[0], np.True_)
    is_there, t = walker.has_reached(new, goal) & (walker.end_code(new) == 0), walker.now(new)
    t = with_derivative_of(jnp.where(is_there, goal, t), t)
    position, status = _ended(acting, new, t, is_there | ~must_finish)
    anchor = anchor and select(is_there, anchor, position)
    return Arrival(position, anchor, jnp.where(is_there | (status != 0), status, UNFINISHED))


def is_between(t: Numeric, goal: Numeric, t1: Numeric, t0: Numeric) -> Numeric:
    """Whether `goal` lies from `t` to `t1`, up to rounding. The run began at `t0`."""
    slack = 4 * float(np.finfo(t.dtype).eps) * (abs(goal) + abs(t0))
    rises = (goal >= t - slack) & (goal <= t1 + slack)
    falls = (goal <= t + slack) & (goal >= t1 - slack)
    return (rises & (t1 >= t0) | falls & (t1 < t0)) & (abs(goal) < np.inf)


def _run(integration: Integration, leg: _Leg, state: State) -> State:
    integration = integration.through(leg)
    carry = Carry(state, ZERO, integration.table.empty())
    return integration.advance(vary_like(carry, (carry, leg.target))).state


def _reviewed(integration: Integration, state: State, is_due: Numeric) -> State:
    """`state`, failed if it `is_due` for a review by its walker, and does not pass."""
    if jax.eval_shape(integration.review, state) is None:
        return state
    wanted = is_due & (state.status == 0)
    status = when(wanted, lambda: integration.review(state), state.status, branch=True)
    return state._replace(status=status)


def _ended(
    acting: Acting, state: State, t: jax.Array, is_done: Numeric
) -> tuple[Position, jax.Array]:
    """The position after a leg, and its status. It has run out of steps unless it `is_done`."""
    code = acting.inner.end_code(state)
    status = jnp.where(code != 0, code, status_unless(is_done, Status.MAX_STEPS))
    y = select(status > 0, nan_like(state.y), state.y)
    if acting.plan.transformed:
        # A gradient that uses what a lone failed run lost must not be silently zero.
        y = with_infinite_derivative(y, ~any_lane(status <= 0), (state.y, acting.plan))
    return Position.of(state._replace(y=y, status=status), t), status


def _grid_point_before(grid: Grid, t: jax.Array) -> jax.Array:
    """The time of the last grid point up to `t`, which is `t` itself if rounding allows."""
    h = jnp.where(grid.h == 0, 1, grid.h)
    slack = 4 * float(jnp.finfo(t.dtype).eps) * (abs(t) + abs(grid.t0))
    index = jnp.floor((t - grid.t0) / h + slack / abs(h))
    point = jnp.where(abs(t - grid.t1) <= slack, t, grid.t0 + index * h)
    return jnp.where(abs(point - t) <= slack, t, point)
