"""What a stepper computes again after its `y` or its `args` have changed, and what it may keep.

A history never survives a change. Exponentials do, unless an array that they were made from has
changed, so a controller that sets a force in every step does not pay for them each time.
"""

import abc
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.control import when
from ..._jax.derivatives import frozen, with_derivative_of
from ..._jax.streams import is_key
from ..._jax.transforms import any_lane
from ..._jax.trees import is_inexact, select
from ..._jax.types import Numeric, PyTree
from ..._jax.unstable.jaxprs import inputs_read
from ...numerics.sizes import sizes_of
from ..adaptive.controller import Adaptive, Setup
from ..integration import Integration, first_y
from ..loop.state import State
from ..plan import Plan
from ..times.grid import Grid
from .legs import acting_of

_DRIFT = 8.0  # A change of size by about this factor may change the time scales.


class Kept(NamedTuple):
    """A controller's setup, and the inputs that it serves."""

    setup: PyTree
    arrays: list[jax.Array]  # Those of `args` from which the scheme prepares its steps.
    sizes: list[jax.Array] | None = None  # For adaptive steps, the rough sizes of `y` and `args`.


class Setups(NamedTuple):
    """All that a stepper's state holds ready."""

    own: PyTree  # For fixed steps: the setup for the problem's own `args`.
    kept: Kept | None  # The last other one, if there can be any.


@dataclasses.dataclass(frozen=True)
class Renewal(abc.ABC):
    """Base class of the two cases. An instance is a part of the compile cache's key."""

    read: tuple[int, ...]  # The arrays of `args` from which the scheme prepares its steps.
    remembers: bool  # The state holds a history, or the signs of conditions.

    @abc.abstractmethod
    def first(self, plan: Plan, setup: PyTree) -> Setups: ...

    @abc.abstractmethod
    def current(self, setups: Setups, has_args: bool) -> PyTree:
        """The setup for a leg, once `renewed` has run if it `is_needed`."""

    @abc.abstractmethod
    def renewed(
        self, plan: Plan, has_args: bool, setups: Setups, state: State, changed: Numeric
    ) -> tuple[Kept | None, State]:
        """The next `Setups.kept`, and the state to go on from, whose inputs may have `changed`."""

    def is_needed(self, has_args: bool) -> bool:
        """Whether anything could be stale."""
        return True

    def stored(self, setups: Setups) -> PyTree:
        """What a file holds of `setups`."""
        return None

    def restored(self, plan: Plan, fresh: Setups, stored: PyTree) -> Setups:
        return fresh

    def _arrays(self, plan: Plan) -> list[jax.Array]:
        """In the widest precision, so that their types stay as they are whatever is passed."""
        arrays = (jnp.asarray(plan.args.data[k]) for k in self.read)
        plain = (jax.random.key_data(x) if is_key(x) else x for x in arrays)
        return frozen(
            [
                x.astype({"f": float, "c": complex, "i": int}.get(x.dtype.kind, x.dtype))
                for x in plain
            ]
        )


class OfFixedSteps(Renewal):
    """The setup is what the scheme prepares, so it has to follow `args` in its derivative too."""

    def first(self, plan: Plan, setup: PyTree) -> Setups:
        return Setups(setup, Kept(frozen(setup), self._arrays(plan)) if self.read else None)

    def current(self, setups: Setups, has_args: bool) -> PyTree:
        return setups.kept.setup if has_args and setups.kept else setups.own

    def is_needed(self, has_args: bool) -> bool:
        return self.remembers or has_args and bool(self.read)

    def renewed(
        self, plan: Plan, has_args: bool, setups: Setups, state: State, changed: Numeric
    ) -> tuple[Kept | None, State]:
        if not (has_args and setups.kept):
            return None, _restarted(Integration(plan, setups.own), state, changed)

        def fresh() -> PyTree:
            return Integration(plan).controller.setup

        arrays = self._arrays(plan)
        setup = _anew_if(_differ(arrays, setups.kept.arrays), fresh, setups.kept.setup)
        setup = with_derivative_of(setup, fresh())
        return Kept(setup, arrays), _restarted(Integration(plan, setup), state, changed)


class OfAdaptiveSteps(Renewal):
    """The setup holds the survey of time scales, which is repeated after a large change."""

    def first(self, plan: Plan, setup: PyTree) -> Setups:
        return Setups(None, Kept(setup, self._arrays(plan), _rough_sizes(plan.y0, plan)))

    def current(self, setups: Setups, has_args: bool) -> PyTree:
        assert setups.kept
        return setups.kept.setup

    def renewed(
        self, plan: Plan, has_args: bool, setups: Setups, state: State, changed: Numeric
    ) -> tuple[Kept | None, State]:
        old, control = setups.kept, state.control
        assert old
        inputs = self._arrays(plan), _rough_sizes(state.y, plan)
        is_stale = changed & _differ(inputs, old[1:])

        def fresh() -> Kept:
            return Kept(Integration(plan._replace(y0=frozen(state.y))).controller.setup, *inputs)

        kept = _anew_if(is_stale, fresh, old)
        integration = Integration(plan, kept.setup)
        sizes = select(is_stale, kept.setup.survey.sizes, control.scales.sizes)
        control = control._replace(scales=control.scales._replace(sizes=sizes))
        if self.read:
            walker = acting_of(integration).inner
            assert isinstance(walker, Adaptive)
            control = control._replace(
                prepared=select(changed, walker.reuse.first(), control.prepared)
            )
        return kept, _restarted(integration, state._replace(control=control), changed)

    def stored(self, setups: Setups) -> PyTree:
        assert setups.kept
        return {"survey": setups.kept.setup.survey, "sizes": setups.kept.sizes}

    def restored(self, plan: Plan, fresh: Setups, stored: PyTree) -> Setups:
        setup = Integration(plan, Setup(stored["survey"], None)).controller.setup
        return Setups(None, Kept(setup, self._arrays(plan), stored["sizes"]))


def renewal_for(plan: Plan) -> Renewal:
    """The renewal for a plan whose `args` hold arrays."""

    y = first_y(plan)

    def prepare(data: list[jax.Array]) -> PyTree:
        return plan.scheme.prepare(
            jnp.asarray(plan.times.length), y, plan.args._replace(data=data).value
        )

    jaxpr = jax.make_jaxpr(prepare)(plan.args.data).jaxpr
    has_conditions = plan.events and any(x.condition is not None for x in plan.events.each)
    remembers = bool(has_conditions) or plan.scheme.has_history(y, plan.args.value)
    read = tuple(np.flatnonzero(inputs_read(jaxpr, len(jaxpr.outvars))).tolist())
    return (OfFixedSteps if isinstance(plan.times, Grid) else OfAdaptiveSteps)(read, remembers)


def _restarted(integration: Integration, state: State, changed: Numeric) -> State:
    restarted = integration.rewritten(acting_of(integration).restarted)
    return when(changed & (state.status == 0), lambda: restarted(state), state, branch=True)


def _anew_if(condition: jax.Array, fresh: PyTree, old: PyTree) -> PyTree:
    """`fresh()` in all lanes if any needs it, since it serves each. It has no derivative."""
    return frozen(jax.lax.cond(any_lane(condition), lambda: frozen(fresh()), lambda: frozen(old)))


def _differ(new: PyTree, old: PyTree) -> jax.Array:
    flags = [
        (a != b).any() for a, b in zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True)
    ]
    return jnp.any(jnp.array(flags, bool))


def _rough_sizes(y: PyTree, plan: Plan) -> list[jax.Array]:
    """The size of each component of `y` and of `args`, as a whole power of `_DRIFT`."""
    arrays = [x for x in map(jnp.asarray, jax.tree.leaves((y, plan.args.data))) if is_inexact(x)]
    return [
        jnp.floor(jnp.log(x) / float(np.log(_DRIFT))).astype(np.float32)
        for x in sizes_of(frozen(arrays))
    ]
