"""Before an adaptive solve: how fast each operator acts, and how large it makes the state.

Each flow is tried over a very short time, near the initial state. Times and rates are in units of
the span. Arrays here have a leading axis for the operators.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ..._jax.control import anew
from ..._jax.tangents import tangent_value
from ..._jax.transforms import vary_like
from ..._jax.trees import cast, is_huge, real_dtype, scale, select
from ..._jax.types import Numeric, PyTree
from ...numerics.sizes import (
    Grids,
    Sizes,
    completed,
    larger,
    largest,
    rounding_of,
    scattered,
    sizes_of,
)

Arrays = list[jax.Array]  # One for each leaf of the state.
Flows = Sequence[Callable[[jax.Array, PyTree], PyTree]]  # From a time, over `short_time`.
# If the times crowd in places: the part of the usual time that a sample at s covers.
Weight = Callable[[jax.Array], jax.Array] | None

_SAMPLES = 128  # Of the times, if operators read them. That is finer than the default `max_dt`.
_JITTERS = 3  # Repeats of the start, to see how much of a change is rounding.
_NUDGE = 1e-2  # The relative perturbation whose growth gives a rate.
_POWERS = 4
_LINKS = 16  # The longest chain of components along which a size is handed on.


# The kinds of probe, by what each does to the state. They are numbers, because one scan runs all.
_PLAIN = 0  # Nothing.
_JITTER = 1  # It adds rounding errors.
_POWER = 2  # A step of the power method, whose step 0 is the point to compare with.
_LINK = 3  # It nudges all components, to hand sizes on.
_BUSIEST = -1  # In place of a time: that of the largest change so far.


class Survey(NamedTuple):
    rate: jax.Array  # The fastest of any operator, whether or not the state takes part in it.
    speed: jax.Array  # The largest change that one makes of a component, over the component's size.
    sizes: Sizes  # What each component should reach.
    # If the trace leaves it in doubt whether some axes are those of grids: whether they are.
    on_grids: jax.Array | None = None


class _Probe(NamedTuple):
    kind: Numeric
    s: Numeric
    number: Numeric  # Among those of its kind, or the step of the power method.


class _Observed(NamedTuple):
    """What the probes have shown so far."""

    moved: Sizes  # The largest change.
    spread: Sizes  # Its spread under jitter.
    linked: Sizes  # What a component takes from those that drive it, if it has far less.
    growth: Numeric  # The spectral radius of the Jacobian of a change.
    busiest: Numeric  # The time of the largest change.
    moving: Arrays  # Whether any operator changes each entry.


def short_time(dtype: DTypeLike) -> float:
    """The length of a probe, as a fraction of the span."""
    return float(np.finfo(dtype).eps) ** (2 / 3)


def survey(flows: Flows, y0: PyTree, reads_time: bool, grids: Grids, weight: Weight) -> Survey:
    """The time scales and sizes that the `flows` show near `y0`."""
    observed = _probe(flows, y0, reads_time, grids, weight)
    rate, sizes, top = _expected(observed, jax.tree.leaves(y0), grids)
    top, tiny = jnp.minimum(top, 1), float(jnp.finfo(rate.dtype).tiny) ** 0.5
    # Far below what moves, the expected size of a component that starts at 0 may be rounding.
    initial = _initial_sizes(observed, jax.tree.leaves(y0), grids)
    floors = [jnp.where(x > 0, tiny * top, 1e-10 * top) for x in initial]
    sizes = larger(completed(_without_residues(sizes, initial)), floors)
    change = largest([a / b for a, b in zip(observed.moved, sizes, strict=True)])
    return Survey(rate, _power_of_two(change / short_time(rate.dtype)), sizes)


def _without_residues(sizes: Sizes, initial: Sizes) -> Sizes:
    """`sizes`, with the largest along a long axis for each entry that is mere rounding of that.

    Such an entry is a node or a far tail of some function, and has no digits to keep.
    """

    def leaf(size: jax.Array, first: jax.Array, top: jax.Array, top_first: jax.Array) -> jax.Array:
        is_residue = jnp.where(first > 0, first < rounding_of(top_first), size < rounding_of(top))
        return jnp.where(is_residue, top, size)

    return list(map(leaf, sizes, initial, sizes_of(sizes), sizes_of(initial)))


def _initial_sizes(observed: _Observed, y0: Arrays, grids: Grids) -> Sizes:
    """The sizes in `y0`. A grid's leaves out entries that nothing acts on, unless that is all."""
    marks = sizes_of(cast(observed.moving, y0), grids)
    rows = zip(marks, sizes_of(y0, grids, observed.moving), sizes_of(y0, grids), strict=True)
    return [jnp.where(moves > 0, part, whole) for moves, part, whole in rows]


def _power_of_two(rate: jax.Array) -> jax.Array:
    """`rate`, rounded to a power of two, so that rounding errors cannot move the steps."""
    return jnp.exp2(jnp.round(jnp.log2(jnp.maximum(rate, 1))))


def _expected(observed: _Observed, y0: Arrays, grids: Grids) -> tuple[jax.Array, Sizes, jax.Array]:
    """The rate, the sizes, and the largest size of a component that moves."""
    short, growth = short_time(real_dtype(y0)), observed.growth
    initial = _initial_sizes(observed, y0, grids)
    # If even so short a flow loses the nudge, there is no telling how fast it is.
    untold = float(jnp.finfo(growth.dtype).eps) ** -1.25
    rate = _power_of_two(jnp.where(growth < 0.3, growth / short, untold))

    moving = [jnp.where(x > 0, size, 0) for x, size in zip(observed.moved, initial, strict=True)]
    top = largest(larger(moving, [x / (short * rate) for x in observed.moved]))
    # A component that is what remains of large terms has their size: one in a fast balance, or on
    # a line of symmetry. The second kind shows in the spread.
    hidden = [
        jnp.where(x > 4 * eps * size, x / eps, 0)
        for x, size, eps in zip(observed.spread, initial, map(_jitter, y0), strict=True)
    ]
    reached = larger([x / short for x in larger(observed.moved, hidden)], observed.linked)
    return rate, larger(initial, [jnp.minimum(x, top) for x in reached]), top


def tangent_sizes(
    flows: Flows, y0: PyTree, reads_time: bool, grids: Grids, rate: jax.Array
) -> tuple[Sizes, jax.Array]:
    """Under `jax.jvp`, the sizes that the tangent should reach, and whether nothing moves at all.

    One look is at a rough copy of the state, so that a tangent which cancels has the size of its
    terms. The last is away from the state, and only tells whether the inputs act anywhere.
    """
    dtype, leaves = real_dtype(y0), jax.tree.leaves(y0)
    reach = 1 / (short_time(dtype) * rate)

    def look(_: None, row: Sequence[jax.Array]) -> tuple[None, tuple[Sizes, jax.Array]]:
        s, rough, away = row
        nudged = [x + scale(rough, x * scattered(x, s + 1)) + away.astype(x.dtype) for x in leaves]
        changes = _changes(flows, s, _each(len(flows), nudged), y0)
        return None, (_sizes(tangent_value(changes), grids), largest(_sizes(changes, grids)))

    rows: list[tuple[float, float, float]] = [
        (s, 0, 0) for s in _times(dtype, _SAMPLES, reads_time)
    ]
    rows += [(0, _NUDGE, 0), (0, 0, _NUDGE)]
    sizes, moves = jax.lax.scan(look, None, tuple(np.array(rows, dtype).T))[1]
    idle = (largest(sizes) == 0) & (moves[:-2].max() == 0)
    return larger(sizes_of(tangent_value(y0), grids), [reach * x[:-1].max(0) for x in sizes]), idle


def _probe(
    flows: Flows, start: PyTree, reads_time: bool, grids: Grids, weight: Weight
) -> _Observed:
    """Run all probes. They are one scan, so that each operator is compiled once.

    A huge state has room for one operator at a time. All then show their changes before any power.
    """
    y0, dtype = jax.tree.leaves(start), real_dtype(start)
    zeros, zero = list(map(jnp.zeros_like, sizes_of(y0, grids))), np.zeros((), dtype)
    observed = _Observed(zeros, zeros, zeros, zero, zero, [jnp.zeros(x.shape, bool) for x in y0])
    probes = _probes(dtype, reads_time, min(_LINKS, sum(x.size for x in zeros) - 1))
    if not is_huge(y0):
        return _observed(observed, flows, probes, start, grids, weight)
    for wanted in probes.kind < _POWER, probes.kind >= _POWER:
        for flow in flows:
            some = _Probe(*(column[wanted] for column in probes))
            observed = _observed(observed, [flow], some, start, grids, weight)
    return observed


def _observed(
    before: _Observed, flows: Flows, probes: _Probe, start: PyTree, grids: Grids, weight: Weight
) -> _Observed:
    """What was observed `before`, and what these `probes` of the `flows` add to it."""
    initial = sizes_of(start, grids)

    def run(carry: PyTree, probe: _Probe) -> tuple[PyTree, None]:
        unmoved, directions, last_growth, observed = carry
        y0 = [anew(x, probe.number) for x in jax.tree.leaves(start)]
        (rate, sizes, _), is_link = _expected(observed, y0, grids), probe.kind == _LINK
        safe = completed(larger(initial, [1e3 * x for x in observed.moved]))
        nudges = [_NUDGE * x for x in select(is_link, larger(safe, sizes), safe)]
        points = [
            _point(probe, k, *row) for k, row in enumerate(zip(y0, nudges, directions, strict=True))
        ]
        s = jnp.where(probe.s == _BUSIEST, observed.busiest, probe.s)
        new = _changes(flows, s, points, start)

        is_plain, is_power = probe.kind == _PLAIN, probe.kind == _POWER
        is_base = is_plain | is_power & (probe.number == 0)
        unmoved = select(is_base, new, unmoved)
        gaps = [a - b for a, b in zip(new, unmoved, strict=True)]
        seen = _sizes(select(is_base, new, gaps), grids)
        directions, growth = _normalised(
            [scale(1 / a[None], b) for a, b in zip(nudges, gaps, strict=True)]
        )
        # Two powers together, because those of an oscillator alternate with its entries' units.
        radius = (jnp.sqrt(last_growth) * jnp.sqrt(growth)).max()
        radius = jnp.where(is_power & (probe.number == _POWERS), radius, 0)
        moved = [x * weight(s).astype(x.dtype) for x in seen] if weight else seen
        observed = _Observed(
            moved=select(is_plain, larger(observed.moved, moved), observed.moved),
            spread=select(probe.kind == _JITTER, larger(observed.spread, seen), observed.spread),
            linked=select(
                is_link, larger(observed.linked, _driven(seen, sizes, rate)), observed.linked
            ),
            growth=jnp.maximum(observed.growth, radius),
            busiest=jnp.where(
                is_plain & (largest(moved) > largest(observed.moved)), s, observed.busiest
            ),
            moving=[a | (b != 0).any(0) for a, b in zip(observed.moving, new, strict=True)],
        )
        return (unmoved, directions, growth, observed), None

    # What follows from the last observation cannot be scheduled beside it, and so shares memory.
    states = _each(
        len(flows), [anew(x, jnp.minimum(before.busiest, 1)) for x in jax.tree.leaves(start)]
    )
    first = states, states, np.zeros(len(flows), real_dtype(start)), before
    return jax.lax.scan(run, vary_like(first, start), probes)[0][-1]


def _driven(seen: Sizes, sizes: Sizes, rate: jax.Array) -> Sizes:
    """What a nudge of all components implies for those whose size so far is an artefact.

    That is rounding, or a term of second order in the short time. Real sizes are left alone, since
    two components that drive each other would raise them without end.
    """
    step = short_time(rate.dtype) * rate
    implied, margin = [2 * x / (_NUDGE * step) for x in seen], jnp.maximum(0.01 / step, 100)
    return [jnp.where(a > margin * b, a, 0) for a, b in zip(implied, sizes, strict=True)]


def _point(
    probe: _Probe, k: int, y: jax.Array, nudge: jax.Array, direction: jax.Array
) -> jax.Array:
    """Leaf k of the state that each operator is tried on."""
    kind, number = probe.kind, probe.number
    pattern = scattered(y, 1 + 0.71 * k + 0.13 * number + kind)
    jittered = y + scale((kind == _JITTER).astype(number.dtype) * _jitter(y), y * pattern)
    # Nudged states lie between 0 and the top of their component, where operators are defined.
    sign = jnp.where(y.real < 0, -1, 1).astype(y.dtype)[None]
    direction = jnp.where(number == 1, pattern[None], jnp.where(number > 0, direction, 0))
    nudges = scale(nudge[None], sign + jnp.where(kind == _LINK, pattern[None], direction))
    return jnp.where(kind < _POWER, jittered[None], (1 - 2 * _NUDGE) * y[None] + nudges)


def _changes(flows: Flows, s: jax.Array, states: Arrays, like: PyTree) -> Arrays:
    """What each flow adds to its own state."""
    structure = jax.tree.structure(like)
    ends = [
        flow(s, jax.tree.unflatten(structure, [x[k] for x in states]))
        for k, flow in enumerate(flows)
    ]
    leaves = zip(states, *map(jax.tree.leaves, ends), strict=True)
    return [jnp.stack(new) - old for old, *new in leaves]


def _probes(dtype: np.dtype, reads_time: bool, links: int) -> _Probe:
    rows = [(_PLAIN, 0.0, 0), *((_JITTER, 0, k) for k in range(_JITTERS))]
    rows += [(_PLAIN, s, 0) for s in _times(dtype, _SAMPLES, reads_time)[1:]]
    times = [*_times(dtype, 3, reads_time), *[_BUSIEST] * reads_time]
    rows += [(_POWER, s, k) for s in times for k in range(_POWERS + 1)]
    rows += [(_LINK, times[-1], k) for k in range(links)]
    return _Probe(*np.array(rows, dtype).T)


def _times(dtype: np.dtype, count: int, reads_time: bool) -> np.ndarray:
    return np.linspace(0, 1 - 2 * short_time(dtype), count if reads_time else 1, dtype=dtype)


def _normalised(arrays: Arrays) -> tuple[Arrays, jax.Array]:
    """Each operator's arrays over their largest finite entry, and those entries."""
    arrays = [jnp.where(jnp.isfinite(x), x, 0) for x in arrays]
    top = jax.vmap(lambda *xs: largest([abs(x).astype(real_dtype(xs)) for x in xs]))(*arrays)
    return [jax.vmap(scale)(1 / jnp.where(top > 0, top, 1), x) for x in arrays], top


def _sizes(arrays: Arrays, grids: Grids) -> Sizes:
    return [x.max(axis=0) for x in jax.vmap(lambda y: sizes_of(y, grids))(arrays)]


def _each(count: int, y: Arrays) -> Arrays:
    return [jax.lax.broadcast(x, (count,)) for x in y]


def _jitter(x: jax.Array) -> float:
    return 16 * float(jnp.finfo(x.dtype).eps)
