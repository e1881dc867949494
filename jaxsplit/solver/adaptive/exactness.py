"""Test the flows that an error estimate takes for exact, and whose errors it cannot see."""

import jax
import jax.numpy as jnp

from ..._jax.derivatives import frozen, hoisted
from ..._jax.trees import select
from ..._jax.types import PyTree
from ..._status import Status, status_unless
from ...numerics.sizes import Sizes
from ..loop.state import State
from ..schemes.scheme import Defects
from .accuracy import Accuracy

_SLACK = 10  # The defects of all steps together may be so many times the tolerance.
_TIMES = 16  # Flows that read the time are tried at so many.
_ROUNDINGS = 1000  # A defect of so many roundings is no sign of an error.


def status_of_flows(defects: Defects, accuracy: Accuracy, y0: PyTree, state: State) -> jax.Array:
    """A failure if the `defects` at the mean step size would add up to spoil the solve so far.

    They are measured at `y0`, and halfway from there to the last state, in case `y0` is at rest.
    The last state itself may lie where a formula is about to end.
    """
    halfway = jax.tree.map(lambda a, b: (a + b) / 2, y0, state.y)
    limits = _limits(accuracy, state)

    def is_inexact(share: jax.Array) -> jax.Array:
        t, h = _mean_step(accuracy, state, share)
        gaps = defects(t, h, select(share == 0, y0, halfway), accuracy.args)
        pairs = (pair for x in gaps for pair in zip(jax.tree.leaves(x), limits, strict=True))
        return jnp.stack([(abs(x).astype(h.dtype) > limit).any() for x, limit in pairs]).any()

    count = _TIMES if accuracy.reads_time else 2
    shares = jnp.arange(count, dtype=accuracy.rtol.dtype) / count
    at_each = jax.lax.map(frozen(hoisted(is_inexact, shares[0])), shares)
    return status_unless(~at_each.any(), Status.FLOW_NOT_EXACT)


def _mean_step(accuracy: Accuracy, state: State, share: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The start and length of a mean step at this `share` of the way so far, clear of any jump."""
    times, s = accuracy.times, state.control.pace.s
    low, high = jnp.zeros_like(s), s
    if accuracy.segments:
        segment = accuracy.segments.after(share * s)
        low, high = jnp.maximum(low, segment.start), jnp.minimum(high, segment.end)
    ds = jnp.minimum(s / jnp.maximum(state.steps, 1).astype(s.dtype), (high - low) / 2)
    t = times.t0 + jnp.clip(share * s, low + ds / 2, high - 1.5 * ds) * times.length
    h = ds * times.length
    # Multiples of a power of two add up with no rounding, which would pass for a defect.
    unit = jnp.ldexp(jnp.ones_like(h), jnp.frexp(h)[1] - 4)
    return jnp.round(t / unit) * unit, jnp.round(h / unit) * unit


def _limits(accuracy: Accuracy, state: State) -> Sizes:
    """The largest harmless defect of one step, for each component."""
    rtol, sizes = accuracy.rtol, state.control.scales.sizes
    share = _SLACK / jnp.maximum(state.steps, 1).astype(rtol.dtype)
    level = jnp.maximum(share * rtol, _ROUNDINGS * float(jnp.finfo(rtol.dtype).eps))
    pairs = zip(sizes, accuracy.atol or [0] * len(sizes), strict=True)
    return [level * size + share * atol for size, atol in pairs]
