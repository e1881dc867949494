"""Stepping under error control.

Progress is measured as a fraction s of the span, and the fractions carry no derivative. So a
gradient is that of the accepted steps, which stretch with `t_span`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._status import Status
from .._tracing import any_lane, vary_like
from .._trees import PyTree, all_finite, select, take
from ..operators.base import NO_FAULT, worst
from . import controller
from .course import ZERO, Course, State
from .plan import Plan
from .stepper import Stepper
from .tolerance import Tolerance


class Control(NamedTuple):
    s: Any
    ds: Any  # The next step to try.
    ratio: Any  # The error ratio of the last accepted step.
    rejected: Any
    behind: Any  # (s, y) before that step, from which saves are reached.
    prepared: Any
    prepared_ds: Any
    doom: Any  # A failure that stops stepping. It waits for the saves already passed.


class Adaptive(Course):
    def __init__(self, plan: Plan, stepper: Stepper, clock: Tolerance) -> None:
        super().__init__(plan, stepper)
        self.clock = clock
        self.rtol, self.atol = jax.lax.stop_gradient((clock.rtol, clock.atol))
        order = stepper.order or stepper.method_order
        if not order:
            raise ValueError("Adaptive steps need a method whose order is known and at least 1.")
        # A sub-solver's leading error is real, so the dropped part can stand for exact flows only.
        self.free = stepper.drops_error and all(op.exact for op in stepper.operators)
        model = plan.method._stand_in()
        self.order = model.order if self.free else order

    def start(self) -> State:
        zero = jnp.zeros((), self.clock.length.dtype)
        shapes = jax.eval_shape(self._prepare, zero)
        control = Control(
            s=jnp.where(self.clock.length == 0, 1, zero),
            ds=controller.first_step(self.rtol, self.order),
            ratio=zero + 0.4,
            rejected=ZERO,
            behind=None if self.clock.times is None else (zero, self.plan.y0),
            prepared=jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes),
            prepared_ds=zero,
            doom=ZERO,
        )
        return self.first_state(control)

    def pending(self, state: State, j: jax.Array) -> jax.Array:
        return self._is_short(state, j) & (state.control.doom == 0)

    def _is_short(self, state: State, j: jax.Array) -> jax.Array:
        s = state.control.s
        if self.clock.times is not None:
            wanted = s < take(self.clock.fractions, j)
        else:
            wanted = state.steps < j
        return (state.status == 0) & (s < 1) & (wanted | (j == self.saves))

    def advance(self, state: State) -> State:
        control, clock = state.control, self.clock
        is_last = control.ds * 1.01 >= 1 - control.s
        ds = jnp.where(is_last, 1 - control.s, control.ds)
        s = jnp.where(is_last, 1, control.s + ds)
        prepared = control.prepared
        reuses = bool(jax.tree.leaves(prepared))
        if reuses:
            stale = any_lane(ds != control.prepared_ds)
            prepared = jax.lax.cond(stale, lambda: self._prepare(ds), lambda: control.prepared)

        h = ds * clock.length
        y, fault, ratio = self._try(self.step_start(self._time(control.s), h), h, state.y, prepared)
        y = self.after_step(self._time(s), y)
        sound = (fault == 0) & (self.plan.after_step is None or all_finite(y))
        ratio = jnp.where(sound, ratio, jnp.nan)
        accepted = ratio <= 1

        behind = control.behind and select(accepted, (control.s, state.y), control.behind)
        control = Control(
            s=jnp.where(accepted, s, control.s),
            ds=ds * controller.step_factor(ratio, control.ratio, self.order, reuses),
            ratio=jnp.where(accepted, ratio, control.ratio),
            rejected=control.rejected + (~accepted).astype(np.int32),
            behind=behind,
            prepared=prepared,
            prepared_ds=ds,
            doom=ZERO,
        )
        steps = state.steps + accepted.astype(np.int32)
        control = control._replace(doom=self._doom(control, steps, fault))
        return State(select(accepted, y, state.y), steps, state.reached, state.status, control)

    def observe(self, state: State, j: jax.Array, differentiated: bool) -> tuple[State, Any]:
        clock, control, is_end = self.clock, state.control, j == self.saves
        state = state._replace(
            status=jnp.where(self._is_short(state, j), control.doom, state.status)
        )
        t, y, fault, exists = self._time(control.s), state.y, NO_FAULT, is_end | (state.steps == j)
        movable = differentiated and (clock.times is not None or self.plan.options.traced_span)
        if clock.times is not None or movable:
            start, between, target = t, np.False_, clock.t1
            if clock.times is not None:
                target, exists = jnp.where(is_end, clock.t1, take(clock.times, j)), True
                between = ~is_end & (take(clock.fractions, j) < control.s) & (clock.length != 0)
                start = jnp.where(between, self._time(control.behind[0]), t)
                y, t = select(between, control.behind[1], y), target
            start = jnp.where(clock.length == 0, clock.t0, start)
            still = (clock.length == 0) | (~is_end & (clock.times is not None))
            needed = (state.status == 0) & (between | (movable & still))
            y, fault = self.side_step(needed, start, target - start, y)
        return self.arrive(state, j, t, y, fault, exists)

    def fraction(self, state: State) -> jax.Array:
        return state.control.s

    def ending(self, state: State) -> tuple[jax.Array, Any]:
        return self._time(state.control.s), state.control.rejected

    def _time(self, s: jax.Array) -> jax.Array:
        return jnp.where(s >= 1, self.clock.t1, self.clock.t0 + s * self.clock.length)

    def _prepare(self, ds: jax.Array) -> Any:
        h = ds * self.clock.length
        if self.free:
            return self.stepper.prepare(h, self.args)
        return jax.lax.map(
            lambda size: self.stepper.prepare(size, self.args), jnp.stack([h, h / 2])
        )

    def _try(self, t: jax.Array, h: jax.Array, y: PyTree, prepared: Any) -> tuple[PyTree, Any, Any]:
        """A trial step, its fault and its error ratio, which is NaN if the step is not finite."""
        if self.free:
            (new, fault), error = self.stepper.step_and_dropped(t, h, y, self.args, prepared)
        else:
            new, fault, error = self._doubled(t, h, y, prepared)
        states = jax.lax.stop_gradient((error, y, new))
        return new, fault, controller.error_ratio(*states, self.rtol, self.atol)

    def _doubled(self, t: jax.Array, h: jax.Array, y: PyTree, prepared: Any) -> Any:
        """Two half steps, improved by their difference from a whole one, and that difference.

        As with the free estimate, the result is of higher order than the error that is controlled,
        which makes the global error proportional to the tolerance. The scan compiles one step.
        """

        def one(carry: Any, k: Any) -> tuple[Any, None]:
            latest, whole, fault = carry
            start, size = jnp.where(k == 2, t + h / 2, t), jnp.where(k == 0, h, h / 2)
            own = take(prepared, jnp.minimum(k, 1))
            new, failed = self.stepper.step(start, size, latest, self.args, own)
            return (*select(k == 0, (y, new), (new, whole)), worst(fault, failed)), None

        halves, whole, fault = jax.lax.scan(one, vary_like((y, y, NO_FAULT), y), np.arange(3))[0]
        error = jax.tree.map(jnp.subtract, halves, whole)
        return jax.tree.map(lambda x, e: x + e / (2**self.order - 1), halves, error), fault, error

    def _doom(self, control: Control, steps: jax.Array, fault: Any) -> jax.Array:
        clock, eps = self.clock, float(jnp.finfo(control.s.dtype).eps)
        resolution = jnp.maximum(control.s, abs(self._time(control.s) / clock.length))
        underflow = ~(control.ds > 2 * eps * jnp.maximum(resolution, eps))
        status = jnp.where(steps + control.rejected >= clock.max_steps, Status.MAX_STEPS.value, 0)
        cause = jnp.where(fault != 0, fault, Status.STEP_UNDERFLOW.value)
        return jnp.where(control.s >= 1, 0, jnp.where(underflow, cause, status)).astype(np.int32)
