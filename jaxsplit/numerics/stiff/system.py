"""A small system y' = f(t, y) with its derivatives, in the form that is cheapest to step.

Most mechanisms are sparse, and are held as one scalar for each unknown. One whose scalar code would
take too long to compile is held as a vector, with a dense Jacobian.
"""

import abc
import functools
import itertools
import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.transforms import vary_like
from ..._jax.trees import all_finite, entries, select
from ..._jax.types import Numeric, PyTree
from ..._jax.unstable.jaxprs import Code, run_jaxpr, without_dead_code
from ...jaxprs.entries import Value, apart, by_entries, entries_of, whole
from ...jaxprs.forward_rules import with_forward_rule
from ...jaxprs.partials import Partials, Place, WithoutStops
from ...jaxprs.rewrite import rewritten
from ...jaxprs.stacks import VectorField
from ...jaxprs.structure import jaxpr_of, reads_first_input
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


class System(abc.ABC):
    """The field `f` on states like `y`, whose arrays must share one dtype.

    If that is complex, `f` must be analytic.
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
    def linearised(self, t: jax.Array, y: Unknowns, weight: jax.Array) -> tuple[Unknowns, Factors]:
        """The slope, and the factors of I - `weight` times its Jacobian."""

    def drift(self, t: jax.Array, y: Unknowns) -> Unknowns | None:
        """The slope's derivative by time, or None if it has none. An infinite one counts as 0."""
        if not reads_first_input(jaxpr_of(self.slope, t, y)):
            return None
        slope = functools.partial(with_forward_rule, lambda t: self.slope(t, y))
        _, drift = jax.jvp(slope, (t,), (jnp.ones_like(t),))
        return select(all_finite(drift), drift, jax.tree.map(jnp.zeros_like, drift))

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
    return _Vector(code, y)


class _Scalars(System):
    def __init__(self, code: Code, t: jax.Array, y: PyTree, known: Known) -> None:
        super().__init__(y)

        def on_scalars(unknowns: Unknowns, t: jax.Array) -> list[Numeric]:
            constants = [known[id(x)]() if id(x) in known else x for x in code.constants]
            results = by_entries(Code(code.jaxpr, constants), [t, *self._arrays(unknowns)])
            return [entry for x in results for entry in entries_of(x)]

        scalar_code = Code.of(jax.make_jaxpr(on_scalars)(self.unknowns(y), t))
        self.partials = Partials(without_dead_code(scalar_code))  # Time is its last input.
        self.pattern = {(i, j) for i, j in self.partials.pattern if j < self.size}
        self.pivots = markowitz_order(self.size, self.pattern)

    def unknowns(self, y: PyTree) -> Unknowns:
        return [jnp.asarray(entry) for x in jax.tree.leaves(y) for entry in entries_of(x)]

    def state(self, unknowns: Unknowns) -> PyTree:
        # A CPU does not vectorise a kernel that ends in a stack.
        arrays = self._arrays(jax.lax.optimization_barrier(unknowns))
        return jax.tree.unflatten(self.structure, map(whole, arrays))

    def _arrays(self, unknowns: Unknowns) -> list[Value]:
        pieces, dtype = self._pieces(unknowns), unknowns[0].dtype
        return [apart(x, shape) if x else np.zeros(shape, dtype) for x, shape in pieces]

    def slope(self, t: jax.Array, y: Unknowns) -> Unknowns:
        return self.partials.values([*y, t])

    def with_diagonal(self, t: jax.Array, y: Unknowns) -> tuple[Unknowns, list[jax.Array | None]]:
        slope, found = self._with_derivatives(t, y, {(i, j) for i, j in self.pattern if i == j})
        return slope, [found.get((k, k)) for k in range(self.size)]

    def linearised(self, t: jax.Array, y: Unknowns, weight: jax.Array) -> tuple[Unknowns, Factors]:
        slope, found = self._with_derivatives(t, y, self.pattern)
        scaled = {place: weight * x for place, x in found.items()}
        return slope, sparse_factors(self.pivots, scaled)

    def _with_derivatives(
        self, t: jax.Array, y: Unknowns, wanted: set[Place]
    ) -> tuple[Unknowns, dict[Place, jax.Array]]:
        """The slope, and the `wanted` entries of its Jacobian.

        A rate such as the square root of a species that has run out has no finite derivative. The
        step is then explicit in that species. All its column goes, so that invariants are kept.
        """
        slope, found = self.partials.with_derivatives([*y, t], wanted)
        for j in {j for _, j in wanted}:
            column = {place: x for place, x in found.items() if place[1] == j}
            is_kept = all_finite(column) | (y[j].real > 0)
            found |= {place: jnp.where(is_kept, x, 0) for place, x in column.items()}
        return slope, found


class _Vector(System):
    def __init__(self, code: Code, y: PyTree) -> None:
        super().__init__(y)
        self.code = code

    def unknowns(self, y: PyTree) -> Unknowns:
        return [jnp.concatenate([x.ravel() for x in jax.tree.leaves(y)])]

    def state(self, unknowns: Unknowns) -> PyTree:
        arrays = [x.reshape(shape) for x, shape in self._pieces(unknowns[0])]
        return jax.tree.unflatten(self.structure, arrays)

    def slope(self, t: jax.Array, y: Unknowns) -> Unknowns:
        return self.unknowns(run_jaxpr(*self.code, t, *jax.tree.leaves(self.state(y))))

    def with_diagonal(self, t: jax.Array, y: Unknowns) -> tuple[Unknowns, list[jax.Array | None]]:
        return self.slope(t, y), [jnp.diagonal(self._jacobian(t, y[0]))]

    def linearised(self, t: jax.Array, y: Unknowns, weight: jax.Array) -> tuple[Unknowns, Factors]:
        return self.slope(t, y), dense_factors(weight * self._jacobian(t, y[0]))

    def _jacobian(self, t: jax.Array, y: jax.Array) -> jax.Array:
        slope = rewritten(lambda y: self.slope(t, [y])[0], WithoutStops())

        def column(direction: jax.Array) -> jax.Array:
            return jax.jvp(functools.partial(with_forward_rule, slope), (y,), (direction,))[1]

        return jax.vmap(column, out_axes=1)(vary_like(jnp.eye(len(y), dtype=y.dtype), y))
