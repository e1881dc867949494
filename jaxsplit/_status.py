"""How a solve can end."""

import enum
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ._jax.types import Numeric, PyTree


class Status(enum.IntEnum):
    """The values of `Solution.status`. `Solution.message` gives the cause and the remedy.

    >>> sol = js.solve([lambda t, y, args: y / 0], (0, 1), 1.0, steps=1, throw=False)
    >>> js.Status(sol.status).name
    'NON_FINITE'
    """

    OK = 0
    NON_FINITE = 1
    SUBSOLVER_FAILED = 2
    MAX_STEPS = 3
    STEP_UNDERFLOW = 4
    INVALID_INPUT = 5
    STATE_NOT_REAL = 6
    NEGATIVE = 7
    MAX_EVENTS = 8
    OUTSIDE_DOMAIN = 9
    FLOW_NOT_EXACT = 10
    IMPULSE_IN_FLOW = 11
    SINGULAR_MASS = 12

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """Lets `Status(sol.status)` take an array, which an enum would look up by its hash."""
        return cls(value.item()) if isinstance(value, jax.Array | np.ndarray) else None


# A `Status` in the compiled program. None is for a flow that cannot fail, and costs nothing.
StatusCode: TypeAlias = Numeric | None
Flowed: TypeAlias = tuple[PyTree, StatusCode]  # The state after a flow, and the flow's status.

STOPPED = -1  # Ends the loop as a failure does. It never reaches a `Solution`.


def worst(first: StatusCode, second: StatusCode) -> StatusCode:
    """One status out of two: a failure, if either is one."""
    if first is None or second is None:
        return second if first is None else first
    return jnp.maximum(first, second)


def status_unless(fine: ArrayLike, failure: Status) -> jax.Array:
    """OK where `fine` holds, and `failure` elsewhere."""
    return jnp.where(fine, np.int32(Status.OK), np.int32(failure))
