"""The shapes of the loop that drives a controller. `layout.py` chooses among them.

A solve is a list of stops: each save, and then the end. Where JAX needs the loop's length ahead,
it runs in blocks. A block takes up to `width` steps toward the next stop, and saves if it is there.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.control import Body, in_groups, pause_point, repeat
from ..._jax.transforms import any_lane, least_lane, vary_like
from ..._jax.types import Numeric, PyTree
from ..adjoints.passes import ValuePass
from .progress import Progress
from .state import Carry, ControllerCalls, Saved, State, StepCall
from .table import SaveTable

STEPS_A_WAIT = 16  # On a GPU, a loop of unknown length looks up once in so many steps.
Fuelled = tuple[Numeric, PyTree]  # How many more steps may be taken, and where from.


class Driver(NamedTuple):
    """What every shape of loop does with a controller's calls. It holds no array."""

    table: SaveTable
    way: ValuePass
    progress: Progress | None
    has_moved: Callable[[State, State], jax.Array]

    def goes_on(
        self, calls: ControllerCalls, state: State, j: jax.Array, least: int = 1
    ) -> jax.Array:
        """Whether at least `least` steps remain before stop j."""
        wanted = calls.remaining(state, j) >= least
        return wanted & any_lane(state.status == 0) if self.way.branch else wanted

    def unbranched(self) -> "Driver":
        """This driver for calls that are sure to be wanted, which a branch would only copy."""
        return self._replace(way=dataclasses.replace(self.way, branch=False))

    def step_if(self, wanted: Numeric, calls: ControllerCalls, state: State, j: jax.Array) -> State:
        def attempt(step: StepCall, state: State, j: jax.Array) -> Saved:
            new = step(state, j)
            return Saved(new, None, self.has_moved(state, new))

        steps = calls.tangent_step or calls.step, calls.kept_step or calls.step
        return self.way.only_if(wanted, attempt, steps, idle(state, None), j).state

    def save_if(self, wanted: Numeric, calls: ControllerCalls, carry: Carry, j: jax.Array) -> Carry:
        nothing, saves = idle(carry.state, self.table.blank()), (calls.save, calls.save)
        state, row, _ = self.way.only_if(wanted, lambda save, *at: save(*at), saves, nothing, j)
        saved = self.table.write(carry.saved, j, row, wanted)
        return Carry(state, carry.stop + wanted.astype(np.int32), saved)

    def reporting(self, body: Body, fraction: Callable[[PyTree], jax.Array]) -> Body:
        """`body`, which also moves any progress bar."""

        def reporting(carry: PyTree) -> PyTree:
            new = body(carry)
            if self.progress:
                self.progress.update(fraction(carry), fraction(new))
            return new

        return reporting


@dataclasses.dataclass(frozen=True, kw_only=True)
class Loop(abc.ABC):
    """Base class of the shapes. An instance is a part of the compile cache's key."""

    burst: int | None = None  # If given, steps are taken so many at once, with no branch.
    branches = True  # Whether it skips spare work by a branch.
    has_reverse_mode = True

    @abc.abstractmethod
    def run(self, driver: Driver, calls: ControllerCalls, carry: Carry) -> Carry: ...

    def for_blocks(self, count: int) -> "Loop":
        """This loop, pausing after so many blocks."""
        raise TypeError(f"{type(self).__name__} has no blocks, and so cannot pause.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class OpenLoop(Loop):
    """For each stop, a `while_loop` of any number of steps. A GPU waits at each of its trips."""

    has_reverse_mode = False

    def run(self, driver: Driver, calls: ControllerCalls, carry: Carry) -> Carry:
        saves, unbranched = driver.table.count, driver.unbranched()

        def step(state: State, j: jax.Array) -> State:
            if not calls.kept_step:
                return calls.step(state, j)
            return unbranched.step_if(np.True_, calls, state, j)

        def reach(j: jax.Array, carry: Carry) -> Carry:
            j, state = vary_like(j, carry.stop), carry.state

            def repeated(step: StepCall, size: int, state: State) -> State:
                body = driver.reporting(lambda s: step(s, j), lambda s: calls.fraction(s, j))
                return jax.lax.while_loop(lambda s: driver.goes_on(calls, s, j, size), body, state)

            if calls.burst and self.burst:
                state = repeated(calls.burst, self.burst, state)
            state, row, _ = calls.save(repeated(step, 1, state), j)
            return Carry(state, j + 1, driver.table.write(carry.saved, j, row, np.True_))

        if not saves:
            return reach(jnp.int32(0), carry)
        return jax.lax.fori_loop(jnp.int32(0), np.int32(saves + 1), reach, carry)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PausingLoop(Loop):
    """One `while_loop` of any length, each of whose trips takes about `stride` steps or saves."""

    stride: int
    has_reverse_mode = False

    def run(self, driver: Driver, calls: ControllerCalls, carry: Carry) -> Carry:
        def toward_a_stop(step: StepCall, size: int, j: jax.Array, at: Fuelled) -> Fuelled:
            body = driver.reporting(lambda s: step(s, j), lambda s: calls.fraction(s, j))
            fuel, state = jax.lax.while_loop(
                lambda x: (x[0] > 0) & driver.goes_on(calls, x[1], j, size),
                lambda x: (x[0] - size, body(x[1])),
                at,
            )
            return least_lane(fuel), state

        def reach(at: Fuelled) -> Fuelled:
            """The lanes of a batch reach each stop together, so they share its index."""
            (fuel, (state, j, saved, _)) = at
            if calls.burst and self.burst:
                fuel, state = toward_a_stop(calls.burst, self.burst, j, (fuel, state))
            fuel, state = toward_a_stop(calls.step, 1, j, (fuel, state))
            is_there = ~any_lane(driver.goes_on(calls, state, j))
            return fuel - 1, driver.save_if(is_there, calls, Carry(state, j, saved), j)

        def is_unfinished(carry: Carry) -> jax.Array:
            return carry.stop <= driver.table.count

        def trip(carry: Carry) -> Carry:
            first = np.int32(self.stride), _marked(carry)
            return jax.lax.while_loop(lambda x: (x[0] > 0) & is_unfinished(x[1]), reach, first)[1]

        return jax.lax.while_loop(is_unfinished, trip, carry)


@dataclasses.dataclass(frozen=True, kw_only=True)
class BlockLoop(Loop):
    """A scan of `count` blocks, whose spare steps are skipped by a branch, as suits a CPU."""

    count: int
    width: int = 1
    # Once the solve is over, groups of at least so many steps are skipped whole. None skips none.
    group: int | None = 0
    one_for_each_stop: bool = False  # Each block is sure to reach its stop, and need not check.

    def for_blocks(self, count: int) -> Loop:
        return dataclasses.replace(self, count=count)

    def run(self, driver: Driver, calls: ControllerCalls, carry: Carry) -> Carry:
        saves, width = driver.table.count, self.width
        spans = driver.way.checkpoint_spans(self.count * width, carry.state)

        def step(j: jax.Array, state: State) -> State:
            return driver.step_if(driver.goes_on(calls, state, j), calls, state, j)

        def block(carry: Carry) -> Carry:
            j = jnp.minimum(carry.stop, saves)
            if calls.burst:
                state = calls.burst(carry.state, j)
            else:
                state = repeat(*in_groups(functools.partial(step, j), width, 1, spans), carry.state)
            there = carry.stop <= saves  # Groups of blocks may overshoot.
            if not self.one_for_each_stop:
                there &= ~driver.goes_on(calls, state, j)
            return driver.save_if(there, calls, carry._replace(state=state), j)

        if self.group is None:
            body, count = in_groups(block, self.count, width, spans)
        else:
            body, count = in_groups(
                block,
                self.count,
                width,
                [*spans, self.group],
                lambda x: x.stop <= saves,
                self.group,
            )
        body = driver.reporting(body, lambda carry: calls.fraction(carry.state, carry.stop))
        return repeat(lambda carry: body(_marked(carry)), count, carry)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MaskedLoop(BlockLoop):
    """A scan of blocks whose spare steps are done and dropped, so that a GPU need not wait."""

    branches = False


def _marked(carry: Carry) -> Carry:
    return carry._replace(state=carry.state._replace(y=pause_point(carry.state.y)))


def idle(state: State, blank: PyTree) -> Saved:
    """The result of a call that is not made, with this `blank` row."""
    return Saved(state, *vary_like((blank, np.False_), state))
