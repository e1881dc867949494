"""A small system y' = f(t, y) with its derivatives, in the form that is cheapest to step.

Most mechanisms are sparse, and are held as one scalar for each unknown. One whose scalar code would
take too long to compile is held as a vector, with a dense Jacobian.
"""

import abc
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._jax.transforms import vary_like
from ..._jax.trees import entries
from ..._jax.types import Numeric, PyTree
from ..._jax.unstable import Code, without_dead_code
from ...jaxprs.entries import Value, apart, by_entries, entries_of, whole
from ...jaxprs.forward_rules import with_forward_rule
from ...jaxprs.partials import Partials, Place
from ...jaxprs.stacks import VectorField
from .elimination import (
    Factors,
    Unknowns,
    dense_factors,
    markowitz_order,
    products_in,
    sparse_factors,
)

# Beyond any of these, scalar code compiles for too long.
_MOST_SCALARS, _MOST_EQUATIONS, _MOST_PRODUCTS = 64, 1500, 1000

# For some arrays that a field reads, by their `id`: how to get them with their known entries.
Known = Mapping[int, Callable[[], Value]]


class Linearised(NamedTuple):
    """A system at one point, as a Rosenbrock step needs it."""

    slope: Unknowns
    drift: list[jax.Array | None]  # The slope's derivative by time, or None where that is 0.
    factors: Factors


class System(abc.ABC):
    """The field `f` on states like `y`, whose arrays must share one dtype.

    If that is complex, `f` must be analytic. A derivative that is not finite, as that of a square
    root at 0, counts as 0, which makes a step explicit in that entry.
    """

    def __init__(self, y: PyTree) -> None:
        leaves, self.structure = jax.tree.flatten(y)
        self.shapes, self.size = [x.shape for x in leaves], entries(y)

    @abc.abstractmethod
    def unknowns(self, y: PyTree) -> Unknowns: ...

    @abc.abstractmethod
    def state(self, unknowns: Unknowns) -> PyTree: ...

    @abc.abstractmethod
    def slope(self, t: jax.Array, y: Unknowns) -> Unknowns: ...

    @abc.abstractmethod
    def with_diagonal(self, t: jax.Array, y: Unknowns) -> tuple[Unknowns, list[jax.Array | None]]:
        """The slope, and the diagonal of its Jacobian, with None where that is 0."""

    @abc.abstractmethod
    def linearised(self, t: jax.Array, y: Unknowns, weight: jax.Array) -> Linearised:
        """The slope, its drift, and the factors of I - `weight` times its Jacobian."""

    def _pieces(self, flat: Unknowns | jax.Array) -> list[tuple[Numeric, tuple[int, ...]]]:
        """For each array of the state: its entries among all, and its shape."""
        edges = itertools.pairwise(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        return [(flat[a:b], shape) for (a, b), shape in zip(edges, self.shapes, strict=True)]


def small_system(f: VectorField, t: jax.Array, y: PyTree, known: Known, solves: bool) -> System:
    """The `System` for `f`. With `solves` it has to be linearised, and not only its diagonal."""
    code = Code.of(jax.make_jaxpr(lambda t, y: f(t, y))(t, y))
    if entries(y) <= _MOST_SCALARS and not code.jaxpr.effects:
        system = _Scalars(code, t, y, known)
        is_short = len(system.partials.jaxpr.eqns) <= _MOST_EQUATIONS
        if is_short and not (solves and products_in(system.pivots) > _MOST_PRODUCTS):
            return system
    return _Vector(f, y)


class _Scalars(System):
    def __init__(self, code: Code, t: jax.Array, y: PyTree, known: Known) -> None:
        super().__init__(y)

        def on_scalars(unknowns: Unknowns, t: jax.Array) -> list[Numeric]:
            constants = [known[id(x)]() if id(x) in known else x for x in code.constants]
            arrays = [apart(*piece) for piece in self._pieces(unknowns)]
            results = by_entries(Code(code.jaxpr, constants), [t, *arrays])
            return [entry for x in results for entry in entries_of(x)]

        scalar_code = Code.of(jax.make_jaxpr(on_scalars)(self.unknowns(y), t))
        self.partials = Partials(without_dead_code(scalar_code))  # Time is its last input.
        self.pattern = self.partials.pattern
        self.pivots = markowitz_order(self.size, [x for x in self.pattern if x[1] < self.size])

    def unknowns(self, y: PyTree) -> Unknowns:
        return [jnp.asarray(entry) for x in jax.tree.leaves(y) for entry in entries_of(x)]

    def state(self, unknowns: Unknowns) -> PyTree:
        # A CPU does not vectorise a kernel that ends in a stack.
        pieces = self._pieces(jax.lax.optimization_barrier(unknowns))
        return jax.tree.unflatten(self.structure, [whole(apart(*piece)) for piece in pieces])

    def slope(self, t: jax.Array, y: Unknowns) -> Unknowns:
        return self.partials.values([*y, t])

    def with_diagonal(self, t: jax.Array, y: Unknowns) -> tuple[Unknowns, list[jax.Array | None]]:
        slope, found = self._with_derivatives(t, y, {(i, j) for i, j in self.pattern if i == j})
        return slope, [found.get((k, k)) for k in range(self.size)]

    def linearised(self, t: jax.Array, y: Unknowns, weight: jax.Array) -> Linearised:
        slope, found = self._with_derivatives(t, y, self.pattern)
        drift = [found.pop((k, self.size), None) for k in range(self.size)]
        scaled = {place: weight * x for place, x in found.items()}
        return Linearised(slope, drift, sparse_factors(self.pivots, scaled))

    def _with_derivatives(
        self, t: jax.Array, y: Unknowns, wanted: set[Place]
    ) -> tuple[Unknowns, dict[Place, jax.Array]]:
        slope, found = self.partials.with_derivatives([*y, t], wanted)
        return slope, {place: _finite(x) for place, x in found.items()}


class _Vector(System):
    def __init__(self, f: VectorField, y: PyTree) -> None:
        super().__init__(y)
        self.f = functools.partial(with_forward_rule, f)

    def unknowns(self, y: PyTree) -> Unknowns:
        return [jnp.concatenate([x.ravel() for x in jax.tree.leaves(y)])]

    def state(self, unknowns: Unknowns) -> PyTree:
        arrays = [x.reshape(shape) for x, shape in self._pieces(unknowns[0])]
        return jax.tree.unflatten(self.structure, arrays)

    def slope(self, t: jax.Array, y: Unknowns) -> Unknowns:
        return self.unknowns(self.f(t, self.state(y)))

    def with_diagonal(self, t: jax.Array, y: Unknowns) -> tuple[Unknowns, list[jax.Array | None]]:
        return self.slope(t, y), [jnp.diagonal(self._jacobian(t, y[0]))]

    def linearised(self, t: jax.Array, y: Unknowns, weight: jax.Array) -> Linearised:
        slope, (drift,) = jax.jvp(lambda t: self.slope(t, y), (t,), (jnp.ones_like(t),))
        return Linearised(slope, [_finite(drift)], dense_factors(weight * self._jacobian(t, y[0])))

    def _jacobian(self, t: jax.Array, y: jax.Array) -> jax.Array:
        def column(direction: jax.Array) -> jax.Array:
            return jax.jvp(lambda y: self.slope(t, [y])[0], (y,), (direction,))[1]

        return _finite(jax.vmap(column, out_axes=1)(vary_like(jnp.eye(len(y), dtype=y.dtype), y)))


def _finite(x: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(x), x, 0)
