"""Stepping under error control, with a step that ends on each jump."""

import functools

import jax
import jax.numpy as jnp

from ..._jax.trees import select
from ..._jax.types import PyTree
from ...operators.binding.confined import within
from ..events.segments import Segments
from .controller import Adaptive
from .estimate import Estimator
from .trial import Pace, TrialStep


class AdaptiveCut(Adaptive):
    """The controller of adaptive steps with jumps."""

    @functools.cached_property
    def segments(self) -> Segments:  # type: ignore[override]
        assert self.jumps
        times, tune_for = self.times, self.plan.options.tune_for
        return Segments(self.jumps, times.t0, times.length, tune_for, times.reach)

    def time(self, place: jax.Array) -> jax.Array:
        segment = self.segments.after(place)
        return jnp.where(place == segment.start, segment.start_time, super().time(place))

    def _estimator(self, s: jax.Array) -> Estimator:
        return self.estimator.of(within(self.estimator.scheme, self.segments.after(s).window))

    def _limit(self, s: jax.Array, goal: jax.Array) -> jax.Array:
        return jnp.minimum(goal, self.segments.after(s).end)

    def _with_exact_length(self, trial: TrialStep) -> TrialStep:
        """A step from or to a jump takes its length from the jump's own time."""
        segment, cut = self.segments.after(trial.pace.s), self._is_cut(trial)
        moves = cut | ~trial.audit & (trial.pace.s == segment.start)
        end = jnp.where(cut, segment.end_time, self.time(trial.end))
        h = jnp.where(moves, end - self.time(trial.pace.s), trial.h)
        return trial._replace(h=h, moves=moves & self.plan.layout.stops.movable)

    def _next_pace(self, trial: TrialStep, ratio: jax.Array) -> Pace:
        """A cut says nothing of the next step, and a new time scale may follow it."""
        old, new = trial.pace, super()._next_pace(trial, ratio)
        beyond = Pace(new.s, jnp.maximum(new.ds, old.ds), old.ratio, self.audits.gap)
        return select(self._is_cut(trial) & (ratio <= 1), beyond, new)

    def _history_after(self, trial: TrialStep, memory: PyTree) -> PyTree:
        """No history reaches across a jump."""
        memory = super()._history_after(trial, memory)
        return select(self._is_cut(trial), self.first_memory, memory)

    def _is_cut(self, trial: TrialStep) -> jax.Array:
        return ~trial.audit & (trial.end == self.segments.after(trial.pace.s).end)
