"""A call of `solve` as one pytree that can cross `jit` and `vmap`, with the user's code traced."""

import dataclasses
import enum
from typing import NamedTuple

import jax
import numpy as np

from .._jax.deadlock import guarded_jit
from .._jax.sharding import Spread, spread_of
from .._jax.trees import all_real
from .._jax.types import PyTree, StateFunction
from .._jax.unstable.tracing import is_traced, under_transformation, under_vmap
from .._warnings import warn
from ..jaxprs.rewrite import Rewrite
from ..operators.binding.binder import Binder
from ..operators.context import Clock, Context
from ..staging.cache import Jit, Unkeyed
from ..staging.opaque import Opaque
from ..staging.pausing import pausing_jit
from ..staging.traced import Traced, Tracer
from .call import Call
from .callbacks import traced_at_a_point, traced_change_of_state, traced_condition
from .events.event import Events, bind_events
from .events.given_jumps import (
    GivenJumps,
    following,
    given_jumps,
    warn_if_too_close,
    warn_of_unlisted_jumps,
)
from .initial_state import hints_about
from .keys import why_noise_is_refused
from .loop.duration import SHORT, Duration, guess_duration
from .loop.layout import Layout, Setting, lay_out
from .margins import Margins, traced_margins
from .reversibility import require_reversible
from .rewrites import rewrites_for
from .schemes.scheme import JoinedSteps, Scheme, checked_scheme
from .schemes.terms import settle
from .times.grid import Grid
from .times.lanes import Timetable
from .times.span import namespace, require
from .times.tolerance import Tolerance


@dataclasses.dataclass(frozen=True)
class Options:
    """What shapes the compiled program, besides the layout."""

    tune_for: str
    dtypes: tuple[np.dtype, ...]  # Of the state's arrays, some of which may be real in `y0`.
    in_sweep: bool
    checkpoint: int | None  # The levels, if they are given.
    is_reversible: bool
    may_stack: bool  # Many small arrays of the state may share stacks.
    progress: bool
    nonnegative: bool
    rewrites: tuple[Rewrite, ...]
    spread: Spread | None  # How one state lies on several devices.
    lanes_may_differ: bool  # The solve may be one of a batch whose lanes reach their stops apart.
    # A failed lane of a batch may step on with the others, and NaN could hang the user's code.
    shields_failed_lanes: bool
    maskable: bool  # The user's code has no callback or loop, so it may run for nothing.


class Plan(NamedTuple):
    scheme: Scheme
    y0: PyTree
    args: Opaque
    times: Grid | Tolerance  # For a sweep, stacked over its lanes.
    save_fn: StateFunction | None
    after_step: StateFunction | None
    layout: Layout
    options: Options
    jumps: GivenJumps | None
    stop_when: StateFunction | None  # None if there are `events`, which then hold it.
    events: Events | None
    margins: Margins | None  # For adaptive steps: those of the operators' switches, if any.
    key: jax.Array | None  # None without noise.
    save_shapes: Unkeyed  # The shapes of one save.
    # A function for each `js.Fourier` on a real state: whether that state is sure to stay real.
    stays_real: Unkeyed
    gives_up_early: Unkeyed  # Whether the solve has fewer trials than the call allows.
    traces: Unkeyed  # `Tracer.labelled`.
    omissions: Unkeyed  # `Findings.omissions`.

    @property
    def transformed(self) -> bool:
        """Whether a transformation surrounds the solve. If not, no derivative can be asked for."""
        return self.layout.for_derivative is not None

    @property
    def jit(self) -> Jit:
        """What compiles this plan's program."""
        return pausing_jit if self.layout.pauses else guarded_jit

    def joined_steps(self, y: PyTree) -> JoinedSteps | None:
        """The scheme's way to join fixed steps, if nothing in this solve comes between them."""
        between = self.changes_each_step or self.stop_when is not None or self.jumps is not None
        return None if between else self.scheme.joined(y)

    @property
    def conditions(self) -> list[StateFunction]:
        """`stop_when`, and the condition of each event that has one."""
        events = self.events
        of_events = [events.stop_after, *(x.condition for x in events.each)] if events else []
        return [x for x in (self.stop_when, *of_events) if x is not None]

    @property
    def changes_each_step(self) -> bool:
        """Whether the state itself is needed after every step, and may be changed there."""
        return self.after_step is not None or self.options.nonnegative or self.events is not None


class Lanes(NamedTuple):
    """What a sweep adds. The call's steps, dt or rtol is a list, and `Plan.times` is stacked."""

    side_by_side: bool
    members: int
    has_mesh: bool  # The devices share the batch, so each holds whole states.
    at_once: int = 1  # The most solves that share a loop.


_ONE_LANE = Lanes(side_by_side=False, members=1, has_mesh=False)


class Outline(NamedTuple):
    """What a study needs to know of a call."""

    order: int | None  # It can be higher on a state that is real, or paired. Noise has none.
    noisy: bool
    may_pulse: bool  # A term may act so briefly that long steps all miss it.
    jumps: GivenJumps | None
    crossing: bool  # Whether the solve may stop at a root, which has the method's order.


class Use(enum.Enum):
    """How a plan will be run."""

    ANY = enum.auto()
    # As one solve that may start again. Adaptive steps may run for long and so need pauses, but
    # small ones first go without, and `Plan.gives_up_early` instead.
    FIRST_TRY = enum.auto()
    STEPPING = enum.auto()  # By a stepper, whose later calls any transformation may surround.


class _Bound(NamedTuple):
    """A call's method and callbacks, traced on its state."""

    scheme: Scheme
    context: Context  # With the state's final dtypes, and what tracing found.
    jumps: GivenJumps | None
    after_step: Traced | None
    save_fn: Traced | None
    saved: Opaque  # The shapes of one save.
    stop_when: Traced | None
    events: Events | None
    margins: Margins | None


def make_plan(call: Call, lanes: Lanes | None = None, use: Use = Use.ANY) -> Plan:
    """Check a call, bind its method and callbacks, and choose its loop."""
    y0, call, notes = call.y0, call.checked(), list[str]()
    transformed = use is Use.STEPPING or under_transformation() or is_traced(call)
    given = getattr(call, call.control)
    context = _context_of(call).replace(
        differentiated=transformed,
        clock=Clock(
            adapts=call.control == "rtol",
            against_noise=why_noise_is_refused(call.control, call.key),
        ),
        warn=notes.append,
    )
    table = Timetable.of(call, given if lanes else [given])
    sizes = table.longest_step if transformed else None
    with hints_about(y0):
        bound = _bind_with_callbacks(call, context.replace(sizes=sizes))
    context, findings = bound.context, bound.context.findings
    if call.is_reversible:
        require_reversible(call, bound.scheme, context, is_stepper=use is Use.STEPPING)
    if use is not Use.STEPPING and not findings.noisy:  # Noise dwarfs any rounding.
        table.warn_of_rounding()

    options = _options(call, context, lanes, use)
    table, layout, trials = _choose_loop(bound, table, lanes or _ONE_LANE, options, use)
    times = _times(table, trials, findings.noisy)
    for note in dict.fromkeys(notes):
        warn(note)

    return Plan(
        scheme=bound.scheme,
        y0=call.y0,
        args=Opaque.of(call.args, floats=True),
        times=jax.tree.map(lambda *xs: namespace(xs).stack(xs), *times) if lanes else times[0],
        save_fn=bound.save_fn,
        after_step=bound.after_step,
        layout=layout,
        options=options,
        jumps=bound.jumps,
        stop_when=bound.stop_when,
        events=bound.events,
        margins=bound.margins,
        key=call.key if findings.noisy else None,
        save_shapes=Unkeyed(bound.saved.value),
        stays_real=Unkeyed(findings.stays_real),
        gives_up_early=Unkeyed(bool(trials)),
        traces=Unkeyed(context.tracer.labelled),
        omissions=Unkeyed(findings.omissions),
    )


def _choose_loop(
    bound: _Bound, table: Timetable, batch: Lanes, options: Options, use: Use
) -> tuple[Timetable, Layout, int | None]:
    """The final timetable, the loop's layout, and the trials after which a first try gives up."""
    jumps, events, transformed = bound.jumps, bound.events, bound.context.differentiated
    duration = _duration(bound.scheme, bound.context, table, batch, options)
    # A second try would repeat the user's callbacks and the progress bar.
    may_start_again = use is Use.FIRST_TRY and options.maskable and not options.progress
    trials = duration.trials if may_start_again else None
    setting = Setting(
        side_by_side=batch.side_by_side,
        transformed=transformed,
        # An event is looked for behind a branch, so with events a GPU waits in each step anyway.
        masked=options.tune_for == "gpu" and options.maskable and events is None,
        jumps_move=bool(jumps and transformed and jumps.can_move),
        duration=SHORT if trials else duration,
    )
    cuts = (jumps.size if jumps else 0) + (events.cuts if events else 0)
    table, layout = lay_out(table.with_cuts(cuts), setting)
    return table, layout, trials


def _duration(
    scheme: Scheme, context: Context, table: Timetable, batch: Lanes, options: Options
) -> Duration:
    """How long the call may run. One that cannot pause counts as short."""
    # XLA lays out a spread state by the whole program, so its pieces would exchange more. And
    # several processes, each with its own clock, would cut different pieces.
    if context.differentiated or options.spread or batch.has_mesh and jax.process_count() > 1:
        return SHORT
    return guess_duration(scheme, context, table, batch.members, batch.at_once)


def _times(table: Timetable, trials: int | None, noisy: bool) -> list[Grid | Tolerance]:
    """The times of each lane. Adaptive steps give up after so many `trials`, if that is given."""
    times = [lane.times for lane in table.lanes]
    if noisy:
        message = "Noise cannot run backward in time, but t_span is ({}, {}). Swap its ends."
        require(~(times[0].t1 < times[0].t0), message, times[0].t0, times[0].t1)
    return [x.with_at_most(trials) if trials and isinstance(x, Tolerance) else x for x in times]


def _options(call: Call, context: Context, lanes: Lanes | None, use: Use) -> Options:
    side_by_side, members, has_mesh, _ = lanes or _ONE_LANE
    transformed = context.differentiated
    depends_on_the_state = call.control == "rtol" or call.events is not None
    is_batched = members > 1 or transformed and under_vmap()
    spread = None if has_mesh else spread_of(call.y0)
    # Rounding and recovery are judged array by array, and a stepper shows its arrays. A batch runs
    # faster with each array's lanes side by side.
    needs_arrays = context.findings.transforms or context.nonnegative or call.is_reversible
    needs_arrays |= use is Use.STEPPING or is_batched or side_by_side or spread is not None
    return Options(
        tune_for=context.tune_for,
        dtypes=tuple(x.dtype for x in jax.tree.leaves(context.y)),
        in_sweep=bool(lanes),
        checkpoint=None if isinstance(call.checkpoint, str) else call.checkpoint,
        is_reversible=call.is_reversible,
        may_stack=not needs_arrays,
        progress=bool(call.progress),
        nonnegative=context.nonnegative,
        rewrites=rewrites_for(context, spread, is_batched),
        spread=spread,
        # A `vmap` outside a `jit` cannot be seen from here.
        lanes_may_differ=is_batched or side_by_side or transformed and depends_on_the_state,
        shields_failed_lanes=not context.tracer.maskable and (transformed or bool(lanes)),
        maskable=context.tracer.maskable,
    )


def outline(call: Call) -> Outline:
    y0, call = call.y0, call.checked()
    with hints_about(y0):
        scheme, context, jumps = _bind(call, _context_of(call))
    noisy = context.findings.noisy
    events = bind_events(call.events or [], call.max_events, call.stop_when, context)
    order = None if noisy else scheme.method_order
    may_pulse = context.findings.reads_time or context.findings.may_pulse
    return Outline(order, noisy, may_pulse, jumps, events.stops_at_a_crossing)


def _context_of(call: Call) -> Context:
    more = {"subsolver": call.subsolver, "nonnegative": bool(call.nonnegative)}
    return Binder.of(call.y0, call.args, call.tune_for, tracer=Tracer(call), **more)


def _bind(call: Call, context: Context) -> tuple[Scheme, Context, GivenJumps | None]:
    """The scheme of a checked call, the context with the state's final dtypes, and the jumps."""
    jumps = given_jumps(call.jumps, context)
    context = context.replace(clock=context.clock._replace(jumps=bool(jumps)))
    context = context.replace(y=settle(call.operators, context))
    if context.nonnegative and not all_real(context.y):
        raise TypeError("nonnegative=True needs a real state, but y0 or an operator is complex.")
    integrator = call.integrator
    scheme = checked_scheme(integrator, integrator.bind(call.operators, context))
    context.require_no_pairs_needed()
    if jumps:
        jumps = following(jumps, context)
        warn_if_too_close(call.jumps, call.args, call.t_span, context)
    if call.jumps is None:
        warn_of_unlisted_jumps(context, is_adaptive=call.control == "rtol")
    return scheme, context, jumps


def _bind_with_callbacks(call: Call, context: Context) -> _Bound:
    scheme, context, jumps = _bind(call, context)
    after_step, save_fn, saved = _callbacks(call, context)
    stop_when, events = _interruptions(call, context)
    margins = traced_margins(call.operators, context) if call.control == "rtol" else None
    return _Bound(scheme, context, jumps, after_step, save_fn, saved, stop_when, events, margins)


def _callbacks(call: Call, context: Context) -> tuple[Traced | None, Traced | None, Opaque]:
    """The traced `after_step` and `save_fn`, and the shapes of one save."""
    after_step = None
    if call.after_step is not None:
        after_step = traced_change_of_state("after_step", call.after_step, context)
    if call.save_fn is None:
        return after_step, None, Opaque.of(context.y)
    trace = traced_at_a_point("save_fn", call.save_fn, context)
    return after_step, trace.function, trace.output


def _interruptions(call: Call, context: Context) -> tuple[Traced | None, Events | None]:
    """The traced `stop_when` if it is alone, and else the events, which include it."""
    if call.events is not None:
        return None, bind_events(call.events, call.max_events, call.stop_when, context)
    if call.stop_when is None:
        return None, None
    return traced_condition("stop_when", call.stop_when, context).function, None
