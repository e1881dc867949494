"""What passes from step to step, and what a loop calls to change it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..._jax.types import Numeric, PyTree

ZERO = np.int32(0)


class Point(NamedTuple):
    """All that a scheme needs to take a step from somewhere."""

    y: PyTree
    memory: PyTree


class State(NamedTuple):
    """Where a solve stands between two steps."""

    y: PyTree
    memory: PyTree  # The scheme's.
    steps: Numeric  # Accepted steps.
    status: Numeric
    control: PyTree  # Whatever else the controller keeps.
    tangent: PyTree = None  # Of the rest, if steps have to suit a derivative too.
    watch: PyTree = None  # What `Stopping` or `Acting` keeps.

    @property
    def point(self) -> Point:
        return Point(self.y, self.memory)


class Carry(NamedTuple):
    """A whole solve in progress. With its plan, that is all it takes to go on."""

    state: State
    stop: Numeric  # The next stop.
    saved: PyTree  # The saves, as a `SaveTable` stores them.
    # What the controller computed before the first step, such as exponentials. It never changes,
    # so loops leave it out. If it is None, it is computed again.
    setup: PyTree = None


class Saved(NamedTuple):
    """The result of reaching a stop."""

    state: State
    row: PyTree  # The (time, value) to save, or None in a solve without saves.
    good: Numeric  # Whether it succeeded, and so has a derivative.


StepCall = Callable[[State, jax.Array], State]


class ControllerCalls(NamedTuple):
    """The methods of a `Controller` that a loop calls. Each takes the state and the next stop."""

    remaining: Callable[[State, jax.Array], jax.Array]
    step: StepCall
    burst: StepCall | None  # Several steps at once, if the loop asks for that.
    save: Callable[[State, jax.Array], Saved]
    fraction: Callable[[State, jax.Array], jax.Array]
    # The fields of `DerivativeCalls`, in the loop for a derivative.
    kept_step: StepCall | None = None
    tangent_start: StepCall | None = None
    tangent_step: StepCall | None = None


class DerivativeCalls(NamedTuple):
    """What a derivative needs from a controller whose steps depend on the state."""

    kept_step: StepCall  # A step that is known to have been kept, and is not judged again.
    # For adaptive steps under `jax.jvp`: the first state, with the scale of the tangent, and a step
    # that is judged by the tangent's error too.
    tangent_start: StepCall | None
    tangent_step: StepCall | None
