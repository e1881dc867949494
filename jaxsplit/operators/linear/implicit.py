"""The flow of a `js.Linear` by one implicit Runge-Kutta step, in place of the exponential."""

import functools
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.derivatives import frozen
from ..._jax.trees import (
    all_finite,
    by_parts,
    cast,
    combination,
    complexify,
    in_precision,
    is_complex,
    scale,
)
from ..._jax.types import Axes, PyTree, StateFunction
from ..._status import Flowed, Status, status_unless
from ...numerics.linear_solves.solver import Factored, LinearSolver
from ...numerics.products.axes import along_whole
from ...numerics.products.storage import matrix_sum, with_rows_scaled
from ...numerics.runge_kutta.collocation import Collocation, Fraction
from ..bound import BoundWrapper
from ..context import Context
from ..protocol import Traits
from .generator import Generator, When
from .matrices import family_of
from .pencil import Pencil, fastest_rate


class _Prepared(NamedTuple):
    matrix: PyTree  # A, packed for products.
    mass: PyTree
    factored: tuple[Factored, ...]  # M - shift h A, for each fraction of the method.
    tiny_step: jax.Array | None  # It takes the place of a step of 0, if M may be singular.


class Rational(Generator):
    """The generator M^-1 A, with the method's rational functions as its phi functions."""

    pencil: Pencil
    solver: LinearSolver  # For M - hA.
    axes: Axes
    method: Collocation = eqx.field(static=True)

    @property
    def timed(self) -> bool:
        return self.pencil.timed

    @property
    def order(self) -> int:
        return self.method.order

    @property
    def is_symmetric(self) -> bool:
        return self.method.is_symmetric

    def family(self, y: PyTree) -> Hashable:
        return family_of((self.axes,), y)

    def product(self, when: When, y: PyTree, args: PyTree) -> PyTree:
        return along_whole(self.axes, self.pencil.product_at(when, args), y)

    def prepare(self, when: When, h: jax.Array, y: PyTree, args: PyTree, count: int) -> _Prepared:
        mass, matrix = self.pencil.mass.matrix, self.pencil.matrix
        m, a, tiny_step = mass.value(when, args), matrix.value(when, args), None
        if not self.pencil.mass.is_regular:
            # M - 0 A cannot be factored, but a step of 0 needs a derivative by its size.
            tiny_step = math.sqrt(jnp.finfo(h.dtype).eps) / fastest_rate(*frozen((m, a)))
        h = _not_zero(h, tiny_step)

        def factored(fraction: Fraction) -> Factored:
            shifted = with_rows_scaled(a, _multiple(-fraction.shift, h))
            return self.solver.factor(matrix_sum([m, shifted]))

        each = tuple(map(factored, self._fractions(h)))
        return _Prepared(matrix.storage.pack(a), mass.storage.pack(m), each, tiny_step)

    def phi_sum(
        self, when: When, h: jax.Array, vectors: list[PyTree], args: PyTree, prepared: _Prepared
    ) -> Flowed:
        """A sum of phi functions, as a flow whose polynomial source comes from later vectors."""
        y, *terms = vectors
        terms = [self.times_mass(x, prepared) for x in terms]
        nodes = self.method.nodes if len(terms) > 1 else [0.0] * len(terms)
        rows = (np.array([c**k / math.factorial(k) for k in range(len(terms))]) for c in nodes)
        return self.step(h, y, [combination(row, terms) for row in rows], prepared)

    def times_mass(self, y: PyTree, prepared: _Prepared) -> PyTree:
        product = functools.partial(self.pencil.mass.matrix.storage.product, prepared.mass)
        return along_whole(self.axes, product, y)

    def step(self, h: jax.Array, y: PyTree, loads: list[PyTree], prepared: _Prepared) -> Flowed:
        """One step. The `loads` are h times the source: none, a constant, or one for each node."""
        change = functools.partial(self._change, h, prepared)
        new = jax.tree.map(jnp.add, y, cast(along_whole(self.axes, change, y, *loads), y))
        was_finite = all_finite([y, loads], "cpu")
        return new, status_unless(all_finite(new, "cpu") | ~was_finite, Status.SUBSOLVER_FAILED)

    def _change(
        self, h: jax.Array, prepared: _Prepared, y: jax.Array, *loads: jax.Array
    ) -> jax.Array:
        """What a step adds to one array, whose last axis the matrices act on."""
        is_real = self._is_real(h)
        if is_real and is_complex(y):
            return by_parts(functools.partial(self._change, h, prepared), y, *loads)
        slope = scale(h, self.pencil.matrix.storage.product(prepared.matrix, y))
        total = jnp.zeros_like(y)
        for fraction, factored in zip(self._fractions(h), prepared.factored, strict=True):
            whole = sum(fraction.weights)
            weights = np.array([whole, *(fraction.weights if len(loads) > 1 else [whole])])
            terms = complexify([slope, *loads]) if is_complex(weights) else [slope, *loads]
            x = self.solver.solve(factored, combination(weights, terms))
            total += x.real if is_real else x
        return total

    def _is_real(self, h: jax.Array) -> bool:
        return self.pencil.is_real and not is_complex(h)

    def _fractions(self, h: jax.Array) -> Sequence[Fraction]:
        return self.method.fractions_for(self._is_real(h))


class Implicit(BoundWrapper):
    """The flow for a constant A, which needs no solve with M and reads the source at its nodes.

    The `operator` is the `Exponential` of the same generator, and gives the field.
    """

    rational: Rational
    source: StateFunction | None  # s(t), as it stands beside A y.
    has_timed_source: bool

    @property
    def _traits(self) -> Traits:
        method = self.rational.method
        return Traits(flow_order=method.order, is_symmetric=method.is_symmetric)

    @property
    def generator(self) -> Generator:
        return self.rational

    def source_at(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.operator.source_at(t, y, args)

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> _Prepared:
        return self.rational.prepare(When.never(h), h, y, args, 0)

    def advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        nodes = self.rational.method.nodes if self.has_timed_source else (0.0,)
        size = _not_zero(h, prepared.tiny_step)
        loads = [self.source(t + c * size, y, args) for c in nodes] if self.source else []
        if source is not None:
            extra = self.rational.times_mass(cast(source, y), prepared)
            loads = [jax.tree.map(jnp.add, x, extra) for x in loads] or [extra]
        loads = jax.tree.map(functools.partial(scale, h), loads)
        return self.rational.step(h, y, loads, prepared)


def warn_if_order_is_lost(context: Context, generator: Generator) -> None:
    """Warn if the generator takes implicit steps, whose order is below the method's."""
    remedy = "'radau-5', or no sub-solver," if (context.order or 0) <= 5 else "no sub-solver"
    context.warn_if_lower(generator.order, "The sub-solver", remedy)


def _not_zero(h: jax.Array, tiny_step: jax.Array | None) -> jax.Array:
    return h if tiny_step is None else jnp.where(h == 0, tiny_step.astype(h.dtype), h)


def _multiple(factor: complex, h: jax.Array) -> jax.Array:
    return scale(in_precision(factor, h.dtype), complexify(h) if factor.imag else h)
