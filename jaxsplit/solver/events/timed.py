"""The events that fire at given times: when each is next due."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.derivatives import frozen, with_derivative_of
from ..._jax.trees import take
from ..._jax.types import Numeric
from .jumps import MARGIN


class Agenda(NamedTuple):
    """The times of one event that lie within the span, ends included, in the order of the solve."""

    times: jax.Array  # The end of the span fills the rest.
    size: jax.Array
    valid: jax.Array

    @classmethod
    def of(cls, times: Numeric, t0: jax.Array, t1: jax.Array) -> "Agenda":
        times = jnp.append(jnp.asarray(times).astype(t0.dtype), t1)
        low, high = frozen((jnp.minimum(t0, t1), jnp.maximum(t0, t1)))
        nearest = jnp.clip(frozen(times), low, high)
        margin = MARGIN * float(jnp.finfo(t0.dtype).eps) * jnp.maximum(abs(nearest), abs(t0))
        inside = (abs(times - nearest) <= margin).at[-1].set(False)
        order = jnp.argsort(jnp.where(inside, abs(nearest - frozen(t0)), jnp.inf))
        usable = jnp.where(inside, with_derivative_of(nearest, times), t1)
        return cls(usable[order], inside.sum(dtype=np.int32), ~jnp.isnan(times).any())

    def after(self, firings: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The time that comes after so many firings, and whether there is one."""
        return take(self.times, firings), firings < self.size
