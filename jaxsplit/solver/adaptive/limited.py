"""Stepping under error control, with a step that ends on a limit that is not known ahead.

Positions are fractions of the span, and carry no derivative. A limit's time does. So the point on
a limit has a *lag*: a time of 0 with that derivative, which the next step takes off its length.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._jax.derivatives import frozen
from ..._jax.trees import select
from ..._jax.types import Numeric
from ...numerics.sizes import largest, sizes_of
from ..loop.controller import LimitedWalker
from ..loop.state import State
from ..plan import Plan
from ..times.tolerance import Tolerance
from .controller import Adaptive, Setup
from .cut import AdaptiveCut
from .trial import Outcome, Pace, TrialStep


class Lags(NamedTuple):
    """The `Control.lags` of `AdaptiveLimited`."""

    now: Numeric
    behind: Numeric  # Of the point before the last step, from which a detour starts.
    at_a_limit: Numeric  # Whether `now` may have a derivative.


class AdaptiveLimited(LimitedWalker, Adaptive):
    """The controller of adaptive steps with events."""

    def __init__(self, plan: Plan, times: Tolerance, setup: Setup | None) -> None:
        super().__init__(plan, times, setup)
        self.limit = times.t1

    def start(self) -> State:
        state, lags = super().start(), Lags(self.zero, self.zero, jnp.asarray(False))
        return state._replace(control=state.control._replace(lags=lags))

    def now(self, state: State) -> jax.Array:
        return Adaptive.now(self, state) + state.control.lags.now

    def has_reached(self, state: State, t: jax.Array) -> jax.Array:
        s = state.control.pace.s
        return self.fraction_at(t) <= s + 2 * self._resolution(s)

    def restarted(self, state: State) -> State:
        """A new time scale may follow, so an audit is due. No size may exceed the new state's."""
        control, top = state.control, frozen(largest(sizes_of(state.y)))
        sizes = [
            jnp.where(top > 0, jnp.minimum(x, top.astype(x.dtype)), x) for x in control.scales.sizes
        ]
        control = control._replace(
            pace=control.pace._replace(unaudited=jnp.asarray(self.audits.gap)),
            scales=control.scales._replace(sizes=sizes),
        )
        memory = self.first_memory if self.has_history else state.memory
        return state._replace(memory=memory, control=control)

    def taken_back(self, old: State, new: State) -> State:
        return old._replace(control=old.control._replace(trials=new.control.trials))

    def ended(self, state: State, code: jax.Array) -> State:
        failure = jnp.where(code != 0, code, state.control.failure)
        return state._replace(control=state.control._replace(failure=failure))

    def fraction_at(self, t: jax.Array) -> jax.Array:
        """The position s of time `t`."""
        times = self.times
        s = (t - times.t0) / jnp.where(times.length == 0, 1, times.length)
        return frozen(jnp.where(t == times.t1, times.reach, jnp.minimum(s, times.reach)))

    def _limit(self, s: jax.Array, goal: jax.Array) -> jax.Array:
        """A detour leads to a save that the trajectory has passed, so no limit comes before it."""
        return jnp.minimum(super()._limit(s, goal), self._limit_from(s))

    def _limit_from(self, s: jax.Array) -> jax.Array:
        return jnp.maximum(self.fraction_at(self.limit), s)

    def _meets_the_limit(self, trial: TrialStep) -> jax.Array:
        return trial.onward & (trial.end == self._limit_from(trial.pace.s))

    def _distrusts_a_collapse(self, trial: TrialStep) -> jax.Array:
        """A component is meant to vanish at its own root."""
        ends_on_a_root = self._meets_the_limit(trial) & self.limit_is_a_root
        return super()._distrusts_a_collapse(trial) & ~ends_on_a_root

    def _next_trial(self, state: State, j: jax.Array) -> TrialStep:
        trial = super()._next_trial(state, j)
        h = trial.h + self._lag_at_end(trial) - self._lag_at_start(state, trial)
        has_a_lag = state.control.lags.at_a_limit & self.plan.transformed
        return trial._replace(h=h, moves=trial.moves | self._meets_the_limit(trial) | has_a_lag)

    def _start_time(self, state: State, trial: TrialStep) -> jax.Array:
        return super()._start_time(state, trial) + self._lag_at_start(state, trial)

    def _lag_at_start(self, state: State, trial: TrialStep) -> jax.Array:
        lags, detour = state.control.lags, state.control.detour
        if detour is None:
            return lags.now
        from_behind = trial.pace.s == detour.behind[0]
        return jnp.where(trial.aside, jnp.where(from_behind, lags.behind, 0), lags.now)

    def _lag_at_end(self, trial: TrialStep) -> jax.Array:
        lag = self.limit - self.time(trial.end)
        return jnp.where(self._meets_the_limit(trial), lag - frozen(lag), 0)

    def _after(self, state: State, j: jax.Array, outcome: Outcome) -> State:
        trial, new, old = outcome.trial, super()._after(state, j, outcome), state.control.lags
        lags = Lags(self._lag_at_end(trial), old.now, self._meets_the_limit(trial))
        lags = select(outcome.accepted & trial.onward, lags, old)
        return new._replace(control=new.control._replace(lags=lags))

    def _next_pace(self, trial: TrialStep, ratio: jax.Array) -> Pace:
        """A step that a limit has cut short says nothing of the next, unless it was rejected."""
        old, new = trial.pace, super()._next_pace(trial, ratio)
        is_short = self._meets_the_limit(trial) & (ratio <= 1) & (trial.ds < old.ds)
        return select(is_short, new._replace(ds=jnp.maximum(new.ds, old.ds), ratio=old.ratio), new)


class AdaptiveLimitedCut(AdaptiveLimited, AdaptiveCut):
    """The controller of adaptive steps with events and jumps."""
