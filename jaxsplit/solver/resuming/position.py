"""A controller's state in the form in which it passes between the calls of a stepper."""

from typing import NamedTuple

import jax

from ..._jax.packing import Packed
from ..._jax.types import PyTree
from ..loop.state import State


class Position(NamedTuple):
    """A `State` and its time in few arrays, since each one costs a call some microseconds."""

    y: PyTree
    t: jax.Array
    rest: Packed

    @classmethod
    def of(cls, state: State, t: jax.Array) -> "Position":
        return cls(state.y, t, Packed.of(state._replace(y=None)))

    @property
    def state(self) -> State:
        return self.rest.value._replace(y=self.y)
