"""Take a solve one step at a time, to couple it to other code or to run it without an end."""

import functools
import os
import pathlib
import time
import warnings

import jax
import numpy as np
from jax.typing import ArrayLike

from ..._checks import MOST_STEPS, whole_number
from ..._interrupts import interruptible
from ..._jax.types import Numeric, PyTree
from ..._jax.unstable.tracing import is_traced, under_transformation
from ..._status import STOPPED
from ...staging.pausing import next_piece
from ..call import Call
from ..integration import Integration
from ..loop.loops import Loop
from ..plan import Plan, Use, make_plan
from ..solution import SolveError
from ..solve import checked, with_settled_state
from ..times.grid import Grid
from ..times.span import real_numbers
from ..times.tolerance import DEFAULT_MAX_STEPS
from . import archive
from .endless import is_endless, with_finite_span, without_an_end
from .given_args import are_the_same, data_of
from .identity import Identity
from .legs import (
    AT_THE_END,
    UNFINISHED,
    Arrival,
    is_between,
    reach_time,
    take_a_whole_step,
    take_steps,
)
from .position import Position
from .programs import Programs, most_steps
from .renewal import Kept, Renewal, Setups, renewal_for
from .stepper_state import Progress, Run, StepperState

_NOT_FOR_A_STEPPER = {
    "save_at": "Call advance(state, t) for each time, or use js.record.",
    "save_fn": "Apply it to state.y, or use js.record.",
    "progress": "Put your own bar round the loop of steps.",
}


class Stepper:
    """A solve that goes on step by step. `Problem.stepper` makes one.

    Its methods work under `jit`, `scan`, `vmap` and `grad`. As under `jit`, the operators are
    traced once, so pass what changes as `args`.
    """

    def __init__(self, call: Call, throw: bool = True) -> None:
        for name, remedy in _NOT_FOR_A_STEPPER.items():
            if (value := getattr(call, name)) is not None and value is not False:
                raise TypeError(f"A stepper takes no {name}. {remedy}")
        self._throw, self._span, self._max_steps = throw, call.t_span, None
        self._piece = 1  # The steps that `advance` takes at a time.
        self._last_renewal: tuple[Kept | None, list[Numeric]] = None, []  # And the arrays it read.
        if call.max_steps is not None:
            self._max_steps = min(whole_number("max_steps", call.max_steps), MOST_STEPS)
        # The caller may go on to change these in place.
        y0, args = jax.tree.map(
            lambda x: x.copy() if isinstance(x, np.ndarray) else x, (call.y0, call.args)
        )
        events = [] if call.events is None else call.events
        call = call._replace(y0=y0, args=args, max_steps=MOST_STEPS, events=events)
        endless = is_endless(call)
        self._call, plan = with_settled_state(
            with_finite_span(call) if endless else call, Use.STEPPING
        )
        identity = self._identity(plan)
        plan = without_an_end(plan, call) if endless else plan
        self._times, self._programs = plan.times, Programs(plan, self._require_same_code)
        self._plan = self._programs.plan
        token = object() if identity.unknowns else None
        self._run = Run(identity, renewal_for(self._plan), len(events), call.max_events, token)
        # That way waits for each step, as `throw` does anyway. A step that it cannot take is taken
        # again, which would repeat the user's callbacks.
        is_plain = not events and call.stop_when is None and not plan.options.shields_failed_lanes
        self._tries_whole_steps = throw and is_plain

    def init(self) -> StepperState:
        """The state at the start of the span, after any event at that time."""
        start = self._programs.of(_start, self._run.renewal, loop=self._loop(0))
        now, setups = start(self._plan.args.data)
        anchor = now if isinstance(self._times, Grid) else None
        state = StepperState(Progress(now, anchor, np.False_, setups), self._run)
        if self._throw:
            checked(state._solution(), self._call)
        events = self._plan.events
        has_times = events and any(event.times is not None for event in events.each)
        return self._step(state, None, count=0) if has_times else state

    def step(self, state: StepperState, args: PyTree = None) -> StepperState:
        """The state after one accepted step. `args` replaces the problem's for this step."""
        return self._step(state, args, count=1)

    @interruptible
    def advance(self, state: StepperState, t: ArrayLike, args: PyTree = None) -> StepperState:
        """The state at exactly the time `t`. `args` replaces the problem's until then.

        Fixed steps reach a time between two of them as they reach a save, so it changes no later
        state, unless you `replace` this one's `y` or pass `args`.
        """
        goal, bound = real_numbers("t", t)[0], self._max_steps
        (now, anchor, _, setups), data, setup = self._ready(state, args)
        self._require_ahead(now.t, goal)
        left = bound or (MOST_STEPS if anchor else DEFAULT_MAX_STEPS)
        if bound is None and isinstance(self._times, Grid) and under_transformation():
            bound = most_steps(self._times, now.t, goal, self._span[1])
        leg = self._programs.of(reach_time, loop=(loop := self._loop(bound)))
        while True:
            # A direct call runs in pieces, between which Python can act on Ctrl-C.
            steps, clock = left if loop else min(self._piece, left), time.perf_counter()
            limits = state.t, goal, np.int32(steps), np.bool_(steps == left)
            arrival = leg(data, setup, now, anchor, *limits)
            if loop or np.asarray(arrival.report) != UNFINISHED:
                return self._after(state, setups, arrival, args is not None)
            self._piece = next_piece(steps, time.perf_counter() - clock)
            now, anchor, left = arrival.now, arrival.anchor, left - steps

    def load(self, path: str | os.PathLike[str]) -> StepperState:
        """The state that `state.save(path)` wrote for this problem, in any process."""
        source = os.fspath(path)
        identity, arrays = archive.from_bytes(pathlib.Path(path).read_bytes(), source)
        self._require_same_run(identity, source)
        self._run.identity.require_known("This stepper can load no file")
        fresh, batch = self.init(), np.shape(arrays.get("t", 0))
        parts = archive.filled(fresh._parts(), arrays, source, batch)
        program = self._programs.of(_restored, self._run.renewal, loop=None)
        restore = functools.partial(program, self._plan.args.data, fresh._progress.setups)
        for _ in batch:
            restore = jax.vmap(restore)  # type: ignore[assignment]
        return StepperState(
            restore(parts)._replace(changed=np.asarray(parts["changed"])), self._run
        )

    def _step(self, state: StepperState, args: PyTree, count: int) -> StepperState:
        (now, anchor, _, setups), data, setup = self._ready(state, args)
        loop, has_args = self._loop(1), args is not None
        if self._tries_whole_steps and anchor is now and count and not loop:
            new, is_fine = self._programs.of(take_a_whole_step, loop=None)(data, setup, now)
            if np.asarray(is_fine):
                return StepperState(Progress(new, new, np.bool_(has_args), setups), state._run)
        leg = self._programs.of(take_steps, count, loop=loop)
        return self._after(state, setups, leg(data, setup, now, anchor), has_args)

    def _loop(self, steps: int | None) -> Loop | None:
        """The loop for a derivative of at most so many steps, or None in a direct call."""
        return self._programs.loop_for(steps) if under_transformation() else None

    def _ready(self, state: StepperState, args: PyTree) -> tuple[Progress, list[Numeric], PyTree]:
        """The progress with nothing stale in it, the arrays of `args`, and the setup for them."""
        if not isinstance(state, StepperState):
            raise TypeError(f"state must come from the stepper's init or load, got {state!r}.")
        if state._run is not self._run:
            self._require_interchangeable(state._run)
        progress, has_args = state._progress, args is not None
        if progress.now.t.ndim:
            raise ValueError("This state is a batch. Step it with jax.vmap(stepper.step).")
        data = data_of(args, self._plan.args) if has_args else self._plan.args.data
        if has_args:
            anchor = progress.anchor and progress.now
            progress = Progress(progress.now, anchor, np.True_, progress.setups)
        # A flag on the device would take a wait to read, so the program reads it.
        if isinstance(progress.changed, jax.Array) or progress.changed:
            progress = self._renew(progress, data, has_args)
        return progress, data, self._run.renewal.current(progress.setups, has_args)

    def _renew(self, progress: Progress, data: list[Numeric], has_args: bool) -> Progress:
        """`progress` after a change of `y` or `args`."""
        renewal, (last_kept, last_read) = self._run.renewal, self._last_renewal
        read, is_direct = [data[k] for k in renewal.read], not under_transformation()
        # A controller mostly changes other entries of `args`. Seeing that here saves a program.
        serves = is_direct and progress.setups.kept is last_kept and are_the_same(read, last_read)
        if not renewal.is_needed(has_args and not serves):
            return progress
        renew = self._programs.of(_renewed, renewal, has_args, loop=self._loop(0))
        kept, start = renew(data, progress)
        if kept and is_direct:
            self._last_renewal = kept, read
        is_apart = progress.anchor is not None and progress.anchor is not progress.now
        setups = progress.setups._replace(kept=kept or progress.setups.kept)
        return Progress(
            progress.now if is_apart else start, progress.anchor and start, np.False_, setups
        )

    def _after(
        self, old: StepperState, setups: Setups, arrival: Arrival, has_args: bool
    ) -> StepperState:
        """The state after a leg. If that had its own `args`, they change again with the next."""
        now, anchor, report = arrival
        if old._progress.anchor and (has_args or not anchor):
            anchor = now
        new = StepperState(Progress(now, anchor, np.bool_(has_args), setups), old._run)
        if self._throw and not is_traced(report) and (code := int(np.asarray(report))):
            if code == AT_THE_END or code == STOPPED and old.stopped:
                cause = "has stopped" if code == STOPPED else "is at the end of t_span"
                raise ValueError(f"The run {cause}, at t = {old.t:.9g}, and can go no further.")
            if code > 0:
                message = f"{new.message} Pass throw=False to get the failed state instead."
                raise SolveError(message, new._solution())
        return new

    def _identity(self, plan: Plan) -> Identity:
        return Identity.of(self._call._replace(t_span=self._span), plan)

    def _require_same_run(self, identity: Identity, source: str) -> None:
        if differences := self._run.identity.differences(identity):
            raise ValueError(f"{source} belongs to a different problem: {differences}.")

    def _require_interchangeable(self, other: Run) -> None:
        """A state holds what its own stepper has prepared, which must serve this one too."""
        self._require_same_run(other.identity, "This state")
        if other.token is not self._run.token:
            for run in other, self._run:
                run.identity.require_known("This state is from another stepper, and may not fit")
        if other.max_events != self._run.max_events:
            raise ValueError(
                "This state has another max_events. Save it, and load it with this stepper."
            )

    def _require_same_code(self) -> None:
        """A program is found by the first trace of the user's code, and must not get another's."""
        with warnings.catch_warnings(action="ignore"):
            identity = self._identity(make_plan(self._call, use=Use.STEPPING))
        if differences := identity.differences(self._run.identity):
            raise ValueError(
                f"The problem has changed since its stepper was made: {differences}. Pass what "
                "changes as args, or make a new stepper."
            )

    def _require_ahead(self, t: jax.Array, goal: Numeric) -> None:
        t0, t1 = self._times.t0, self._times.t1
        if not is_traced((t, goal, t0, t1)) and not is_between(np.asarray(t), goal, t1, t0):
            raise ValueError(
                f"t must be a finite time from the state's, {t:.9g}, to the end of t_span, "
                f"{self._span[1]:.9g}; got {goal}."
            )


def _start(plan: Plan, renewal: Renewal) -> tuple[Position, Setups]:
    integration = Integration(plan)
    carry = integration.start()
    return Position.of(carry.state, plan.times.t0), renewal.first(integration.plan, carry.setup)


def _renewed(
    plan: Plan, renewal: Renewal, has_args: bool, progress: Progress
) -> tuple[Kept | None, Position]:
    """The next `Setups.kept`, and the position to go on from."""
    now, anchor, changed, setups = progress
    start = anchor or now
    kept, state = renewal.renewed(plan, has_args, setups, start.state, changed)
    start = Position.of(state, start.t)
    return kept, start


def _restored(plan: Plan, renewal: Renewal, fresh: Setups, parts: dict[str, PyTree]) -> Progress:
    now, anchor = (x and Position.of(x, parts["t"]) for x in (parts["now"], parts["anchor"]))
    return Progress(now, anchor, parts["changed"], renewal.restored(plan, fresh, parts["setups"]))
