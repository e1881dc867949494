"""Stepping under error control.

Progress is measured as a fraction s of the span, and the fractions carry no derivative. So a
gradient is that of the accepted steps, which stretch with `t_span`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._status import Status
from ...tracing.control import scan_flows, stacked
from ...tracing.structure import has_branch
from ...tracing.transforms import any_lane
from ...tracing.trees import PyTree, all_finite, select, take
from ..plan import Plan
from ..times.tolerance import Tolerance
from . import step_size
from .controller import ZERO, Controller, Mode, Saved, State, with_code


class Control(NamedTuple):
    s: Any
    ds: Any  # The next step to try.
    ratio: Any  # The error ratio of the last accepted step.
    rejected: Any
    behind: Any  # (s, y) before that step, from which saves are reached.
    prepared: Any  # (ds, what the operators prepared for it), if that is kept for the next trial.
    failure: Any  # A status that stops stepping. It waits for the saves already passed.


class Adaptive(Controller):
    def __init__(self, plan: Plan, tolerance: Tolerance) -> None:
        super().__init__(plan)
        self.times, splitting = tolerance, self.splitting
        self.rtol, self.atol = jax.lax.stop_gradient((tolerance.rtol, tolerance.atol))
        order, model = splitting.flow_order or splitting.method_order, splitting.method._stand_in()
        if not order:
            raise ValueError("Adaptive steps need a method whose order is known and at least 1.")
        # What a projection drops estimates the error, if it is of lower order than what remains.
        # A sub-solver's leading error is real, so the dropped part can stand for exact flows only.
        exact = all(operator.exact for operator in splitting.operators)
        self.free, self.order = False, order
        if model and exact and splitting.method_order != model.order:
            self.free, self.order = True, model.order

        self.prepare, ds = jax.jit(self._prepare, inline=True), jnp.zeros_like(tolerance.length)
        self.shapes = jax.eval_shape(self.prepare, ds)
        self.sticky = bool(jax.tree.leaves(self.shapes))
        # A GPU would have to wait to skip the preparation, which pays only if that waits anyway.
        self.reuses = self.sticky and (not plan.layout.masked or has_branch(self.prepare, ds))

    def start(self) -> State:
        zero = jnp.zeros((), self.times.length.dtype)
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), self.shapes)
        control = Control(
            s=jnp.where(self.times.length == 0, 1, zero),
            ds=step_size.first_step(self.rtol, self.order),
            ratio=zero + step_size.AIM,
            rejected=ZERO,
            behind=None if self.times.save_times is None else (zero, self.plan.y0),
            prepared=(zero, blank) if self.reuses else None,
            failure=ZERO,
        )
        return self.first_state(control)

    def remaining(self, state: State, j: jax.Array) -> jax.Array:
        return (self._is_short(state, j) & (state.control.failure == 0)).astype(np.int32)

    def _is_short(self, state: State, j: jax.Array) -> jax.Array:
        s = state.control.s
        if self.times.save_times is not None:
            wanted = s < take(self.times.fractions, j)
        else:
            wanted = state.steps < j
        return (state.status == 0) & (s < 1) & (wanted | (j == self.saves))

    def step(self, state: State, j: jax.Array) -> State:
        """One trial."""
        control = state.control
        is_last = control.ds * 1.01 >= 1 - control.s
        ds = jnp.where(is_last, 1 - control.s, control.ds)
        s, h = jnp.where(is_last, 1, control.s + ds), ds * self.times.length
        if self.reuses:
            old_ds, old = control.prepared
            prepared = jax.lax.cond(any_lane(ds != old_ds), lambda: self.prepare(ds), lambda: old)
        else:
            prepared = self.prepare(ds)

        t = self.step_start(self._time(control.s), h)
        y, status, ratio = self._try(t, h, state.y, prepared)
        y = self.after_step(self._time(s), y)
        sound = (status == 0) & (self.plan.after_step is None or all_finite(y))
        ratio = jnp.where(sound, ratio, jnp.nan)
        accepted = ratio <= 1

        control = Control(
            s=jnp.where(accepted, s, control.s),
            ds=ds * step_size.step_factor(ratio, control.ratio, self.order, self.sticky),
            ratio=jnp.where(accepted, ratio, control.ratio),
            rejected=control.rejected + (~accepted).astype(np.int32),
            behind=control.behind and select(accepted, (control.s, state.y), control.behind),
            prepared=control.prepared and (ds, prepared),
            failure=ZERO,
        )
        steps = state.steps + accepted.astype(np.int32)
        control = control._replace(failure=self._failure(control, steps, status))
        return State(select(accepted, y, state.y), steps, state.status, control)

    def save(self, state: State, j: jax.Array, mode: Mode) -> Saved:
        times, control, is_end = self.times, state.control, j == self.saves
        state = state._replace(
            status=jnp.where(self._is_short(state, j), control.failure, state.status)
        )
        t, y, status, exists = self._time(control.s), state.y, None, is_end | (state.steps == j)
        movable = mode.differentiated and self.plan.layout.traced
        if times.save_times is not None or movable:
            start, between, target = t, np.False_, times.t1
            if times.save_times is not None:
                target, exists = jnp.where(is_end, times.t1, take(times.save_times, j)), True
                between = ~is_end & (take(times.fractions, j) < control.s) & (times.length != 0)
                start = jnp.where(between, self._time(control.behind[0]), t)
                y, t = select(between, control.behind[1], y), target
            start = jnp.where(times.length == 0, times.t0, start)
            still = (times.length == 0) | (~is_end & (times.save_times is not None))
            needed = (state.status == 0) & (between | (movable & still))
            y, status = self.side_step(needed, start, target - start, y, mode)
        return self.arrive(state, j, t, y, status, exists)

    def fraction(self, state: State) -> jax.Array:
        return state.control.s

    def ending(self, state: State) -> tuple[jax.Array, Any]:
        return self._time(state.control.s), state.control.rejected

    def _time(self, s: jax.Array) -> jax.Array:
        return jnp.where(s >= 1, self.times.t1, self.times.t0 + s * self.times.length)

    def _prepare(self, ds: jax.Array) -> Any:
        def prepare(h: jax.Array) -> Any:
            return self.splitting.prepare(h, self.plan.y0, self.args)

        h, tune_for = ds * self.times.length, self.plan.options.tune_for
        return prepare(h) if self.free else stacked(prepare, jnp.stack([h, h / 2]), tune_for)

    def _try(self, t: jax.Array, h: jax.Array, y: PyTree, prepared: Any) -> tuple[PyTree, Any, Any]:
        """A trial step, its status and its error ratio, which is NaN if the step is not finite."""
        if self.free:
            new, status, error = self.splitting.step_and_dropped(t, h, y, self.args, prepared)
        else:
            new, status, error = self._doubled(t, h, y, prepared)
        states = jax.lax.stop_gradient((error, y, new))
        return *with_code(new, status), step_size.error_ratio(*states, self.rtol, self.atol)

    def _doubled(self, t: jax.Array, h: jax.Array, y: PyTree, prepared: Any) -> Any:
        """Two half steps, improved by their difference from a whole one, and that difference.

        As with the free estimate, the result is of higher order than the error that is controlled,
        which makes the global error proportional to the tolerance. The scan compiles one step.
        """

        def one(carry: Any, k: Any) -> tuple[Any, Any]:
            latest, whole = carry
            start, size = jnp.where(k == 2, t + h / 2, t), jnp.where(k == 0, h, h / 2)
            own = take(prepared, jnp.minimum(k, 1))
            new, status = self.splitting.flow_with_status(start, size, latest, self.args, own)
            return select(k == 0, (y, new), (new, whole)), status

        (halves, whole), status = scan_flows(one, (y, y), np.arange(3))
        error = jax.tree.map(jnp.subtract, halves, whole)
        return jax.tree.map(lambda x, e: x + e / (2**self.order - 1), halves, error), status, error

    def _failure(self, control: Control, steps: jax.Array, of_flows: Any) -> jax.Array:
        times, eps = self.times, float(jnp.finfo(control.s.dtype).eps)
        resolution = jnp.maximum(control.s, abs(self._time(control.s) / times.length))
        underflow = ~(control.ds > 2 * eps * jnp.maximum(resolution, eps))
        status = jnp.where(steps + control.rejected >= times.max_steps, Status.MAX_STEPS.value, 0)
        cause = jnp.where(of_flows != 0, of_flows, Status.STEP_UNDERFLOW.value)
        return jnp.where(control.s >= 1, 0, jnp.where(underflow, cause, status)).astype(np.int32)
