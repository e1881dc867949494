"""Reverse mode that stores no step: it undoes each link of the steps beside its cotangent.

The way back is a solve of its own, in the same loop. Its stops are the saves from the last to the
first, and then the start. The end, which may take a last part of a step, has the usual derivative.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.adjoint import with_adjoint
from ..._jax.control import repeat, when
from ..._jax.derivatives import hoisted
from ..._jax.sequences import by_repeats
from ..._jax.transforms import vary_like
from ..._jax.trees import is_inexact, real_dtype, scale, select
from ..._jax.types import PyTree
from ..._status import Flowed
from ..loop.loops import Driver, Loop, idle
from ..loop.state import ZERO, Carry, ControllerCalls, Saved, State, StepCall
from ..loop.table import SaveTable
from .recovery import is_harmless, is_small, weight_of
from .rule import LoopRun, hoisted_calls

_WRITTEN_OUT = 4  # More links in a step get a scan, since each is compiled three times over.
Link = Callable[[State, jax.Array], PyTree]  # From a state and the link's number to the next y.


class WayBack(NamedTuple):
    """What a controller offers for undoing its steps. See `Fixed` for each."""

    links: dict[int, Link]  # By kind.
    undoing: dict[int, Link]
    earlier: StepCall
    taken_since: Callable[[State, jax.Array], jax.Array]


class _Runner(NamedTuple):
    """A `LoopRun` without its calls."""

    loop: Loop
    driver: Driver


class _Inputs(NamedTuple):
    """All that the steps depend on. Each call holds its own arrays as leaves."""

    for_value: ControllerCalls
    for_tangent: ControllerCalls
    way_back: WayBack
    carry: Carry


class _Cotangents(NamedTuple):
    """The `State.memory` of the way back. Arrays that are not differentiated have None."""

    y: PyTree
    links: dict[int, PyTree]  # Of the arrays that the calls hold, summed over the way so far.
    save: PyTree


def run_reversibly(
    for_value: LoopRun, for_tangent: LoopRun, back: WayBack, kinds: tuple[int, ...], carry: Carry
) -> Carry:
    """The first loop's result. Forward mode runs the second, and reverse mode goes `back`.

    `kinds` are those of the links of a step.
    """
    # The rules outlive this trace, so they may keep no tracer. The calls become their inputs.
    value, tangent = (_Runner(run.loop, run.driver) for run in (for_value, for_tangent))
    calls = hoisted_calls(for_value, for_tangent, carry)
    back = jax.tree.map(lambda call: hoisted(call, carry.state, carry.stop), back)
    steps = with_adjoint(
        lambda inputs: _short_of_the_end(value, inputs.for_value, inputs.carry),
        lambda inputs: _short_of_the_end(tangent, inputs.for_tangent, inputs.carry),
        lambda *parts: _Reversal(value, kinds, *parts).cotangents(),
    )
    last, driver = steps(_Inputs(*calls, back, carry)), tangent.driver.unbranched()
    end = vary_like(jnp.int32(driver.table.count), carry.stop)
    return driver.save_if(np.True_, calls[1], last._replace(stop=end), end)


def _short_of_the_end(run: _Runner, calls: ControllerCalls, carry: Carry) -> Carry:
    """The carry after all steps and saves, from which the end is yet to be reached."""
    table = run.driver.table

    def save(save: Callable[[State, jax.Array], Saved], state: State, j: jax.Array) -> Saved:
        nothing = idle(state, table.blank())
        if not table.count:
            return nothing
        return when(j < table.count, lambda: save(state, j), nothing, run.loop.branches)

    return run.loop.run(
        run.driver, calls._replace(save=jax.tree_util.Partial(save, calls.save)), carry
    )


@dataclasses.dataclass
class _Reversal:
    """One way back. The last four fields are the parameters of an `Adjoint`."""

    run: _Runner
    kinds: tuple[int, ...]
    inputs: _Inputs
    flags: _Inputs
    result: Carry
    cotangent: Carry

    def cotangents(self) -> _Inputs:
        """The cotangents of the inputs. They are NaN if the start is not recovered."""
        last = self.result.state
        start = self._walk_back(last._replace(memory=self._first_cotangents()))
        is_sound = (last.status == 0) & self._is_recovered(start)
        # A lane that has failed adds nothing, unless the loss reads one of its earlier saves.
        factor = jnp.where(~is_sound & self._is_read(), np.float32(np.nan), np.float32(1))
        found = jax.tree.map(
            lambda x: scale(factor.astype(x.real.dtype), jnp.where(is_sound, x, 0)), start.memory
        )
        none = jax.tree.map(lambda _: None, self.inputs)
        return none._replace(
            for_tangent=none.for_tangent._replace(save=found.save),
            way_back=none.way_back._replace(links=found.links),
            carry=none.carry._replace(state=none.carry.state._replace(y=found.y)),
        )

    def _is_recovered(self, start: State) -> jax.Array:
        y0, last, cotangent = self.inputs.carry.state.y, self.result.state, start.memory.y
        gap = jax.tree.map(jnp.subtract, start.y, y0)
        weight = weight_of((y0, self.result), (cotangent, self.cotangent)).astype(real_dtype(y0))
        return is_small(gap, y0, last.y, last.steps) & is_harmless(gap, cotangent, weight)

    def _first_cotangents(self) -> _Cotangents:
        calls = self.inputs.way_back.links, self.inputs.for_tangent.save
        links, save = eqx.filter(calls, (self.flags.way_back.links, self.flags.for_tangent.save))
        return _Cotangents(self.cotangent.state.y, *jax.tree.map(jnp.zeros_like, (links, save)))

    def _is_read(self) -> jax.Array:
        """Whether any finite value of the result has a cotangent."""
        values = filter(is_inexact, jax.tree.leaves(self.result))
        pairs = zip(values, jax.tree.leaves(self.cotangent), strict=True)
        return jnp.stack([(jnp.isfinite(x) & (change != 0)).any() for x, change in pairs]).any()

    def _walk_back(self, state: State) -> State:
        loop, driver = self.run
        table = SaveTable(driver.table.count, None, packs=False, by_parts=False)
        burst = functools.partial(self._burst, loop.burst) if loop.burst else None
        calls = ControllerCalls(self._remaining, self._step, burst, self._save, self._remaining)
        carry = Carry(state, vary_like(ZERO, self.result.stop), table.empty())
        return loop.run(driver._replace(table=table, progress=None), calls, carry).state

    def _forward_stop(self, j: jax.Array) -> jax.Array:
        return self.run.driver.table.count - 1 - j

    def _remaining(self, state: State, j: jax.Array) -> jax.Array:
        return self.inputs.way_back.taken_since(_bare(state), self._forward_stop(j))

    def _burst(self, width: int, state: State, j: jax.Array) -> State:
        return repeat(
            lambda x: select(self._remaining(x, j) > 0, self._step(x, j), x), width, state
        )

    def _step(self, state: State, j: jax.Array) -> State:
        state = self.inputs.way_back.earlier(_bare(state), j)._replace(memory=state.memory)
        undo = {kind: functools.partial(self._undo, kind) for kind in self.kinds}
        numbers = np.arange(len(self.kinds), dtype=np.int32)
        return by_repeats(undo, self.kinds[::-1], numbers[::-1], state, _WRITTEN_OUT)[0]

    def _undo(self, kind: int, k: jax.Array, state: State) -> Flowed:
        """The state before link k. The link's own result is not needed, and so not computed."""
        back, sums = self.inputs.way_back, state.memory
        state = state._replace(y=back.undoing[kind](_bare(state), k))
        flags = self.flags.way_back.links[kind]
        of_link, y = _pulled_back(back.links[kind], flags, state, lambda f, x: f(x, k), sums.y)
        links = {**sums.links, kind: jax.tree.map(jnp.add, sums.links[kind], of_link)}
        return state._replace(memory=sums._replace(y=y, links=links)), None

    def _save(self, state: State, j: jax.Array) -> Saved:
        """The state, with the cotangent of the save that was made there."""
        table, way, sums = self.run.driver.table, self.run.driver.way, state.memory

        def written(save: Callable[[State, jax.Array], Saved], state: State) -> PyTree:
            stop = jnp.maximum(self._forward_stop(j), 0)
            saved = table.write(self.result.saved, stop, save(state, stop).row, np.True_)
            return eqx.filter(saved, is_inexact)

        def more() -> _Cotangents:
            call, flags = self.inputs.for_tangent.save, self.flags.for_tangent.save
            found = _pulled_back(call, flags, state, written, self.cotangent.saved)
            save, y = jax.tree.map(jnp.add, (sums.save, sums.y), found)
            return sums._replace(y=y, save=save)

        sums = way.when(j < table.count, more, sums) if table.count else sums
        return idle(state._replace(memory=sums), None)


def _pulled_back(
    call: PyTree,
    flags: PyTree,
    state: State,
    use: Callable[[PyTree, State], PyTree],
    cotangent: PyTree,
) -> tuple[PyTree, PyTree]:
    """From the `cotangent` of `use(call, state)`: those of the call's flagged arrays, and of y."""
    moving, fixed = eqx.partition(call, flags)

    def of(moving: PyTree, y: PyTree) -> PyTree:
        return use(eqx.combine(moving, fixed), _bare(state)._replace(y=y))

    # Without the barrier, XLA computes a costly factor again for each cotangent that needs it.
    return jax.lax.optimization_barrier(jax.vjp(of, moving, state.y)[1])(cotangent)


def _bare(state: State) -> State:
    """A state of the way back, as the controller's calls know it."""
    return state._replace(memory=None)
