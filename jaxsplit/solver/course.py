"""What the time loop needs from a way of stepping, and what the two ways share."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._status import Status
from .._tracing import any_lane, vary_like
from .._trees import PyTree, all_finite, cast, is_complex, nan_like, select
from ..operators.base import NO_FAULT, require_like_state
from .plan import Plan
from .stepper import Stepper
from .times import latest_start

ZERO = np.int32(0)


class State(NamedTuple):
    y: PyTree
    steps: Any  # Accepted steps.
    reached: Any  # Stops reached.
    status: Any
    control: Any  # Whatever else the course keeps.


class Course(abc.ABC):
    """A solve as a list of stops: each save, and then the end.

    For each stop j the loop calls `advance` while `pending(state, j)`, and then `observe`.
    """

    def __init__(self, plan: Plan, stepper: Stepper) -> None:
        self.plan, self.stepper, self.args = plan, stepper, plan.args
        self.saves = plan.options.saves

    @abc.abstractmethod
    def start(self) -> State: ...

    @abc.abstractmethod
    def pending(self, state: State, j: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def advance(self, state: State) -> State: ...

    @abc.abstractmethod
    def observe(self, state: State, j: jax.Array, differentiated: bool) -> tuple[State, Any]:
        """The state after stop j, and the (time, value) to save there."""

    @abc.abstractmethod
    def fraction(self, state: State) -> jax.Array:
        """How much of the span is done."""

    @abc.abstractmethod
    def ending(self, state: State) -> tuple[jax.Array, Any]:
        """The last good time, and the number of rejected steps."""

    def first_state(self, control: Any) -> State:
        y0, status = self.plan.y0, self.plan.clock.status
        status = jnp.where(all_finite(y0), status, Status.INVALID_INPUT.value)
        return State(y0, ZERO, ZERO, status, control)

    def step_start(self, t: jax.Array, h: jax.Array) -> jax.Array:
        return latest_start(t, h, self.plan.clock.t0, self.plan.clock.t1)

    def after_step(self, t: jax.Array, y: PyTree) -> PyTree:
        if self.plan.after_step is None:
            return y
        result = jax.tree.map(jnp.asarray, self.plan.after_step(t, y, self.args))
        require_like_state("after_step", result, y)
        pairs = zip(jax.tree.leaves(result), jax.tree.leaves(y), strict=True)
        if any(is_complex(new) and not is_complex(old) for new, old in pairs):
            raise TypeError(
                "after_step returned complex values for a real state. Use a complex y0."
            )
        return cast(result, y)

    def side_step(self, needed: Any, t: jax.Array, h: jax.Array, y: PyTree) -> tuple[PyTree, Any]:
        """A step that leaves the trajectory, and its fault. It has a derivative even if h is 0."""

        def step() -> tuple[PyTree, Any]:
            prepared = self.stepper.prepare(h, self.args)
            return self.stepper.step(self.step_start(t, h), h, y, self.args, prepared)

        return when(needed, step, (y, NO_FAULT))

    def arrive(
        self, state: State, j: jax.Array, t: jax.Array, y: PyTree, fault: Any, exists: Any
    ) -> tuple[State, Any]:
        """What `observe` returns once it has `y` at stop j. Stops that pad do not `exist`."""
        status = verdict(state.status, fault, y)
        good = (status == 0) & exists
        kept = select(j == self.saves, y, state.y)
        state = state._replace(y=kept, reached=state.reached + good.astype(np.int32), status=status)
        if not self.saves:
            return state, None
        value = y if self.plan.save_fn is None else self.plan.save_fn(t, y, self.args)
        saved = jax.tree.map(jnp.asarray, (t, value))
        return state, select(good, saved, nan_like(saved))


def verdict(status: Any, fault: Any, y: PyTree) -> jax.Array:
    """The status after a step gave `y`. The first failure stands."""
    found = jnp.where(all_finite(y), ZERO, np.int32(Status.NON_FINITE))
    found = found if fault is NO_FAULT else jnp.where(fault != 0, fault, found)
    return jnp.where(status != 0, status, found)


def when(condition: Any, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`compute()` in the lanes where `condition` holds. It is skipped if there are none."""
    otherwise = vary_like(otherwise, (otherwise, condition))
    return jax.lax.cond(
        any_lane(condition), lambda: select(condition, compute(), otherwise), lambda: otherwise
    )
