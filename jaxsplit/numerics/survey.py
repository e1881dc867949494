"""Before an adaptive solve: how fast each operator acts, and how large it makes the state.

Each flow is tried over a very short time, near the initial state. Times and rates are in units of
the span. Arrays here have a leading axis for the operators.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..tracing.tangents import tangent_value
from ..tracing.transforms import vary_like
from ..tracing.trees import PyTree, real_dtype, scale
from .sizes import Sizes, completed, larger, largest, scattered, sizes_of

Arrays = list[jax.Array]  # One for each leaf of the state.
Flows = Sequence[Callable[[jax.Array, PyTree], PyTree]]  # From a time, over `short_time`.

_SAMPLES = 128  # Of the times, if operators read them. That is finer than the default `max_dt`.
_JITTERS = 3  # Repeats of the start, to see how much of a change is rounding.
_NUDGE = 1e-2  # The relative perturbation whose growth gives a rate.
_POWERS = 4


class _Probe(NamedTuple):
    s: Any
    jitter: Any  # Nonzero to move the state by some rounding errors, in a pattern of this seed.
    power: Any  # From 0, the iterations of the power method. -1 for any other probe.


def short_time(dtype: Any) -> float:
    return float(np.finfo(dtype).eps) ** (2 / 3)


def survey(flows: Flows, y0: PyTree, reads_time: bool) -> tuple[jax.Array, Sizes]:
    """The fastest rate of any operator, and the size that each component should reach."""
    short, own = short_time(real_dtype(y0)), sizes_of(y0)
    moved, spread, growth = _probe(flows, y0, reads_time)
    # If even so short a flow loses the nudge, there is no telling how fast it is.
    rate = jnp.where(growth < 0.3, growth / short, float(jnp.finfo(growth.dtype).eps) ** -1.25)
    rate = jnp.exp2(jnp.round(jnp.log2(jnp.maximum(rate, 1))))  # Rounding must not move steps.

    top = largest(larger(own, [x / (short * rate) for x in moved]))
    # A component that is what remains of large terms has their size: one in a fast balance, or on
    # a line of symmetry. The second kind shows in the spread.
    hidden = [
        jnp.where(x > 4 * eps * size, x / eps, 0)
        for x, size, eps in zip(spread, own, map(_jitter, jax.tree.leaves(y0)), strict=True)
    ]
    sizes = completed(larger(own, [jnp.minimum(x / short, top) for x in larger(moved, hidden)]))
    return rate, [jnp.maximum(x, 1e-10 * jnp.minimum(top, 1)) for x in sizes]


def tangent_sizes(flows: Flows, y0: PyTree, reads_time: bool, rate: Any) -> tuple[Sizes, Any]:
    """Under `jax.jvp`, the sizes that the tangent should reach, and whether the state moves."""
    reach, states = 1 / (short_time(real_dtype(y0)) * rate), _each(len(flows), jax.tree.leaves(y0))

    def look(sizes: Sizes, s: Any) -> tuple[Sizes, jax.Array]:
        changes = _changes(flows, s, states, y0)
        sizes = larger(sizes, [reach * x for x in _sizes(tangent_value(changes))])
        return sizes, largest(_sizes(changes)) > 0

    own = vary_like(sizes_of(tangent_value(y0)), y0)
    sizes, moves = jax.lax.scan(look, own, _times(real_dtype(y0), _SAMPLES, reads_time))
    return sizes, moves.any()


def _probe(flows: Flows, start: PyTree, reads_time: bool) -> tuple[Sizes, Sizes, Any]:
    """The largest change, its spread under jitter, and the spectral radius of its Jacobian.

    The probes are one scan, so that each operator is compiled once.
    """
    y0 = jax.tree.leaves(start)
    own, probes = sizes_of(y0), _probes(real_dtype(y0), reads_time)

    def point(probe: _Probe, k: int, nudge: jax.Array, direction: jax.Array) -> jax.Array:
        y, pattern = y0[k], scattered(y0[k], probe.jitter + 1 + 0.71 * k)
        jittered = y + scale(jnp.sign(probe.jitter) * _jitter(y), y * pattern)
        # Nudged states lie between 0 and the top of their component, where operators are defined.
        sign = jnp.where(y.real < 0, -1, 1).astype(y.dtype)[None]
        direction = jnp.where(probe.power == 1, pattern[None], direction)
        nudges = scale(nudge[None], sign + jnp.where(probe.power > 0, direction, 0))
        return jnp.where(probe.power < 0, jittered[None], (1 - 2 * _NUDGE) * y[None] + nudges)

    def run(carry: Any, probe: _Probe) -> tuple[Any, jax.Array]:
        unmoved, directions, moved, spread = carry
        nudges = [_NUDGE * x for x in completed(larger(own, [1e3 * x for x in moved]))]
        points = [point(probe, k, nudges[k], x) for k, x in enumerate(directions)]
        new = _changes(flows, probe.s, points, start)
        is_base = (probe.jitter == 0) & (probe.power <= 0)
        unmoved = [jnp.where(is_base, a, b) for a, b in zip(new, unmoved, strict=True)]
        gaps = [a - b for a, b in zip(new, unmoved, strict=True)]
        sizes = _sizes([jnp.where(is_base, a, b) for a, b in zip(new, gaps, strict=True)])
        moved = larger(moved, [jnp.where(is_base & (probe.power < 0), x, 0) for x in sizes])
        spread = larger(spread, [jnp.where(probe.jitter > 0, x, 0) for x in sizes])
        images = [scale(1 / nudge[None], x) for nudge, x in zip(nudges, gaps, strict=True)]
        directions, growth = _normalised(images)
        return (unmoved, directions, moved, spread), growth

    states, zeros = _each(len(flows), y0), [jnp.zeros_like(x) for x in own]
    first = vary_like((states, states, zeros, zeros), y0)
    (*_, moved, spread), growth = jax.lax.scan(run, first, probes)
    # Two powers together, because those of an oscillator alternate with the units of its entries.
    last = np.flatnonzero(probes.power == _POWERS)
    return moved, spread, (jnp.sqrt(growth[last - 1]) * jnp.sqrt(growth[last])).max()


def _changes(flows: Flows, s: jax.Array, states: Arrays, like: PyTree) -> Arrays:
    """What each flow adds to its own state."""
    structure = jax.tree.structure(like)
    ends = [
        flow(s, jax.tree.unflatten(structure, [x[k] for x in states]))
        for k, flow in enumerate(flows)
    ]
    leaves = zip(states, *map(jax.tree.leaves, ends), strict=True)
    return [jnp.stack(new) - old for old, *new in leaves]


def _probes(dtype: Any, reads_time: bool) -> _Probe:
    rows = [(0.0, seed, -1) for seed in range(_JITTERS + 1)]
    rows += [(s, 0, -1) for s in _times(dtype, _SAMPLES, reads_time)[1:]]
    rows += [(s, 0, power) for s in _times(dtype, 3, reads_time) for power in range(_POWERS + 1)]
    return _Probe(*np.array(rows, dtype).T)


def _times(dtype: Any, count: int, reads_time: bool) -> np.ndarray:
    return np.linspace(0, 1 - 2 * short_time(dtype), count if reads_time else 1, dtype=dtype)


def _normalised(arrays: Arrays) -> tuple[Arrays, jax.Array]:
    """Each operator's arrays over their largest finite entry, and those entries."""
    arrays = [jnp.where(jnp.isfinite(x), x, 0) for x in arrays]
    top = jax.vmap(lambda *xs: largest([abs(x).astype(real_dtype(xs)) for x in xs]))(*arrays)
    return [jax.vmap(scale)(1 / jnp.where(top > 0, top, 1), x) for x in arrays], top


def _sizes(arrays: Arrays) -> Sizes:
    return [x.max(axis=0) for x in jax.vmap(sizes_of)(arrays)]


def _each(count: int, y: Arrays) -> Arrays:
    return [jax.lax.broadcast(x, (count,)) for x in y]


def _jitter(x: jax.Array) -> float:
    return 16 * float(jnp.finfo(x.dtype).eps)
