"""What the time loop needs from a way of stepping, and what fixed and adaptive steps share."""

import abc
import copy
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.control import repeat, when
from ..._jax.derivatives import frozen, frozen_unless
from ..._jax.trees import all_finite, cast, nan_like, select
from ..._jax.types import Numeric, PyTree
from ..._status import STOPPED, Flowed, Status, StatusCode, status_unless, worst
from ...numerics.nonnegative import clipped, is_nonnegative
from ...operators.binding.confined import looks_ahead
from ..adjoints.passes import ValuePass
from ..events.impulses import has_an_impulse
from ..plan import Plan
from ..schemes.lone_flows import Shown, shown_by_flows
from ..schemes.scheme import Scheme, Step, checked_step
from ..times.span import latest_start
from .state import ZERO, DerivativeCalls, Point, Saved, State


class End(NamedTuple):
    """What a controller reports after the last stop."""

    state: State
    t: jax.Array  # After a failure, the last good time.
    rejected: Numeric
    stopped: Numeric
    saved: PyTree
    event_times: jax.Array | None = None


class Controller(abc.ABC):
    """A solve as a list of stops: each save, and then the end.

    For each stop j the loop calls `step` while any steps are `remaining`, and then `save`.
    """

    setup: PyTree  # What it computed before the first step. See `Carry.setup`.
    # Whether the result of the step from one state to the next was kept. A derivative's rule keeps
    # it alive, so it must not hold the controller's tracers.
    has_moved: Callable[[State, State], jax.Array]

    def __init__(self, plan: Plan) -> None:
        self.plan, self.args, self.saves = plan, plan.args.value, plan.layout.stops.saves

    @functools.cached_property
    def shown(self) -> Shown:
        """What the scheme's parts show about the equation. Only some solves need this trace."""
        plan = self.plan
        return shown_by_flows(plan.scheme, plan.times.t0, plan.y0, self.args)

    @abc.abstractmethod
    def start(self) -> State: ...

    @abc.abstractmethod
    def remaining(self, state: State, j: jax.Array) -> jax.Array:
        """How many steps are sure to come before stop j."""

    @abc.abstractmethod
    def step(self, state: State, j: jax.Array) -> State: ...

    @abc.abstractmethod
    def save(self, state: State, j: jax.Array, way: ValuePass) -> Saved:
        """Reach stop j from the nearest step. `way` does the work that only some stops need."""

    @abc.abstractmethod
    def fraction(self, state: State) -> jax.Array:
        """How much of the span is done."""

    @abc.abstractmethod
    def end(self, state: State, saved: PyTree) -> End:
        """The outcome, after the last stop."""

    def burst(self, width: int, state: State, j: jax.Array) -> State:
        """Up to `width` fixed steps toward stop j, with no branch at which a GPU would wait."""

        def step(state: State) -> State:
            return select(self.remaining(state, j) > 0, self.step(state, j), state)

        return repeat(step, width, state)

    def end_code(self, state: State) -> jax.Array:
        """Why the trajectory has ended, or 0 if it can go on. The status may not show that yet."""
        return state.status

    def derivative_calls(self) -> DerivativeCalls | None:
        """What a derivative needs besides `step`, if steps depend on the state."""
        return None

    def after_step(self, t: jax.Array, y: PyTree) -> PyTree:
        function = self.plan.after_step
        return y if function is None else cast(function(t, y, self.args), y)

    def after_step_if(self, wanted: Numeric, t: jax.Array, y: PyTree) -> PyTree:
        if self.plan.after_step is None:
            return y
        return self.only_where(wanted, lambda: self.after_step(t, frozen_unless(wanted, y)), y)

    def only_where(
        self, wanted: Numeric, compute: Callable[[], PyTree], otherwise: PyTree
    ) -> PyTree:
        """`compute()` in the lanes where it is `wanted`. With none, no callback in it runs."""
        return when(wanted, compute, otherwise, branch=not self.plan.options.maskable)

    def with_sign_kept(self, y: PyTree, status: StatusCode) -> Flowed:
        """The result of a step, failed if it is negative where the solve forbids that."""
        if not self.plan.options.nonnegative:
            return y, status
        of_sign = status_unless(self._is_nonnegative(y), Status.NEGATIVE)
        return clipped(y), worst(status, of_sign)

    def _is_nonnegative(self, y: PyTree) -> jax.Array:
        return is_nonnegative(y, self.shown.transforms, self.shown.mixing.lengths)

    def next_status(self, status: Numeric, of_flows: StatusCode, y: PyTree) -> jax.Array:
        """The status of a solve after a step gave `y`. The first failure stands."""
        new = status_unless(all_finite(y, self.plan.options.tune_for), Status.NON_FINITE)
        new = new if of_flows is None else jnp.where(of_flows != 0, of_flows, new)
        return jnp.where(status != 0, status, new)

    def row_if(self, wanted: Numeric, t: jax.Array, y: PyTree) -> PyTree:
        """The time and the value to save for the state `y`, or NaN unless they are `wanted`."""

        @functools.partial(jax.jit, inline=True)  # So `save_fn` is traced once.
        def row(t: jax.Array, y: PyTree) -> PyTree:
            value = y if self.plan.save_fn is None else self.plan.save_fn(t, y, self.args)
            return jax.tree.map(jnp.asarray, (t, value))

        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(row, t, y))
        return self.only_where(wanted, lambda: row(t, y), nan_like(zeros))


class Walker(Controller):
    """A controller that takes steps itself. A *place* is its own name for a step's start or end."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.scheme, span = plan.scheme, (plan.times.t0, plan.times.t1, plan.times.length)
        self.first_memory = jax.tree.map(jnp.asarray, self.scheme.first_memory(plan.y0, self.args))
        self.has_history = self.scheme.has_history(plan.y0, self.args)
        self.jumps = None if plan.jumps is None else plan.jumps.in_order(plan.args, *span)

    @abc.abstractmethod
    def place(self, state: State) -> PyTree: ...

    @abc.abstractmethod
    def last_place(self, state: State) -> PyTree:
        """The end of the span, from a state that is at most a step before it."""

    @abc.abstractmethod
    def time(self, place: PyTree) -> jax.Array: ...

    @abc.abstractmethod
    def next_length(self, state: State) -> jax.Array:
        """How long the next step of the trajectory is at most."""

    @abc.abstractmethod
    def step_from(self, place: PyTree, t: jax.Array, h: jax.Array, point: Point) -> Flowed:
        """A step that leaves the trajectory, and its status. It has a derivative even if h is 0."""

    @abc.abstractmethod
    def halted(self, state: State, condition: Numeric) -> State:
        """`state`, whose trajectory goes no further if `condition` holds."""

    @staticmethod
    def has_advanced(old: State, new: State) -> jax.Array:
        """Whether a step was kept, and was one of the trajectory."""
        return new.steps > old.steps

    @classmethod
    def has_moved(cls, old: State, new: State) -> jax.Array:
        return cls.has_advanced(old, new)

    def first_state(self, control: PyTree) -> State:
        """The state before the first step. It has failed already if a traced input is invalid."""
        y0, times = self.plan.y0, self.plan.times
        valid = all_finite(y0)
        if self.plan.options.nonnegative:
            valid &= self._is_nonnegative(y0)
        if self.jumps is not None:
            valid &= self.jumps.valid
        if self.plan.key is not None:
            valid &= times.t1 >= times.t0
        status = jnp.where(valid, times.status, Status.INVALID_INPUT.value)
        if self.jumps is not None and looks_ahead(self.scheme):
            loses = has_an_impulse(*frozen((self.scheme, self.jumps, times, y0, self.args)))
            status = jnp.where((status == 0) & loses, Status.IMPULSE_IN_FLOW.value, status)
        return State(y0, self.first_memory, ZERO, status, control)

    def review(self, state: State) -> StatusCode:
        """A failure if all steps up to `state` turn out to rest on a false assumption."""
        return None

    def step_start(self, t: jax.Array, h: jax.Array) -> jax.Array:
        """The time `t`, moved back by rounding if the step from it could end beyond the span."""
        return latest_start(t, h, self.plan.times.t0, self.plan.times.t1)

    def take_step(
        self,
        scheme: Scheme,
        t: jax.Array,
        h: jax.Array,
        point: Point,
        prepared: PyTree,
        is_equal: bool = False,
    ) -> Step:
        """One checked step. If it `is_equal`, it is as long as the one before."""
        take = scheme.equal_step if is_equal else scheme.step
        step = take(self.step_start(t, h), h, point.y, self.args, prepared, point.memory)
        return checked_step(scheme, step, *point)

    def arrive(
        self,
        state: State,
        j: jax.Array,
        t: jax.Array,
        y: PyTree,
        status: StatusCode,
        exists: Numeric,
    ) -> Saved:
        """What `save` returns once it has `y` at stop j. Stops that only pad do not `exist`."""
        y, status = self.with_sign_kept(y, status)
        status = self.next_status(state.status, status, y)
        state = state._replace(y=select(j == self.saves, y, state.y), status=status)
        good = (status == 0) & exists
        if not self.saves:
            return Saved(state, None, good)
        return Saved(state, self.row_if(good & (j < self.saves), t, y), good)


class LimitedWalker(Walker):
    """A walker whose step can be made to end at any time, from where it goes on.

    So an event can act at that time, and a stepper can pause there.
    """

    limit: jax.Array  # No step goes beyond this time. A derivative by it moves that step's end.
    limit_is_a_root: Numeric = np.False_  # A longer step has passed, and found a condition's root.

    def until(self, limit: jax.Array, is_a_root: Numeric = np.False_) -> Self:
        """This walker with another `limit`, which must lie within the span."""
        limited = copy.copy(self)
        limited.limit, limited.limit_is_a_root = limit, is_a_root
        return limited

    @abc.abstractmethod
    def now(self, state: State) -> jax.Array:
        """The time of `state`, with its derivative."""

    @abc.abstractmethod
    def has_reached(self, state: State, t: jax.Array) -> jax.Array:
        """Whether the trajectory is at time `t`, up to rounding, or beyond it."""

    @abc.abstractmethod
    def restarted(self, state: State) -> State:
        """`state`, whose `y` or equation has been changed, without what earlier steps left."""

    @abc.abstractmethod
    def taken_back(self, old: State, new: State) -> State:
        """`old`, as if the step to `new` had been tried and dropped."""

    @abc.abstractmethod
    def ended(self, state: State, code: jax.Array) -> State:
        """`state`, whose trajectory ends if `code` is not 0. Saves that it has passed remain."""

    def halted(self, state: State, condition: Numeric) -> State:
        return self.ended(state, jnp.where(condition, np.int32(STOPPED), ZERO))


def with_code(y: PyTree, status: StatusCode) -> Flowed:
    """The result of a flow, with a code even if it cannot fail."""
    return y, ZERO if status is None else status
