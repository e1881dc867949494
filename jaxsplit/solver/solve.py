"""The entry point."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._status import Status
from .._tracing import is_traced, under_transformation
from .._trees import PyTree, complexify, is_complex
from ..methods.method import Method
from .compiled import run_compiled
from .integration import integrate
from .plan import Plan, make_plan, release
from .solution import Solution, SolveError


def solve(
    operators: Sequence[Any],
    t_span: Any,
    y0: PyTree,
    *,
    method: str | Method = "strang",
    steps: Any = None,
    dt: Any = None,
    rtol: Any = None,
    atol: Any = None,
    args: PyTree = None,
    subsolver: Any = None,
    save_at: Any = None,
    save_fn: Callable[..., PyTree] | None = None,
    after_step: Callable[..., PyTree] | None = None,
    max_steps: int | None = None,
    checkpoint: int | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Solution:
    """Solve y' = F1(t, y) + ... + FN(t, y) by operator splitting.

    Args:
        operators: The terms: functions `f(t, y, args)`, or `Operator`s.
        t_span: `(t0, t1)`. It may run backward.
        y0: Any pytree of arrays. It sets the precision, and a real state stays real.
        method: A name from `list_methods`, or a `Method`.
        steps, dt, rtol: Exactly one: that many equal steps; steps of `dt` with a shorter last
            one; or adaptive steps.
        atol: The absolute tolerance of adaptive steps. By default rtol / 1000.
        args: Any pytree, handed to every operator.
        subsolver: For plain functions: "euler", "heun", "rk3", "rk4", "rk5", "rk6", "rk8", a
            `Tableau` or a Diffrax solver. By default, the cheapest that keeps the order.
        save_at: Times in order, or "steps" for the start and every step.
        save_fn: `(t, y, args)`: what to save instead of the whole state.
        after_step: `(t, y, args) -> y`, applied after each accepted step.
        max_steps: A bound on the steps, rejected ones included. Reverse mode needs it when their
            number is traced or adaptive. Without it, an adaptive solve stops at a million.
        checkpoint: Levels of checkpointing in reverse mode. 0 stores everything, 1 each step,
            and k about k * steps^(1/k) states. By default 1, or 2 beyond 16 MiB.
        progress: Whether to show a progress bar.
        throw: Whether a failed solve raises `SolveError` when it is not being traced.

    >>> terms = [lambda t, y, args: -y, lambda t, y, args: jnp.cos(t)]
    >>> print(f"{js.solve(terms, (0, 1), 0.0, method='cstrang3', steps=64).y:.8f}")
    0.50694692
    """
    keywords: dict[str, Any] = {"method": method, "steps": steps, "dt": dt, "rtol": rtol}
    keywords |= {"atol": atol, "args": args, "subsolver": subsolver, "after_step": after_step}
    keywords |= {"max_steps": max_steps, "checkpoint": checkpoint, "progress": progress}
    saving = {"save_at": save_at, "save_fn": save_fn}

    def run(**changes: Any) -> tuple[Plan, Solution]:
        plan, _ = make_plan(operators, t_span, y0, **(keywords | changes))
        return plan, run_plan(integrate, plan)

    if isinstance(save_at, str) and rtol is not None and not under_transformation():
        plan, solution = _every_adaptive_step(run, saving, max_steps)
    else:
        plan, solution = run(**saving)
    return checked(solution, plan) if throw else solution


def run_plan(function: Callable[..., Solution], plan: Plan, *more: Any) -> Solution:
    """Run it, and again from a complex state if a traced Fourier symbol turns out to need one."""
    solution = run_compiled(function, plan, *more)
    real = not all(map(is_complex, jax.tree.leaves(plan.y0)))
    if (
        real
        and _is_readable(solution)
        and Status.STATE_NOT_REAL.value in np.asarray(solution.status)
    ):
        return run_compiled(function, plan._replace(y0=complexify(plan.y0)), *more)
    return solution


def checked(solution: Solution, plan: Plan | None) -> Solution:
    """Raise if `solution` is known to have failed."""
    if not _is_readable(solution) or not (status := np.asarray(solution.status)).any():
        return solution
    method, message = plan and release(plan.method), solution.message
    if (
        Status.NON_FINITE in status
        and method
        and not is_traced(method)
        and method.min_real_part < 0
    ):
        message += (
            f" The method {method.name!r} takes backward steps (least real part "
            f"{method.min_real_part:.3g}), which blow up on diffusion. Try one with positive real "
            "parts, such as 'complex-triple-jump-4'; js.list_methods(positive=True) names them."
        )
    raise SolveError(f"{message} Pass throw=False to get the partial solution instead.", solution)


def _is_readable(solution: Solution) -> bool:
    return not is_traced(solution) and solution.status.is_fully_addressable


def _every_adaptive_step(
    run: Callable[..., tuple[Plan, Solution]], saving: dict[str, Any], max_steps: int | None
) -> tuple[Plan, Solution]:
    """Save each step with no padding. Without a bound, a first solve counts them."""
    if max_steps is None:
        _, counted = run(progress=False)
        trials = int(counted.steps + counted.rejected)
        # A power of two seldom recompiles. A solve that ran out of steps has to stop as it did.
        max_steps = trials if counted.status == Status.MAX_STEPS else 2 << trials.bit_length()
    plan, solution = run(max_steps=max_steps, **saving)
    ys, ts = jax.tree.map(lambda x: x[: int(solution.steps) + 1], (solution.ys, solution.ts))
    return plan, dataclasses.replace(solution, ys=ys, ts=ts)
