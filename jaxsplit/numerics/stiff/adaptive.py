"""Adaptive steps across one flow of a small system. Under `vmap` each cell has its own."""

import functools
from typing import NamedTuple

import jax

from ..._jax.control import checkpointed, in_groups, repeat
from ..._jax.derivatives import differentiated_as, frozen, hoisted, with_infinite_derivative
from ..._jax.tangents import generic_direction
from ..._jax.transforms import any_lane, vary_like
from ..._jax.trees import select
from ..._jax.types import PyTree
from .elimination import Unknowns
from .variations import Variations, varied_trial
from .walk import MOST_TRIALS, Goal, Judge, Step, Walk, first_walk

_SPANS = 1, 32, 1024  # Reverse mode stores a state once in so many steps.


class Crossed(NamedTuple):
    """The outcome of a flow."""

    y: Unknowns
    ok: jax.Array
    ds: jax.Array  # The step with which a flow like this one should start.


def adaptive_flow(step: Step, y: Unknowns, ds: jax.Array, goal: Goal, nonnegative: bool) -> Crossed:
    """`y` advanced from s = 0 to 1, with a first trial of `ds`.

    A derivative is that of the accepted steps, which are then short enough for it too.
    """
    value, derivative = (functools.partial(x, nonnegative) for x in (_for_value, _for_derivative))
    return differentiated_as(value, derivative)(hoisted(step, ds, ds, y), y, ds, goal)


def _for_value(nonnegative: bool, step: Step, y: Unknowns, ds: jax.Array, goal: Goal) -> Crossed:
    judge = Judge(y, goal, nonnegative)

    def trial(walk: Walk) -> Walk:
        new = step(walk.s, walk.end - walk.s, walk.y)
        return judge.after(walk, new.y, judge.ratio(walk, new))

    walk = jax.lax.while_loop(lambda x: any_lane(x.goes_on), trial, first_walk(step, y, ds))
    return Crossed(walk.y, walk.s == 1, walk.opening)


def _for_derivative(
    nonnegative: bool, moving: PyTree, step: Step, y: Unknowns, ds: jax.Array, goal: Goal
) -> Crossed:
    """The flow in a loop of bounded length, which reverse mode needs.

    A walk with no derivative finds each accepted step, which is then taken again. So a rejected
    trial is never differentiated, and a pass that recomputes the walk makes the same decisions.
    """
    still, start, ds, goal = frozen((step, y, ds, goal))
    judge = Judge(start, goal, nonnegative)
    trial = functools.partial(varied_trial, still, generic_direction(still, moving[0]), judge)
    retaken = checkpointed(lambda s, end, y: judge.kept(y, step(s, end - s, y).y))

    def one_step(carry: tuple[Walk, Unknowns]) -> tuple[Walk, Unknowns]:
        walk, y = carry

        def is_waiting(new: Walk) -> jax.Array:
            return new.goes_on & (new.s == walk.s)

        new = jax.lax.while_loop(
            lambda x: any_lane(is_waiting(x)), lambda x: select(is_waiting(x), trial(x), x), walk
        )
        return new, select(new.s > walk.s, retaken(walk.s, new.s, y), y)

    walk = first_walk(still, start, ds)
    carry = vary_like((walk._replace(variations=Variations.at(start)), y), walk)
    walk, y = repeat(*in_groups(one_step, MOST_TRIALS, 1, _SPANS, lambda x: x[0].goes_on), carry)
    # The solve may take its status from the plain flow, so a failure has to show in the derivative.
    return Crossed(with_infinite_derivative(y, walk.s < 1, (step, y)), walk.s == 1, walk.opening)
