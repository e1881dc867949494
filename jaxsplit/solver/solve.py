"""The entry point."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.typing import ArrayLike

from .._interrupts import interruptible
from .._jax.devices import require_room
from .._jax.folding import kept_from_folding
from .._jax.trees import all_complex, complexify, nbytes
from .._jax.types import PyTree, StateFunction
from .._jax.unstable.tracing import is_traced, under_transformation
from .._status import Status
from ..methods.method import Method
from ..staging.cache import compiled
from .adjoints.omissions import warning_of_omissions
from .adjoints.recovery import warning_if_lost
from .afterwards import warn_if_unstable, warn_of_rounding
from .call import Call
from .events.event import Event
from .initial_state import as_state, require_finite, require_nonnegative
from .integration import integrate
from .plan import Lanes, Plan, Use, make_plan
from .schemes.scheme import Integrator
from .solution import Solution, SolveError

Program = Callable[[], Solution]


@interruptible
def solve(
    operators: Sequence[PyTree],
    t_span: Sequence[ArrayLike] | ArrayLike,
    y0: PyTree,
    *,
    method: str | Method | Integrator = "strang",
    steps: ArrayLike | None = None,
    dt: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    atol: PyTree = None,
    max_dt: ArrayLike | None = None,
    args: PyTree = None,
    subsolver: object = None,
    save_at: Sequence[float] | ArrayLike | str | None = None,
    save_fn: StateFunction | None = None,
    after_step: StateFunction | None = None,
    jumps: Sequence[ArrayLike] | ArrayLike | Callable[[PyTree], PyTree] | None = None,
    stop_when: StateFunction | None = None,
    events: Sequence[Event] | None = None,
    max_events: int | None = None,
    nonnegative: bool = False,
    key: jax.Array | None = None,
    max_steps: int | None = None,
    checkpoint: int | str | None = None,
    progress: bool = False,
    throw: bool = True,
    tune_for: str | None = None,
) -> Solution:
    """Solve y' = F1(t, y) + ... + FN(t, y) by operator splitting, or by an exponential method.

    Args:
        operators: The terms: functions `f(t, y, args)`, or `Operator`s.
        t_span: `(t0, t1)`. It may run backward.
        y0: Any pytree of arrays. It sets the precision, and a real state stays real.
        method: A name from `list_methods`, or a `Method`. "etdrk4", "lawson-4" and
            "exponential-adams-4", "-6" and "-8" take the first linear operator exactly, and the
            sum of the others explicitly.
        steps, dt, rtol: Exactly one: that many equal steps; steps of `dt` with a shorter last
            one; or adaptive steps.
        atol: The absolute tolerance of adaptive steps: a number, an array or a pytree like the
            state. By default rtol / 1000, times the size of each component that is below 1.
        max_dt: The largest adaptive step. By default a hundredth of the span if an operator
            reads `t`.
        args: Any pytree, handed to every operator.
        subsolver: For plain functions: "euler", "heun", "rk3", "rk4", "rk5", "rk6", "rk8",
            "rk10"; for stiff ones "rodas3", "rodas4" or "rush-larsen"; a `Tableau` or a Diffrax
            solver. By default, the cheapest explicit one that keeps the order.
        save_at: Times in order, or "steps" for the start and every step.
        save_fn: `(t, y, args)`: what to save instead of the whole state.
        after_step: `(t, y, args) -> y`, applied after each accepted step.
        jumps: Times at which an operator jumps, or a function of `args` that gives them. A step
            that holds one is cut there, and no flow sees the other side.
        stop_when: `(t, y, args)`. A real number ends the solve where it first changes sign, and a
            boolean after the first step that makes it true. Later saves are NaN.
        events: A list of `Event`s, each of which changes the state or stops the solve, at given
            times or where a condition changes sign.
        max_events: How often each event may fire before the solve fails. By default 100, or the
            length of the longest list of times.
        nonnegative: Whether no entry of the state may turn negative. Adaptive steps retry, also
            those of "rodas3" and "rodas4", and fixed steps fail. Only rounding is set to 0.
        key: A JAX random key, for `Noise`.
        max_steps: A bound on the steps, rejected ones included. Reverse mode needs it when their
            number is traced or adaptive. Without it, an adaptive solve stops at a million.
        checkpoint: Levels of checkpointing in reverse mode. 0 stores each flow's input or more,
            1 each step, and k about k * steps^(1/k) states. By default 1, or 2 beyond 16 MiB.
            "reversible" stores none, and undoes fixed steps of exact flows instead.
        progress: Whether to show a progress bar.
        throw: Whether a failed solve raises `SolveError` when it is not being traced. Such a call
            also warns of fixed steps that turn out unstable.
        tune_for: "cpu" or "gpu": the shape of the compiled loop. By default that for JAX's default
            device. Either runs anywhere, with the same answers up to rounding.

    >>> terms = [lambda t, y, args: -y, lambda t, y, args: jnp.cos(t)]
    >>> print(f"{js.solve(terms, (0, 1), 0.0, method='cstrang3', steps=64).y:.8f}")
    0.50694692
    """
    call = Call(
        operators,
        t_span,
        y0,
        method,
        steps,
        dt,
        rtol,
        atol,
        args,
        subsolver,
        save_at,
        save_fn,
        after_step,
        max_steps,
        checkpoint,
        progress,
        tune_for,
        max_dt,
        jumps,
        stop_when,
        key,
        nonnegative,
        events,
        max_events,
    )
    if call.saves_every_step and rtol is not None and not under_transformation():
        solution = _every_adaptive_step(call)
    else:
        solution = program_for(call, may_wait=throw)()
    if throw and _is_readable(checked(solution, call)):
        if rtol is None:
            warn_if_unstable(solution, call, lambda other: program_for(other)())
        else:
            warn_of_rounding(solution, rtol)
    return solution


def _compile_solve(plan: Plan) -> Program:
    return compiled(integrate, plan, jit=plan.jit)


def program_for(
    call: Call,
    lanes: Lanes | None = None,
    compile_plan: Callable[[Plan], Program] = _compile_solve,
    may_wait: bool = True,
) -> Program:
    """The compiled call, with the user's code traced as it is now. Running it traces nothing.

    It starts again in two cases: from a complex state, if a traced Fourier symbol turns out to need
    one; and with pauses, if small adaptive steps turn out to be many. To see either, it waits for
    the status. Unless it `may_wait`, it does so for a symbol only if that is in doubt.
    """
    plan = make_plan(call, lanes, Use.FIRST_TRY)
    if saves := plan.layout.stops.saves:
        solves = np.size(plan.times.t0) * (lanes.members if lanes else 1)
        time = jax.ShapeDtypeStruct((), plan.times.t0.dtype)
        require_room(saves * solves, nbytes((time, jax.tree.leaves(plan.save_shapes.value))))
    if plan.options.is_reversible:
        plan = warning_if_lost(plan)
    program, tests = compile_plan(kept_from_folding(plan)), plan.stays_real.value
    looks = bool(tests) and not plan.transformed and (may_wait or not all(x() for x in tests))
    is_cut_short = plan.gives_up_early.value

    def run() -> Solution:
        nonlocal call, program, looks, is_cut_short
        solution = warning_of_omissions(program(), plan.omissions.value)
        if not ((looks or is_cut_short) and _is_readable(solution)):
            return solution
        status = np.asarray(solution.status)
        if looks and Status.STATE_NOT_REAL in status:
            call, looks = call._replace(y0=complexify(as_state(call.y0))), False
        elif not (is_cut_short and Status.MAX_STEPS in status):
            return solution
        program, is_cut_short = compile_plan(make_plan(call, lanes)), False
        return run()

    return run


def with_settled_state(call: Call, use: Use) -> tuple[Call, Plan]:
    """A call that cannot start again, and its plan. A short step shows if it needs a complex y0."""
    plan = make_plan(call, use=use)
    if under_transformation() or all(is_sure() for is_sure in plan.stays_real.value):
        return call, plan
    span = plan.times.t0, plan.times.t0 + 1e-9 * plan.times.length
    problem = call.operators, span, call.y0, call.method
    probe = Call(
        *problem, steps=1, args=call.args, subsolver=call.subsolver, jumps=[], key=call.key
    )
    if all_complex(program_for(probe)().y):
        call = call._replace(y0=complexify(as_state(call.y0)))
    return call, make_plan(call, use=use)


def checked(solution: Solution, call: Call | None) -> Solution:
    """Raise if `solution` is known to have failed."""
    if not _is_readable(solution) or not (status := np.asarray(solution.status)).any():
        return solution
    if call and Status.INVALID_INPUT in status:
        require_finite(call.y0)
        if call.nonnegative:
            require_nonnegative(call.y0)
    blew_up = Status.NON_FINITE in status or Status.SUBSOLVER_FAILED in status
    hint = call.integrator.blow_up_hint if blew_up and call else ""
    message = f"{solution.message} {hint}".strip()
    raise SolveError(f"{message} Pass throw=False to get the partial solution instead.", solution)


def _is_readable(solution: Solution) -> bool:
    status = solution.status
    return not is_traced(solution) and (status.is_fully_addressable or status.is_fully_replicated)


def _every_adaptive_step(call: Call) -> Solution:
    """Save each step with no padding. Without a bound, a first solve counts them."""
    if call.max_steps is None:
        counted = program_for(call._replace(save_at=None, save_fn=None, progress=False))()
        trials = int(counted.steps + counted.rejected)
        # A power of two seldom recompiles. A solve that ran out of steps has to stop as it did.
        ran_out = counted.status == Status.MAX_STEPS
        call = call._replace(max_steps=trials if ran_out else 2 << trials.bit_length())
    solution = program_for(call)()
    ys, ts = jax.tree.map(lambda x: x[: int(solution.steps) + 1], (solution.ys, solution.ts))
    return dataclasses.replace(solution, ys=ys, ts=ts)
