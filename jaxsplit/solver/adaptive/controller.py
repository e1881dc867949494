"""Stepping under error control. Positions s and step sizes ds are fractions of the span.

One compiled trial serves three ends. Most trials advance the trajectory. Others belong to a detour
to a save (`detours.py`), or are audits of the fastest time scale (`audits.py`). Each trial is
chosen, taken, judged (`accuracy.py`), and then accounted for. Conditions limit it (`foresight.py`),
and so do the switches of the operators (`approach.py`).
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.control import decided
from ..._jax.derivatives import frozen
from ..._jax.tangents import tangent_value
from ..._jax.trees import all_finite, select
from ..._jax.types import Numeric, PyTree
from ..._status import STOPPED, Flowed, Status, StatusCode
from ..adjoints.passes import ValuePass
from ..adjoints.tangent import with_forward_rules
from ..events.segments import Segments
from ..loop.controller import End, Walker, with_code
from ..loop.state import ZERO, DerivativeCalls, Point, Saved, State
from ..plan import Plan
from ..schemes.preparing import is_worth_reusing
from ..times.tolerance import Tolerance
from . import step_size
from .accuracy import Accuracy, Scales, Values
from .approach import Approach, RootWatch, Verdict
from .audits import Audits
from .detours import Detours, SavesAtSteps, detour_has_moved
from .estimate import Estimator
from .exactness import status_of_flows
from .foresight import Foresight, Moment, Outlook
from .reuse import Afresh, Reused
from .survey import Survey, short_time
from .trial import Control, Outcome, Pace, TrialStep

_STRETCH = 1.01  # A step may grow by this factor to reach its limit, and so leave no sliver.
_NEAR_RESOLUTION = 2**16  # A step below so many times the resolution of time counts as shortest.
_LEAST_CLIMB = 1.3  # The least growth of a step that passes while it is still below any audit.


class Setup(NamedTuple):
    """What an adaptive solve computes before its first step."""

    survey: Survey
    for_audits: PyTree  # What the scheme prepares for an audit, if that is kept.


class Adaptive(Walker):
    """The controller of adaptive steps, whose `State.control` is a `Control`."""

    segments: Segments | None = None  # The stretches between jumps.

    def __init__(self, plan: Plan, times: Tolerance, setup: Setup | None) -> None:
        super().__init__(plan)
        self.times, self.zero = times, jnp.zeros((), times.length.dtype)
        self.estimator = Estimator(self.scheme, plan.y0, self.args, plan.options.tune_for)
        self.accuracy = Accuracy(self.shown, times, plan.y0, self.args, self.segments)
        self.foresight = Foresight(plan.conditions, self.args, times.rtol)
        self.watch = RootWatch(plan.margins, self.args) if plan.margins else None
        survey = setup.survey if setup else self.accuracy.survey(self.scheme, plan.y0)
        self.audits = Audits(survey.rate, self.accuracy.reads_time)
        self.detours = (SavesAtSteps if times.save_times is None else Detours)(times, self.saves)

        prepare = self.estimator.prepare
        shapes = jax.eval_shape(prepare, self.zero)
        # If the scheme prepares anything, a step size that is good enough is kept, to reuse that.
        self.sticky = bool(jax.tree.leaves(shapes))
        self.reuse, for_audits = Afresh(), None
        if is_worth_reusing(prepare, self.zero, shapes, plan.layout.masked):
            audit_h = self.audits.ds * times.length
            for_audits = setup and setup.for_audits or frozen(prepare(audit_h))
            self.reuse = Reused(self.audits.ds, for_audits)
        self.setup = Setup(survey, for_audits)

    def start(self) -> State:
        zero, audits, survey = self.zero, self.audits, self.setup.survey
        ds = step_size.first_step(self.accuracy.rtol, self.estimator.order, survey.speed, audits.ds)
        ds = jnp.where(audits.from_below, 1 / survey.rate, ds)
        ds = jnp.maximum(ds, 4 * self._resolution(zero))
        s, outlook = jnp.where(self.times.length == 0, self.times.reach, zero), None
        if self.plan.conditions:
            start = self.times.t0, self.plan.y0
            outlook = self.foresight.first(start, ds, survey.speed, self._resolution(zero))
        control = Control(
            pace=Pace(s, ds, zero + step_size.AIM, audits.gap),
            detour=self.detours.first(Point(self.plan.y0, self.first_memory)),
            scales=Scales(survey.sizes, jnp.zeros_like(survey.rate), survey.on_grids),
            rung=audits.ds,
            rejected=ZERO,
            trials=ZERO,
            prepared=self.reuse.first(),
            failure=ZERO,
            outlook=outlook,
            approach=Approach.none(zero) if self.watch else None,
        )
        return self.first_state(control)

    def remaining(self, state: State, j: jax.Array) -> jax.Array:
        ahead = self._is_before(state, j) & (state.control.failure == 0)
        return (ahead | self.detours.is_aside(state, j)).astype(np.int32)

    def step(self, state: State, j: jax.Array) -> State:
        """One trial."""
        return self._after(state, j, self._finished(self._outcome(state, j, lambda values: None)))

    def derivative_calls(self) -> DerivativeCalls:
        # Steps are also judged by a tangent, in a copy of this controller that can always be
        # differentiated forward. The method's coefficients stay out of that tangent: perturbed,
        # they lose the order, and no step would pass.
        plan = self.plan._replace(scheme=self.scheme.with_frozen_coefficients())
        forward = copy.copy(self)
        forward.plan = with_forward_rules(plan)
        forward.estimator = self.estimator.of(forward.plan.scheme)

        def kept_step(state: State, j: jax.Array) -> State:
            """A trial that is known to have passed. A ratio of 1 passes, whatever the rounding."""
            outcome = self._outcome(state, j, lambda values: None)
            passed = jnp.ones_like(outcome.ratio)
            outcome = self._finished(outcome._replace(ratio=passed))
            return self._after(state, j, outcome._replace(ratio=passed))

        def tangent_start(state: State, j: jax.Array) -> State:
            scheme, rate = forward.plan.scheme, self.setup.survey.rate
            scales = self.accuracy.with_tangent(scheme, state.control.scales, state.y, rate)
            return state._replace(control=state.control._replace(scales=scales))

        def tangent_step(state: State, j: jax.Array) -> State:
            outcome = forward._outcome(state, j, tangent_value)
            return forward._after(state, j, forward._finished(outcome))

        return DerivativeCalls(kept_step, tangent_start, tangent_step)

    def save(self, state: State, j: jax.Array, way: ValuePass) -> Saved:
        times, s = self.times, state.control.pace.s
        status = jnp.where(self._is_before(state, j), state.control.failure, state.status)
        t = self.now(state)
        arrival = self.detours.arrival(state._replace(status=status), j, t)
        y, side = arrival.point.y, None
        if way.times_move:
            # A step of length 0 gives the derivative by a time that no step was taken to reach.
            needed = (status == 0) & ((times.length == 0) | arrival.on_a_step)
            start = jnp.where(times.length == 0, times.t0, t)
            scheme, h = self._estimator(s).scheme, arrival.target - start

            def side_step() -> Flowed:
                prepared = scheme.prepare(h, arrival.point.y, self.args)
                return with_code(*self.take_step(scheme, start, h, arrival.point, prepared)[:2])

            y, side = way.when(needed, side_step, (y, ZERO))
        return self.arrive(arrival.state, j, arrival.t, y, side, arrival.exists)

    @classmethod
    def has_moved(cls, old: State, new: State) -> jax.Array:
        return cls.has_advanced(old, new) | detour_has_moved(old, new)

    def fraction(self, state: State) -> jax.Array:
        return state.control.pace.s

    def end(self, state: State, saved: PyTree) -> End:
        return End(state, self.now(state), state.control.rejected, np.False_, saved)

    def review(self, state: State) -> StatusCode:
        if not (estimate := self.estimator.estimate) or not estimate.defects:
            return None
        return status_of_flows(estimate.defects, self.accuracy, self.plan.y0, state)

    def end_code(self, state: State) -> jax.Array:
        return jnp.where(state.status != 0, state.status, state.control.failure)

    def place(self, state: State) -> jax.Array:
        return frozen(state.control.pace.s)

    def last_place(self, state: State) -> jax.Array:
        return self.times.reach

    def time(self, place: jax.Array) -> jax.Array:
        times = self.times
        return jnp.where(place >= times.reach, times.t1, times.t0 + place * times.length)

    def now(self, state: State) -> jax.Array:
        return self.time(state.control.pace.s)

    def next_length(self, state: State) -> jax.Array:
        ds = jnp.minimum(state.control.pace.ds, self._longest(state, np.False_))
        return ds * self.times.length

    def step_from(self, place: jax.Array, t: jax.Array, h: jax.Array, point: Point) -> Flowed:
        estimator = self._estimator(place)
        step, _ = estimator(self.step_start(t, h), h, point, estimator.prepare(h))
        return with_code(step.y, step.status)

    def halted(self, state: State, condition: Numeric) -> State:
        failure = jnp.where(condition, STOPPED, state.control.failure)
        return state._replace(control=state.control._replace(failure=failure))

    # The stages of a trial

    def _next_trial(self, state: State, j: jax.Array) -> TrialStep:
        aside = self.detours.is_aside(state, j)
        most = self._longest(state, aside)
        pace, point, goal = self.detours.origin(state, j, aside)
        pace = frozen(pace)
        limit = self._limit(pace.s, goal)
        reaches = limit - pace.s <= jnp.minimum(_STRETCH * pace.ds, most)
        end = jnp.where(reaches, limit, pace.s + jnp.minimum(pace.ds, most))
        arrives, is_first = reaches & (limit == goal), (state.steps == 0) & ~aside
        ds = end - pace.s  # Rounded as s is, so that the steps add up to the span.
        audit, ds = self.audits.in_place_of(ds, pace, arrives, is_first, state.control.rung)
        trial = self._with_exact_length(
            TrialStep(pace, point, ds, ds * self.times.length, end, aside, audit)
        )
        h = self.detours.last_step(trial.h, self.time(pace.s), j, aside & arrives & ~audit)
        return trial._replace(h=h)

    def _longest(self, state: State, aside: Numeric) -> jax.Array:
        """The longest trial that `max_dt` allows, and off a detour also conditions and switches."""
        most, control = self.accuracy.max_ds, state.control
        for ahead in filter(None, (control.outlook, control.approach)):
            most = jnp.where(aside, most, jnp.minimum(most, frozen(ahead.limit)))
        return most

    def _outcome(
        self, state: State, j: jax.Array, tangents_of: Callable[[Values], Values | None]
    ) -> Outcome:
        """Take the next trial, and judge it by its error and by that of any tangent."""
        control, trial = state.control, self._next_trial(state, j)
        prepared, kept = self.reuse.for_trial(self.estimator.prepare, trial, control.prepared)
        t = self.step_start(self._start_time(state, trial), trial.h)
        step, error = self._estimator(trial.pace.s)(t, trial.h, trial.point, prepared)
        (y, status), values = with_code(step.y, step.status), (error, trial.point.y, step.y)
        shortest = trial.ds < _NEAR_RESOLUTION * self._resolution(trial.pace.s)
        ratio, scales, collapses = self.accuracy.judge(
            frozen(control.scales), frozen(values), tangents_of(values), shortest, trial.audit
        )
        # A step that all but wipes out a component may have skipped a time scale that set in late,
        # where no audit knows of it. It is rejected, so that shorter steps find that scale.
        if control.approach:  # But a component is meant to vanish at its own root.
            collapses &= jnp.isinf(control.approach.limit)
        sound = ~(collapses & ~shortest & self._distrusts_a_collapse(trial))
        ratio = jnp.where(sound & (status == 0), ratio, jnp.nan)
        memory = self._history_after(trial, step.memory) if self.has_history else step.memory
        outcome = Outcome(trial, Point(y, memory), status, ratio, scales, kept)
        return self._watched(control.approach, outcome) if control.approach else outcome

    def _watched(self, old: Approach, outcome: Outcome) -> Outcome:
        """`outcome`, rejected if it has passed a switch. Only a sound step tells where that is."""
        assert self.watch
        trial, counts = outcome.trial, outcome.accepted & outcome.trial.onward
        change = self.accuracy.change(outcome.scales, trial.point.y, outcome.point.y)
        step, resolution = self._moments(outcome), self._resolution(trial.end)
        verdict = self.watch.verdict(old, step, trial.ds, change, resolution)
        verdict = select(counts, verdict, Verdict(jnp.asarray(False), frozen(old)))
        ratio = jnp.where(verdict.overshoots, jnp.nan, outcome.ratio)
        return outcome._replace(ratio=ratio, verdict=verdict)

    def _finished(self, outcome: Outcome) -> Outcome:
        """`outcome` with `after_step` and `nonnegative` applied. Either may still fail it."""
        trial, (y, memory), sound = outcome.trial, outcome.point, jnp.asarray(True)
        if self.plan.after_step is not None:
            y = self.after_step_if(trial.onward & outcome.accepted, self.time(trial.end), y)
            sound = all_finite(y)
        y, status = self.with_sign_kept(y, outcome.status)
        ratio = decided(jnp.where(sound & (status == 0), outcome.ratio, jnp.nan))
        return outcome._replace(point=Point(y, memory), status=status, ratio=ratio)

    def _after(self, state: State, j: jax.Array, outcome: Outcome) -> State:
        """The state after a trial."""
        old, trial = state.control, outcome.trial
        pace, advanced = self._next_pace(trial, outcome.ratio), outcome.accepted & trial.onward
        if old.approach and outcome.verdict:
            # A step that a switch has cut short or rejected says nothing of the next one's size.
            is_cut = advanced & (old.approach.limit < trial.pace.ds)
            is_for_a_switch = is_cut | outcome.verdict.overshoots
            pace = pace._replace(ds=jnp.where(is_for_a_switch, trial.pace.ds, pace.ds))
        control = Control(
            pace=select(trial.aside, old.pace, pace),
            detour=self.detours.after(state, outcome, pace),
            scales=select(advanced, outcome.scales, old.scales),
            rung=self.audits.next_rung(state, trial),
            rejected=old.rejected + (~trial.aside & ~(outcome.ratio <= 1)).astype(np.int32),
            trials=old.trials + 1,
            prepared=outcome.prepared,
            failure=old.failure,
            lags=old.lags,
            outlook=old.outlook and self._outlook(old.outlook, outcome),
            approach=outcome.verdict and outcome.verdict.approach,
        )
        y, memory = select(advanced, outcome.point, state.point)
        steps = state.steps + advanced.astype(np.int32)
        state = state._replace(y=y, memory=memory, steps=steps, control=control)
        return self._with_failure(state, j, outcome, pace)

    def _outlook(self, old: Outlook, outcome: Outcome) -> Outlook:
        trial = outcome.trial
        resolution = self._resolution(trial.end)
        new = self.foresight.after(old, *self._moments(outcome), trial.ds, resolution)
        return select(outcome.accepted & trial.onward, new, old)

    def _moments(self, outcome: Outcome) -> tuple[Moment, Moment]:
        trial = outcome.trial
        return (self.time(trial.pace.s), trial.point.y), (self.time(trial.end), outcome.point.y)

    def _next_pace(self, trial: TrialStep, ratio: jax.Array) -> Pace:
        pace, passed = trial.pace, ratio <= 1
        factor = step_size.step_factor(ratio, pace.ratio, self.estimator.order, self.sticky)
        # The error of a very short step is rounding, which could hold the step size where it is.
        climbs = passed & (trial.ds < short_time(ratio.dtype)) & self.audits.from_below
        factor = jnp.where(climbs, jnp.maximum(factor, _LEAST_CLIMB), factor)
        ds = jnp.where(factor == 1, jnp.minimum(pace.ds, self.accuracy.max_ds), trial.ds * factor)
        onward = Pace(trial.end, ds, ratio, pace.unaudited + 1)
        unaudited = jnp.where(trial.audit, 0, pace.unaudited)
        stays = Pace(pace.s, jnp.where(passed, pace.ds, ds), pace.ratio, unaudited)
        return select(passed & ~trial.audit, onward, stays)

    def _with_failure(self, state: State, j: jax.Array, outcome: Outcome, pace: Pace) -> State:
        """`state`, failed if the trial that gave this `pace` can have no successor.

        A failed detour fails the solve at once, in `state.status`. A failed trajectory only halts,
        in `control.failure`, because saves that it has passed can still be reached. `save` moves
        that code to `state.status` at the first stop that the trajectory has not reached.
        """
        times, control, aside = self.times, state.control, outcome.trial.aside
        spent = control.trials >= times.max_trials
        spent |= ~aside & (state.steps + control.rejected >= times.max_steps)
        cause = jnp.where(outcome.status != 0, outcome.status, Status.STEP_UNDERFLOW.value)
        failure = jnp.where(spent, Status.MAX_STEPS.value, 0)
        failure = jnp.where(pace.ds > self._resolution(pace.s), failure, cause).astype(np.int32)
        return state._replace(
            status=jnp.where(aside & self.detours.is_aside(state, j), failure, state.status),
            control=control._replace(failure=jnp.where(aside, control.failure, failure)),
        )

    def _resolution(self, s: jax.Array) -> jax.Array:
        """The shortest step from s that time can resolve."""
        eps, length = float(jnp.finfo(s.dtype).eps), self.times.length
        offset = abs((self.times.t0 + s * length) / jnp.where(length == 0, 1, length))
        return frozen(2 * eps * jnp.maximum(jnp.maximum(s, offset), eps))

    def _is_before(self, state: State, j: jax.Array) -> jax.Array:
        """Whether the trajectory has yet to reach stop j."""
        wanted = self.detours.is_ahead(state, j) | (j == self.saves)
        return (state.status == 0) & (state.control.pace.s < self.times.reach) & wanted

    # What `AdaptiveCut` changes for jumps, and `AdaptiveLimited` for events

    def _start_time(self, state: State, trial: TrialStep) -> jax.Array:
        return self.time(trial.pace.s)

    def _distrusts_a_collapse(self, trial: TrialStep) -> jax.Array:
        return ~trial.audit & (trial.pace.s > 0)

    def _estimator(self, s: jax.Array) -> Estimator:
        """The estimator for a step from s."""
        return self.estimator

    def _limit(self, s: jax.Array, goal: jax.Array) -> jax.Array:
        """How far a step from s may go."""
        return goal

    def _with_exact_length(self, trial: TrialStep) -> TrialStep:
        """`trial`, whose `h` may come from other times than its fractions of the span."""
        return trial

    def _history_after(self, trial: TrialStep, memory: PyTree) -> PyTree:
        """The history for the next step. None reaches across `after_step`."""
        return memory if self.plan.after_step is None else self.first_memory
