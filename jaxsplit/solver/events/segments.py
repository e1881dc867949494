"""The stretches between jumps, by their fractions of the span, as adaptive steps measure it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._jax.derivatives import frozen
from ..._jax.trees import take
from ..._jax.types import Numeric
from ...operators.binding.confined import Window
from .jumps import Jumps


class Segment(NamedTuple):
    start: jax.Array  # Below 0 for the first.
    end: jax.Array  # Beyond the span for the last.
    start_time: jax.Array
    end_time: jax.Array
    window: Window


class Segments:
    def __init__(
        self, jumps: Jumps, t0: jax.Array, length: jax.Array, tune_for: str, reach: Numeric = 1
    ) -> None:
        """The span ends `reach` times `length` after `t0`."""
        ends = frozen((jumps.times - t0) / jnp.where(length == 0, 1, length))
        ends = jnp.minimum(ends, reach * (1 - float(jnp.finfo(ends.dtype).eps)))
        ends = jnp.where(jumps.inside, ends, jnp.where(jumps.behind, -1, 2 * reach))
        ends = ends.at[-1].set(2 * reach)
        starts, start_times = jnp.roll(ends, 1).at[0].set(-1), jnp.roll(jumps.times, 1)
        self.rows = Segment(starts, ends, start_times, jumps.times, jumps.windows)
        self.search = "scan" if tune_for == "cpu" else "compare_all"

    def after(self, s: jax.Array) -> Segment:
        """The segment in which a step from s lies."""
        return take(self.rows, jnp.searchsorted(self.rows.end, s, "right", method=self.search))

    def spread(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """For samples u in [0, 1]: fractions that miss no short segment, and the weight of each."""
        knots = jnp.clip(jnp.append(self.rows.start[:1], self.rows.end), 0, 1)
        counts = jnp.cumsum(jnp.diff(knots, prepend=knots[:1]) > 0).astype(knots.dtype)
        places = (knots + counts / counts[-1]) / 2
        s, slope = jax.jvp(lambda u: jnp.interp(u, places, knots), (u,), (jnp.ones_like(u),))
        return s, jnp.minimum(slope, 1)
