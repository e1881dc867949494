"""Run a whole solve on stacks of the state's small arrays. Controllers never know."""

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from .._jax.stacking import Stacking
from .._jax.trees import cast
from .._jax.types import Numeric, PyTree, StateFunction
from .change_of_basis import Decode
from .plan import Plan
from .times.tolerance import Tolerance


def on_stacks(plan: Plan) -> tuple[Plan, Decode]:
    """The plan for the stacked state, if that serves, and the map back to the state."""
    stacking = Stacking.of(plan.y0) if plan.options.may_stack else None
    if stacking is None or (scheme := plan.scheme.stacked(stacking)) is None:
        return plan, lambda y: y

    def reading(function: StateFunction | None) -> StateFunction | None:
        return function and Partial(_reading, stacking, function)

    def changing(function: StateFunction | None) -> StateFunction | None:
        return function and Partial(_changing, stacking, function)

    times, events, margins = plan.times, plan.events, plan.margins
    if isinstance(times, Tolerance) and times.atol:
        shapes = (x.shape for x in jax.tree.leaves(plan.y0))
        times = times._replace(
            atol=stacking.stacked(list(map(jnp.broadcast_to, times.atol, shapes)))
        )
    if events:
        each = (
            x._replace(condition=reading(x.condition), action=changing(x.action))
            for x in events.each
        )
        events = events._replace(each=tuple(each), stop_after=reading(events.stop_after))
    stacked = plan._replace(
        scheme=scheme,
        y0=stacking.stacked(plan.y0),
        times=times,
        save_fn=reading(plan.save_fn or Partial(_state)),
        after_step=changing(plan.after_step),
        stop_when=reading(plan.stop_when),
        events=events,
        margins=margins
        and margins._replace(function=Partial(_reading, stacking, margins.function)),
    )
    return stacked, stacking.unstacked


def _reading(
    stacking: Stacking, function: StateFunction, t: Numeric, z: PyTree, args: PyTree
) -> PyTree:
    return function(t, stacking.unstacked(z), args)


def _changing(
    stacking: Stacking, function: StateFunction, t: Numeric, z: PyTree, args: PyTree
) -> PyTree:
    y = stacking.unstacked(z)
    return stacking.stacked(cast(function(t, y, args), y))


def _state(t: Numeric, y: PyTree, args: PyTree) -> PyTree:
    return y
