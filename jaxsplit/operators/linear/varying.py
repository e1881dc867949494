"""The flow of y' = A(t) y + s(t), in stages that each hold A fixed."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.control import checkpointed, scan_flows
from ..._jax.derivatives import frozen
from ..._jax.trees import (
    add_scaled,
    all_complex,
    is_complex,
    real_dtype,
    real_parts,
    scale,
    select,
    take,
)
from ..._jax.types import PyTree
from ..._status import Flowed
from ...numerics.exponentials import magnus
from ...numerics.exponentials.phi import Source, sources_of
from ...numerics.exponentials.spectrum import probe_like
from .generator import Generator, When


def varying_flow(
    generator: Generator,
    source: Source | None,
    order: int,
    t: jax.Array,
    h: jax.Array,
    y: PyTree,
    args: PyTree,
) -> Flowed:
    """The flow to this even `order`, and its status."""
    rule = _rule(generator, source, all_complex(y) and not is_complex(h))
    stages = jax.tree.map(lambda x: jnp.asarray(x, real_dtype(y)), rule(order))
    overshoots = (rule(order).weights < 0).any()
    anchor = source and _anchor(generator, source, t, h, y, args)

    def flow(stage: magnus.Stages, y: PyTree) -> Flowed:
        when = When(t + stage.nodes.astype(h.dtype) * h, stage.weights)
        start, size = t + scale(stage.start, h), scale(stage.size, h)
        when = _forward_only(generator, when, size, y, args) if overshoots else when
        stage_source = source and _with_rest(generator, source, when, anchor, args)
        sources = sources_of(stage_source, start, size, magnus.source_nodes(order))
        prepared = generator.prepare(when, size, y, args, len(sources))
        return generator.phi_sum(when, size, [y, *sources], args, prepared)

    if len(stages.share) == 1:
        return flow(take(stages, 0), y)

    @checkpointed
    def one(carry: tuple[PyTree, PyTree], stage: magnus.Stages) -> tuple[Any, Any]:
        new, status = flow(stage, carry[0])
        total = add_scaled(carry[1], stage.share, new)
        return (select(stage.share == 0, new, y), total), status

    (_, total), status = scan_flows(one, (y, jax.tree.map(jnp.zeros_like, y)), stages)
    return total, status


def is_symmetric(generator: Generator, source: object, order: int, may_keep_a_norm: bool) -> bool:
    """Whether a flow of -h undoes one of h. A sum of passes does not, nor does an anchor."""
    stages = _rule(generator, source, may_keep_a_norm)(order)
    return source is None and int(np.count_nonzero(stages.share)) == 1


def _rule(
    generator: Generator, source: object, may_keep_a_norm: bool
) -> Callable[[int], magnus.Stages]:
    """The rule for each order. A complex state under real steps `may_keep_a_norm`."""
    if generator.is_diagonal and source is None:
        return magnus.commuting
    return magnus.commutator_free if may_keep_a_norm else magnus.midpoints


def _forward_only(generator: Generator, when: When, h: jax.Array, y: PyTree, args: PyTree) -> When:
    """`when`, or its nearest time alone if the mean would grow what the matrix damps at each time.

    A mean with a negative weight does so once a stiff damping changes 14-fold within the step.
    """
    backward = jnp.asarray(False)
    for x in frozen(y), probe_like(y):
        images = (generator.product(When.at(t), x, args) for t in when.times)
        rates = frozen(h * jnp.stack([_rayleigh(x, image) for image in images]))
        backward |= (rates.max() < 0.5) & (rates @ when.weights > 1)
    nearest = (when.weights == when.weights.max()).astype(when.weights.dtype)
    return when._replace(weights=jnp.where(backward, nearest, when.weights))


def _rayleigh(x: PyTree, image: PyTree) -> jax.Array:
    a, b = _scaled_alike(x, image)
    return jnp.sum(a * b) / jnp.sum(a * a)


def _with_rest(
    generator: Generator, source: Source, when: When, anchor: PyTree, args: PyTree
) -> Source:
    """`source`, and what a stage's mean of A misses on `anchor`.

    That changes no order, but keeps the balance of a stiff A(t) with its source at each time.
    """
    held = generator.product(when, anchor, args)

    def total(t: jax.Array) -> PyTree:
        now = generator.product(When.at(t), anchor, args)
        return jax.tree.map(lambda a, b, s: a - b + s, now, held, source(t))

    return total


def _anchor(
    generator: Generator, source: Source, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree
) -> PyTree:
    """`y` as far as it is in balance with the source. Any more of it could be unstable."""
    times = [t + node * h for node in magnus.gauss(2)[0].astype(h.dtype)]
    slopes = [generator.product(When.at(time), y, args) for time in times]
    share = _opposition(slopes, list(map(source, times)))
    return jax.tree.map(functools.partial(scale, share), y)


def _opposition(a: PyTree, b: PyTree) -> jax.Array:
    """-2 (a . b) / (a . a + b . b): 1 if they cancel, and near 0 if one is far larger."""
    a, b = _scaled_alike(a, b)
    total = jnp.sum(a * a + b * b)
    return -2 * jnp.sum(a * b) / jnp.where(total > 0, total, 1)


def _scaled_alike(*trees: PyTree) -> list[jax.Array]:
    """Each as one real vector, in a unit in which no square overflows."""
    dtype = real_dtype(trees[0])
    vectors = [
        jnp.concatenate([x.ravel().astype(dtype) for x in jax.tree.leaves(real_parts(tree))])
        for tree in trees
    ]
    top = frozen(abs(jnp.stack(vectors)).max(initial=0))
    return [x / jnp.where(top > 0, top, 1) for x in vectors]
