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
from ..tracing.trees import PyTree, real_dtype, scale, select
from .sizes import Sizes, completed, larger, largest, scattered, sizes_of

Arrays = list[jax.Array]  # One for each leaf of the state.
Flows = Sequence[Callable[[jax.Array, PyTree], PyTree]]  # From a time, over `short_time`.

_SAMPLES = 128  # Of the times, if operators read them. That is finer than the default `max_dt`.
_JITTERS = 3  # Repeats of the start, to see how much of a change is rounding.
_NUDGE = 1e-2  # The relative perturbation whose growth gives a rate.
_POWERS = 4
_LINKS = 16  # The longest chain of components along which a size is handed on.


class _Probe(NamedTuple):
    s: Any  # Negative for the time of the largest change so far.
    jitter: Any  # Nonzero to move the state by some rounding errors, in a pattern of this seed.
    power: Any  # From 0, the iterations of the power method, and then links. -1 for any other.


class _Found(NamedTuple):
    moved: Sizes  # The largest change.
    spread: Sizes  # Its spread under jitter.
    linked: Sizes  # What a component takes from those that drive it, if it has far less.
    growth: Any  # The spectral radius of the Jacobian of a change.
    busiest: Any  # The time of the largest change.


def short_time(dtype: Any) -> float:
    return float(np.finfo(dtype).eps) ** (2 / 3)


def survey(flows: Flows, y0: PyTree, reads_time: bool) -> tuple[jax.Array, Sizes]:
    """The fastest rate of any operator, and the size that each component should reach."""
    found = _probe(flows, y0, reads_time)
    rate, sizes, top = _expected(found, jax.tree.leaves(y0))
    top, tiny = jnp.minimum(top, 1), float(jnp.finfo(rate.dtype).tiny) ** 0.5
    # Far below what moves, the expected size of a component that starts at 0 may be rounding.
    floors = [jnp.where(x > 0, tiny * top, 1e-10 * top) for x in sizes_of(y0)]
    return rate, larger(completed(sizes), floors)


def _expected(found: _Found, y0: Arrays) -> tuple[jax.Array, Sizes, jax.Array]:
    """The rate, the sizes, and the largest size of a component that moves."""
    short, own, growth = short_time(real_dtype(y0)), sizes_of(y0), found.growth
    # If even so short a flow loses the nudge, there is no telling how fast it is.
    rate = jnp.where(growth < 0.3, growth / short, float(jnp.finfo(growth.dtype).eps) ** -1.25)
    rate = jnp.exp2(jnp.round(jnp.log2(jnp.maximum(rate, 1))))  # Rounding must not move steps.

    moving = [jnp.where(x > 0, size, 0) for x, size in zip(found.moved, own, strict=True)]
    top = largest(larger(moving, [x / (short * rate) for x in found.moved]))
    # A component that is what remains of large terms has their size: one in a fast balance, or on
    # a line of symmetry. The second kind shows in the spread.
    hidden = [
        jnp.where(x > 4 * eps * size, x / eps, 0)
        for x, size, eps in zip(found.spread, own, map(_jitter, y0), strict=True)
    ]
    reached = larger([x / short for x in larger(found.moved, hidden)], found.linked)
    return rate, larger(own, [jnp.minimum(x, top) for x in reached]), top


def tangent_sizes(flows: Flows, y0: PyTree, reads_time: bool, rate: Any) -> tuple[Sizes, Any]:
    """Under `jax.jvp`, the sizes that the tangent should reach, and whether nothing moves at all.

    One look is at a rough copy of the state, so that a tangent which cancels has the size of its
    terms. The last is away from the state, and only tells whether the inputs act anywhere.
    """
    dtype, leaves = real_dtype(y0), jax.tree.leaves(y0)
    reach = 1 / (short_time(dtype) * rate)

    def look(_: None, row: Any) -> tuple[None, tuple[Sizes, Any]]:
        s, rough, away = row
        nudged = [x + scale(rough, x * scattered(x, s + 1)) + away.astype(x.dtype) for x in leaves]
        changes = _changes(flows, s, _each(len(flows), nudged), y0)
        return None, (_sizes(tangent_value(changes)), largest(_sizes(changes)))

    rows: list[Any] = [(s, 0, 0) for s in _times(dtype, _SAMPLES, reads_time)]
    rows += [(0, _NUDGE, 0), (0, 0, _NUDGE)]
    sizes, moves = jax.lax.scan(look, None, tuple(np.array(rows, dtype).T))[1]
    idle = (largest(sizes) == 0) & (moves[:-2].max() == 0)
    return larger(sizes_of(tangent_value(y0)), [reach * x[:-1].max(0) for x in sizes]), idle


def _probe(flows: Flows, start: PyTree, reads_time: bool) -> _Found:
    """The probes are one scan, so that each operator is compiled once."""
    y0, dtype = jax.tree.leaves(start), real_dtype(start)
    own = sizes_of(y0)

    def run(carry: Any, probe: _Probe) -> tuple[Any, None]:
        unmoved, directions, last_growth, found = carry
        (rate, sizes, _), is_link = _expected(found, y0), probe.power > _POWERS
        safe = completed(larger(own, [1e3 * x for x in found.moved]))
        nudges = [_NUDGE * x for x in select(is_link, larger(safe, sizes), safe)]
        points = [
            _point(probe, k, *row) for k, row in enumerate(zip(y0, nudges, directions, strict=True))
        ]
        new = _changes(flows, jnp.where(probe.s < 0, found.busiest, probe.s), points, start)

        is_base = (probe.jitter == 0) & (probe.power <= 0)
        unmoved = select(is_base, new, unmoved)
        gaps = [a - b for a, b in zip(new, unmoved, strict=True)]
        seen = _sizes(select(is_base, new, gaps))
        directions, growth = _normalised(
            [scale(1 / a[None], b) for a, b in zip(nudges, gaps, strict=True)]
        )
        # Two powers together, because those of an oscillator alternate with its entries' units.
        radius = (jnp.sqrt(last_growth) * jnp.sqrt(growth)).max()
        is_plain = is_base & (probe.power < 0)
        found = _Found(
            moved=select(is_plain, larger(found.moved, seen), found.moved),
            spread=select(probe.jitter > 0, larger(found.spread, seen), found.spread),
            linked=select(is_link, larger(found.linked, _driven(seen, sizes, rate)), found.linked),
            growth=jnp.maximum(found.growth, jnp.where(probe.power == _POWERS, radius, 0)),
            busiest=jnp.where(
                is_plain & (largest(seen) > largest(found.moved)), probe.s, found.busiest
            ),
        )
        return (unmoved, directions, growth, found), None

    states, zeros, zero = _each(len(flows), y0), list(map(jnp.zeros_like, own)), np.zeros((), dtype)
    first = states, states, np.zeros(len(flows), dtype), _Found(zeros, zeros, zeros, zero, zero)
    probes = _probes(dtype, reads_time, min(_LINKS, sum(x.size for x in own) - 1))
    return jax.lax.scan(run, vary_like(first, y0), probes)[0][-1]


def _driven(seen: Sizes, sizes: Sizes, rate: jax.Array) -> Sizes:
    """What a nudge of all components implies for those whose size so far is an artefact.

    That is rounding, or a term of second order in the short time. Real sizes are left alone, since
    two components that drive each other would raise them without end.
    """
    step = short_time(rate.dtype) * rate
    implied, margin = [2 * x / (_NUDGE * step) for x in seen], jnp.maximum(0.01 / step, 100)
    return [jnp.where(a > margin * b, a, 0) for a, b in zip(implied, sizes, strict=True)]


def _point(probe: _Probe, k: int, y: jax.Array, nudge: jax.Array, direction: jax.Array) -> Any:
    """Leaf k of the state that each operator is tried on."""
    pattern = scattered(y, probe.jitter + 1 + 0.71 * k + 0.13 * jnp.maximum(probe.power - 1, 0))
    jittered = y + scale(jnp.sign(probe.jitter) * _jitter(y), y * pattern)
    # Nudged states lie between 0 and the top of their component, where operators are defined.
    sign = jnp.where(y.real < 0, -1, 1).astype(y.dtype)[None]
    direction = jnp.where((probe.power == 1) | (probe.power > _POWERS), pattern[None], direction)
    nudges = scale(nudge[None], sign + jnp.where(probe.power > 0, direction, 0))
    return jnp.where(probe.power < 0, jittered[None], (1 - 2 * _NUDGE) * y[None] + nudges)


def _changes(flows: Flows, s: jax.Array, states: Arrays, like: PyTree) -> Arrays:
    """What each flow adds to its own state."""
    structure = jax.tree.structure(like)
    ends = [
        flow(s, jax.tree.unflatten(structure, [x[k] for x in states]))
        for k, flow in enumerate(flows)
    ]
    leaves = zip(states, *map(jax.tree.leaves, ends), strict=True)
    return [jnp.stack(new) - old for old, *new in leaves]


def _probes(dtype: Any, reads_time: bool, links: int) -> _Probe:
    rows = [(0.0, seed, -1) for seed in range(_JITTERS + 1)]
    rows += [(s, 0, -1) for s in _times(dtype, _SAMPLES, reads_time)[1:]]
    times = [*_times(dtype, 3, reads_time), *[-1] * reads_time]
    rows += [(s, 0, power) for s in times for power in range(_POWERS + 1)]
    rows += [(times[-1], 0, _POWERS + 1 + link) for link in range(links)]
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
