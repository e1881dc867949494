"""What the linear kinds share: the flow of y' = A(t) y + s(t), from the exponentials of one A."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..numerics import magnus
from ..tracing.control import checkpointed, scan_flows
from ..tracing.derivatives import frozen
from ..tracing.trees import (
    PyTree,
    add_scaled,
    all_complex,
    cast,
    combination,
    is_complex,
    real_dtype,
    real_parts,
    scale,
    select,
    take,
)
from .base import Bound, Forceable, Operator
from .coefficient import When
from .context import Context, bound_for, flow_alone

Source = Callable[[jax.Array], PyTree]  # From a time to a pytree like the state.


class LinearKind(Operator):
    """A public kind whose `bind_to` returns an `Exponential`. A direct call binds it as well."""

    analytic = True

    @property
    def takes_balance(self) -> bool:
        return True

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        return flow_alone(self, t, h, y, args)

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        bound, t, y = bound_for(self, t, y, args)
        return bound.field(t, y, args)


class Generator(eqx.Module):
    """A and s. If A depends on time, `when` says which mean of it is meant."""

    commutes = False  # With itself at other times.

    @property
    def timed(self) -> bool:
        return self.coefficient.timed  # type: ignore[attr-defined]

    @abc.abstractmethod
    def product(self, when: When, y: PyTree, args: PyTree) -> PyTree: ...

    @abc.abstractmethod
    def prepare(self, when: When, h: Any, y: PyTree, args: PyTree, count: int) -> PyTree:
        """What `advance` needs for the exponential and `count` phi functions of hA."""

    @abc.abstractmethod
    def advance(
        self, when: When, h: Any, vectors: list[PyTree], args: PyTree, prepared: PyTree
    ) -> tuple[PyTree, Any]:
        """The sum of phi(k, hA) times `vectors[k]`, and a status. See `numerics/phi.py`."""


class Exponential(Forceable, Bound):
    generator: Generator
    source: Callable[[Any, PyTree, PyTree], PyTree] | None  # Of (t, y, args), for the shapes of y.
    timed_source: bool
    forced: bool  # Flows may get a constant source on top.
    order: int  # That of the rules for what depends on time.
    joins: bool = True

    @classmethod
    def of(
        cls,
        context: Context,
        generator: Generator,
        source: Any = None,
        timed_source: bool = False,
        exact: bool = True,
    ) -> "Exponential":
        timed = generator.timed or timed_source
        order = magnus.even_order(context.order) if timed else 0
        bound = cls(generator, source, timed_source, context.forced, order, bool(exact))
        context.warn_if_lower(bound.flow_order, "The rule for the time dependence", "a lower one")
        return bound

    @property
    def exact(self) -> bool:
        return self.joins and not self.order

    @property
    def flow_order(self) -> int | None:
        return self.order or None

    @property
    def _count(self) -> int:
        """The phi functions that a flow needs."""
        if self.source is None and not self.forced:
            return 0
        return magnus.source_nodes(self.order) if self.order else 1

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        slope = self.generator.product(
            (When.at if self.generator.timed else When.never)(t), y, args
        )
        return slope if self.source is None else _sum(slope, self.source(t, slope, args))

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        if self.generator.timed:
            return None
        return self.generator.prepare(When.never(h), h, y, args, self._count)

    def flow_with_source(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> tuple[PyTree, Any]:
        def total(t: jax.Array) -> PyTree:
            return _sum(None if self.source is None else self.source(t, y, args), source)

        given = None if self.source is None and source is None else total
        if self.generator.timed:
            return self._by_stages(t, h, y, args, given)
        sources = _sources(given, t, h, self._count)
        return self.generator.advance(When.never(h), h, [y, *sources], args, prepared)

    def _by_stages(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, source: Source | None
    ) -> tuple[PyTree, Any]:
        # A complex state under real steps most likely has a norm to keep.
        rule = magnus.commutator_free if all_complex(y) and not is_complex(h) else magnus.midpoints
        rule = magnus.commuting if self.generator.commutes and source is None else rule
        stages = jax.tree.map(lambda x: jnp.asarray(x, real_dtype(y)), rule(self.order))
        anchor = source and self._anchor(t, h, y, args, source)

        def flow(stage: magnus.Stages, y: PyTree) -> tuple[PyTree, Any]:
            when = When(t + stage.nodes.astype(h.dtype) * h, stage.weights)
            start, size = t + scale(stage.start, h), scale(stage.size, h)
            own = source and self._with_rest(source, when, anchor, args)
            sources = _sources(own, start, size, self._count)
            prepared = self.generator.prepare(when, size, y, args, len(sources))
            return self.generator.advance(when, size, [y, *sources], args, prepared)

        if len(stages.share) == 1:
            return flow(take(stages, 0), y)

        @checkpointed
        def one(carry: tuple[PyTree, PyTree], stage: magnus.Stages) -> tuple[Any, Any]:
            new, status = flow(stage, carry[0])
            return (
                select(stage.share == 0, new, y),
                add_scaled(carry[1], stage.share, new),
            ), status

        (_, total), status = scan_flows(one, (y, jax.tree.map(jnp.zeros_like, y)), stages)
        return total, status

    def _anchor(self, t: Any, h: Any, y: PyTree, args: PyTree, source: Source) -> PyTree:
        """`y` as far as it is in balance with the source. Any more of it could be unstable."""
        times = [t + node * h for node in magnus.gauss(2)[0].astype(h.dtype)]
        slopes = [self.generator.product(When.at(time), y, args) for time in times]
        share = _opposition(slopes, list(map(source, times)))
        return jax.tree.map(functools.partial(scale, share), y)

    def _with_rest(self, source: Source, when: When, anchor: PyTree, args: PyTree) -> Source:
        """`source`, and what a stage's mean of A misses on `anchor`.

        That changes no order, but keeps the balance of a stiff A(t) with its source at each time.
        """
        held = self.generator.product(when, anchor, args)

        def total(t: jax.Array) -> PyTree:
            now = self.generator.product(When.at(t), anchor, args)
            return _sum(jax.tree.map(jnp.subtract, now, held), source(t))

        return total


def _opposition(a: PyTree, b: PyTree) -> jax.Array:
    """-2 (a . b) / (a . a + b . b): 1 if they cancel, and near 0 if one is far larger."""
    dtype = real_dtype(a)
    a, b = (
        jnp.concatenate([x.ravel().astype(dtype) for x in jax.tree.leaves(real_parts(tree))])
        for tree in (a, b)
    )
    top = frozen(jnp.maximum(abs(a), abs(b)).max(initial=0))
    a, b = (x / jnp.where(top > 0, top, 1) for x in (a, b))
    return -2 * jnp.sum(a * b) / jnp.where(top > 0, jnp.sum(a * a + b * b), 1)


def _sum(a: PyTree, b: PyTree) -> PyTree:
    return b if a is None else a if b is None else jax.tree.map(jnp.add, a, cast(b, a))


def _sources(source: Source | None, t: jax.Array, h: jax.Array, count: int) -> list[PyTree]:
    """Those of a flow, from the polynomial through `count` values."""
    if source is None:
        return []
    if count == 1:
        terms = [source(t)]
    else:
        nodes = magnus.gauss(count)[0].astype(h.dtype)
        values = [source(t + node * h) for node in nodes]
        middle = values[count // 2]  # Taken out, so that a constant is exact.
        changes = [jax.tree.map(jnp.subtract, value, middle) for value in values]
        terms = [
            combination(jnp.asarray(row, h.real.dtype), changes)
            for row in magnus.derivatives(count)
        ]
        terms[0] = _sum(terms[0], middle)
    return [jax.tree.map(functools.partial(scale, h), term) for term in terms]
