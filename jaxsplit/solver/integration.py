"""From a plan to a solution, inside `jit`."""

import copy
import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from .._jax.derivatives import with_infinite_derivative
from .._jax.sharding import Spread, as_spec, scalars_on_the_mesh, with_automatic_sharding
from .._jax.transforms import any_lane, vary_like
from .._jax.trees import nan_like, select
from .._jax.types import PyTree, Shaped
from .._status import StatusCode
from ..jaxprs.rewrite import rewritten
from ..staging.traced import Captured
from .adaptive.controller import Adaptive
from .adaptive.cut import AdaptiveCut
from .adaptive.limited import AdaptiveLimited, AdaptiveLimitedCut
from .adjoints.passes import DerivativePass, ValuePass
from .adjoints.reversible import Link, WayBack, run_reversibly
from .adjoints.rule import LoopRun, run_differentiably
from .change_of_basis import in_own_basis
from .events.acting import Acting
from .events.stopping import Stopping
from .fixed.controller import Fixed
from .fixed.cut import FixedCut
from .fixed.limited import FixedLimited
from .loop.controller import Controller, End, LimitedWalker, Walker
from .loop.loops import Driver, Loop
from .loop.progress import Progress
from .loop.state import ZERO, Carry, ControllerCalls, DerivativeCalls, State
from .loop.table import SaveTable
from .plan import Plan
from .schemes.scheme import Scheme
from .solution import Solution
from .stacked import on_stacks
from .times.grid import Grid


def integrate(plan: Plan) -> Solution:
    def solve(plan: Plan) -> Solution:
        integration = Integration(plan)
        return integration.finish(integration.advance(integration.start()))

    return with_automatic_sharding(solve, plan, solution_specs)


class Integration:
    """A solve that can run to its end at once, or some blocks at a time."""

    is_wrapped = False

    def __init__(self, plan: Plan, setup: PyTree = None) -> None:
        """To go on from a `Carry`, pass its `setup`, which is then not computed again."""
        plan = plan._replace(y0=first_y(plan))
        plan = vary_like(plan, plan, skip=lambda x: isinstance(x, Captured))
        plan, self.unstacked = on_stacks(plan)
        plan, self.decode = in_own_basis(plan)
        self.plan = plan
        self.walker = self._walker_of(plan.scheme, setup)
        self.controller, self.table = _controller(self.walker), _save_table(plan)
        self.progress = Progress() if plan.options.progress else None

    def _walker_of(self, scheme: Scheme, setup: PyTree) -> Walker:
        plan = self.plan._replace(scheme=scheme)
        if setup is None and plan.options.rewrites:
            setup = self.rewritten(lambda: _walker(plan, None).setup)()
        return _walker(plan, setup)

    def through(self, controller: Controller) -> "Integration":
        """This solve, driven by a controller that wraps its own and has other stops."""
        other = copy.copy(self)
        other.controller, other.is_wrapped = controller, True
        other.table = dataclasses.replace(self.table, count=controller.saves)
        return other

    def start(self) -> Carry:
        state = self.rewritten(self.controller.start)()
        carry = vary_like(Carry(state, ZERO, self.table.empty()), self.plan)
        return scalars_on_the_mesh(carry)._replace(setup=self.controller.setup)

    def advance(self, carry: Carry, blocks: int | None = None) -> Carry:
        """Go on to the end. A layout that has `phases` can also go on by so many `blocks`."""
        layout, options, bare = self.plan.layout, self.plan.options, carry._replace(setup=None)
        loop = layout.for_value
        for_value = self._run(loop, ValuePass(loop.branches), blocks)
        if layout.for_derivative is None:
            result = for_value.loop.run(for_value.driver, for_value.calls, bare)
        else:
            loop = layout.for_derivative
            way = DerivativePass(loop.branches, layout.stops.movable, options.checkpoint)
            other = self._for_derivatives()
            for_derivative = other._run(loop, way, blocks, other.controller.derivative_calls())
            run = self._run_reversibly if options.is_reversible else run_differentiably
            result = run(for_value, for_derivative, bare)
        return result._replace(setup=carry.setup)

    def _for_derivatives(self) -> "Integration":
        """This solve with the scheme's form for derivatives, unless a wrapper drives it."""
        scheme = self.plan.scheme.for_derivatives(self.plan.y0)
        if scheme is self.plan.scheme or self.is_wrapped:
            return self
        return self.through(_controller(self._walker_of(scheme, self.walker.setup)))

    def _run_reversibly(self, for_value: LoopRun, for_tangent: LoopRun, carry: Carry) -> Carry:
        walker = self.walker
        assert isinstance(walker, Fixed)
        chain = walker.scheme.chain(bool(walker.joined))

        def links(walker: Walker) -> dict[int, Link]:
            assert isinstance(walker, Fixed)
            return {k: self.rewritten(functools.partial(walker.link, k)) for k in set(chain.kinds)}

        undoing = links(self._walker_of(walker.scheme.undoing(), None))
        back = WayBack(links(walker), undoing, walker.earlier, walker.taken_since)
        return run_reversibly(for_value, for_tangent, back, chain.kinds, carry)

    def finish(self, carry: Carry) -> Solution:
        options, times = self.plan.options, self.plan.times.save_times
        end = self.rewritten(self.controller.end)
        outcome = end(carry.state, self.table.rows(carry.saved))
        state, t, rejected, stopped, saved, event_times = self.reviewed(outcome, carry.state)
        ok, state = state.status == 0, state._replace(y=self.rewritten(self.decode)(state.y))
        if self.progress:
            self.progress.close(jnp.where(ok, 1, self.controller.fraction(state)))
        y, (ts, ys) = select(ok, state.y, nan_like(state.y)), saved or (None, None)
        if self.plan.transformed and not options.in_sweep:
            # A gradient that uses what a lone failed solve lost must not be silently zero.
            failed, source = ~any_lane(ok), (state.y, self.plan)
            y = with_infinite_derivative(y, failed, source)
            if ts is not None:
                ys = with_infinite_derivative(ys, failed & jnp.isnan(ts), source)
        y, ts = self.unstacked(y), ts if times is None else times
        rejected, stopped = jnp.asarray(rejected), jnp.asarray(stopped)
        return Solution(y, t, ys, ts, state.steps, rejected, ok, state.status, stopped, event_times)

    def reviewed(self, end: End, last: State) -> End:
        """`end`, with all that the steps gave lost if the `last` state does not pass its review."""
        if (verdict := self.review(last)) is None:
            return end
        is_void, results = (verdict != 0) & (end.state.status == 0), (end.saved, end.event_times)
        state = end.state._replace(status=jnp.where(is_void, verdict, end.state.status))
        t, stopped = jnp.where(is_void, self.plan.times.t0, end.t), end.stopped & ~is_void
        return End(state, t, end.rejected, stopped, *select(is_void, nan_like(results), results))

    def review(self, state: State) -> StatusCode:
        """`Walker.review`, in the form that suits the devices."""
        return self.rewritten(self.walker.review)(state)

    def _run(
        self, loop: Loop, way: ValuePass, blocks: int | None, more: DerivativeCalls | None = None
    ) -> LoopRun:
        controller = self.controller
        burst = functools.partial(controller.burst, loop.burst or 1)
        calls = ControllerCalls(
            controller.remaining,
            self.rewritten(controller.step),
            self.rewritten(burst) if loop.burst else None,
            self.rewritten(functools.partial(controller.save, way=way)),
            lambda state, j: controller.fraction(state),
            *(call and self.rewritten(call) for call in more or ()),
        )
        driver = Driver(self.table, way, self.progress, controller.has_moved)
        return LoopRun(loop.for_blocks(blocks) if blocks else loop, driver, calls)

    def rewritten(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """A part of the solve that may run the user's code, in the form that suits the devices.

        The parts are rewritten one by one, because a derivative builds its own loop from them.
        """
        return rewritten(function, *self.plan.options.rewrites)


def first_y(plan: Plan) -> PyTree:
    """`y0` with the dtypes of the state, some of whose arrays may have turned complex."""
    leaves, structure = jax.tree.flatten(plan.y0)
    pairs = zip(leaves, plan.options.dtypes, strict=True)
    return jax.tree.unflatten(structure, [x.astype(dtype) for x, dtype in pairs])


def _save_table(plan: Plan) -> SaveTable:
    def row(t: jax.Array, y: PyTree) -> PyTree:
        return t, y if plan.save_fn is None else plan.save_fn(t, y, plan.args.value)

    count, for_gpu = plan.layout.stops.saves, plan.options.tune_for == "gpu"
    shapes = jax.eval_shape(row, plan.times.t0, plan.y0) if count else None
    is_wide = any(x.dtype == np.complex128 for x in jax.tree.leaves(shapes))
    by_parts = for_gpu and is_wide and plan.options.lanes_may_differ
    return SaveTable(count, shapes, packs=for_gpu, by_parts=by_parts)


def _controller(walker: Walker) -> Controller:
    plan = walker.plan
    if plan.events is not None:
        assert isinstance(walker, LimitedWalker)
        return Acting(walker, plan.events)
    return walker if plan.stop_when is None else Stopping(walker, plan.stop_when)


def _walker(plan: Plan, setup: PyTree) -> Walker:
    if plan.events is not None:
        return _limited_walker(plan, setup)
    if isinstance(plan.times, Grid):
        return (FixedCut if plan.jumps else Fixed)(plan, plan.times, setup)
    return (AdaptiveCut if plan.jumps else Adaptive)(plan, plan.times, setup)


def _limited_walker(plan: Plan, setup: PyTree) -> LimitedWalker:
    if isinstance(plan.times, Grid):
        return FixedLimited(plan, plan.times, setup)
    return (AdaptiveLimitedCut if plan.jumps else AdaptiveLimited)(plan, plan.times, setup)


def solution_specs(plan: Plan, batch_axes: int = 0) -> Solution:
    """The sharding of a solution. The final state and its saves are sharded as `y0` is."""
    whole: PyTree = PartitionSpec()
    batch = [None] * batch_axes
    y = jax.tree.map(lambda x: PartitionSpec(*batch, *jax.typeof(x).sharding.spec), plan.y0)
    ys = jax.tree.map(lambda spec: PartitionSpec(None, *spec), y)
    if plan.save_fn:
        spec = functools.partial(_spec_of_saves, plan.options.spread, batch_axes + 1)
        ys = jax.tree.map(spec, plan.save_shapes.value)
    ys, ts = (ys, whole) if plan.layout.stops.saves else (None, None)
    event_times = whole if plan.events and plan.events.given else None
    return Solution(y, whole, ys, ts, whole, whole, whole, whole, whole, event_times)


def keeping_sharding(function: Callable[..., PyTree], plan: Plan, *more: PyTree) -> PyTree:
    """`function(plan, *more)`, whose large results are sharded as the state is.

    Left to itself, XLA would give each device the whole of a result that only a later program uses.
    """
    spread = plan.options.spread

    def spec_of(x: Shaped) -> PartitionSpec:
        return as_spec(
            spread.tiling_for(x.shape) if spread and spread.is_large(np.shape(x)) else ()
        )

    def constrained(x: jax.Array) -> jax.Array:
        if not (spread and any(spec_of(x))):
            return x
        return jax.lax.with_sharding_constraint(x, NamedSharding(spread.mesh, spec_of(x)))

    def sharded_by(specs: Callable[[PyTree], PyTree]) -> PyTree:
        return with_automatic_sharding(
            lambda inputs: jax.tree.map(constrained, function(*inputs)), (plan, *more), specs
        )

    def specs(_: PyTree) -> PyTree:
        return jax.tree.map(spec_of, jax.eval_shape(lambda: sharded_by(lambda _: PartitionSpec())))

    return sharded_by(specs)


def _spec_of_saves(spread: Spread | None, leading: int, save: Shaped) -> PartitionSpec:
    """Saves on the state's grid, such as a density, stay sharded. Others are whole everywhere."""
    if not (spread and spread.has_the_grid(np.shape(save))):
        return PartitionSpec()
    return as_spec(((),) * leading + spread.tiling_for(save.shape))
