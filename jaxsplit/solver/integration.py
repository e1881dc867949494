"""From a plan to a solution, inside `jit`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._tracing import any_lane, vary_like
from .._trees import PyTree, is_inexact, nan_like, nbytes, real_dtype, select
from ..operators.base import Setting
from .adaptive import Adaptive
from .captured import snapshot, tracers
from .course import ZERO, Course
from .derivatives import differentiated_as, explosive, forward_only, hoisted, with_derivative_of
from .fixed import Fixed
from .grid import Grid
from .loop import Moves, Run, march
from .memory import require_room
from .plan import Plan, as_operators, release
from .progress import Progress
from .sharding import with_automatic_sharding
from .solution import Solution
from .state import settle
from .stepper import Stepper
from .ticks import run_ticks

Warn = Callable[[str], None]


def integrate(warn: Warn, plan: Plan) -> Solution:
    def solve(plan: Plan) -> Solution:
        integration = Integration(warn, plan)
        return integration.finish(integration.complete(integration.start()))

    return with_automatic_sharding(solve, plan)


class Integration:
    """A solve that can run to its end at once, or be resumed some ticks at a time."""

    def __init__(self, warn: Warn, plan: Plan) -> None:
        plan = vary_like(plan, (plan, tracers(snapshot(jax.tree.leaves(plan)))))
        operators, method = as_operators(plan.operators), release(plan.method)
        if method._model is not None and method.n_operators > 1 and _has_no_order(method):
            warn(f"The coefficients of {method.name!r} were changed, and no longer sum to 1.")
        setting = Setting("", plan.y0, plan.args, None, plan.subsolver, False, warn)
        y0 = settle(operators, setting)
        stepper = Stepper(operators, method, setting._replace(y=y0))
        plan = plan._replace(y0=y0, method=method)
        clock = plan.clock
        self.course: Course = (
            Fixed(plan, stepper, clock)
            if isinstance(clock, Grid)
            else Adaptive(plan, stepper, clock)
        )
        self.options = plan.options
        self.progress = Progress() if plan.options.progress else None

    def start(self) -> Run:
        state, saves, plan = self.course.start(), self.options.saves, self.course.plan
        saved = None
        if saves:
            keep = plan.save_fn or (lambda t, y, args: y)
            row = jax.eval_shape(lambda t, y: (t, keep(t, y, plan.args)), plan.clock.t0, plan.y0)
            require_room(saves, nbytes(row))
            saved = nan_like(jax.tree.map(lambda x: jnp.zeros((saves, *x.shape), x.dtype), row))
        return vary_like(Run(state, ZERO, saved), plan)

    def complete(self, run: Run) -> Run:
        options, progress = self.options, self.progress
        if not options.transformed:
            return march(self._moves(differentiated=False), run, options.saves, progress)

        def fast(moves: Moves, _: Any, run: Run) -> Run:
            return march(moves, run, options.saves, progress)

        def slow(moves: Moves, observe: Any, run: Run) -> Run:
            moves = moves._replace(observe=observe)
            if options.bound is None:
                return forward_only(march(moves, run, options.saves, progress))
            ticks = options.bound + options.saves + 1
            return run_ticks(moves, run, ticks, options, progress)

        observe = hoisted(self._moves(differentiated=True).observe, run.state, run.stop)
        return differentiated_as(fast, slow)(self._hoisted(run, False), observe, run)

    def resume(self, run: Run, ticks: int) -> Run:
        options = self.options
        moves = self._hoisted(run, differentiated=options.transformed)
        return run_ticks(moves, run, ticks, options, self.progress)

    def finish(self, run: Run) -> Solution:
        state, times = run.state, self.course.plan.clock.times
        if self.progress:
            self.progress.close(jnp.where(state.status == 0, 1, self.course.fraction(state)))
        ok = state.status == 0
        t, rejected = self.course.ending(state)
        y, (ts, ys) = select(ok, state.y, nan_like(state.y)), run.saved or (None, None)
        if self.options.transformed and not self.options.in_batch:
            lost = None if ts is None else jnp.isnan(ts)
            y, ys = _without_gradient(state.y, ~any_lane(ok), y, ys, lost)
        ts = ts if times is None else times
        return Solution(y, t, ys, ts, state.steps, jnp.asarray(rejected), ok, state.status)

    def _moves(self, differentiated: bool) -> Moves:
        course = self.course
        observe = functools.partial(course.observe, differentiated=differentiated)
        return Moves(course.pending, course.advance, observe, course.fraction)

    def _hoisted(self, run: Run, differentiated: bool) -> Moves:
        """The moves as a pytree of all they close over, which a custom derivative needs."""
        pending, advance, observe, fraction = self._moves(differentiated)
        return Moves(
            hoisted(pending, run.state, run.stop),
            hoisted(advance, run.state),
            hoisted(observe, run.state, run.stop),
            hoisted(fraction, run.state),
        )


def _has_no_order(method: Any) -> bool:
    return not isinstance(method.coefficients, jax.core.Tracer) and method.order == 0


def _without_gradient(
    last: PyTree, failed: jax.Array, y: PyTree, ys: PyTree, lost: Any
) -> tuple[PyTree, PyTree]:
    """Make a gradient non-finite, not silently zero, if it uses what a lone failed solve lost."""
    link = sum(x.real.sum().astype(real_dtype(last)) for x in jax.tree.leaves(last))

    def mark(x: jax.Array, where: Any) -> jax.Array:
        if not is_inexact(x):
            return x
        source = explosive(jnp.asarray(link).astype(x.real.dtype), failed).astype(x.dtype)
        where = jnp.reshape(where & failed, jnp.shape(where) + (1,) * (x.ndim - jnp.ndim(where)))
        return with_derivative_of(x, jnp.where(where, source, x))

    return jax.tree.map(lambda x: mark(x, True), y), jax.tree.map(lambda x: mark(x, lost), ys)
