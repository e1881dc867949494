"""What the linear kinds share: the flow of y' = A(t) y + s(t), from the exponentials of one A."""

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.trees import all_complex, cast, is_complex, is_huge, is_inexact, real_dtype, scale
from ..._jax.types import PyTree, StateFunction
from ..._status import Flowed
from ...numerics.exponentials import magnus
from ...numerics.exponentials.phi import sources_of
from ..binding.binder import bound_for, flow_alone
from ..bound import Bound, BoundWrapper
from ..context import Context
from ..protocol import Operator, Traits
from .generator import Generator, When
from .varying import is_symmetric, varying_flow


class LinearKind(Operator):
    """A public kind whose `bind_to` returns an `Exponential`. A direct call binds it as well."""

    @property
    def _traits(self) -> Traits:
        return Traits(analytic=True, takes_balance=True, name=type(self).__name__)

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        return flow_alone(self, t, h, y, args)

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        bound, t, y = bound_for(self, t, y, args)
        return bound.field(t, y, args)


class Exponential(Bound):
    """The bound form of every linear kind."""

    matrix: Generator
    source: StateFunction | None  # s(t), which uses y only for its shapes.
    forced: bool  # Flows may get a constant source on top.
    order: int  # Of the rules for what depends on time, or 0 if nothing does.
    joins: bool = True  # Two flows may be joined, if they are exact.
    is_symmetric: bool = True  # As in `Traits`, and so is the next.
    shares_conjugates: bool = False
    prepares: bool = True  # If not, each flow computes its own exponential.

    @classmethod
    def of(
        cls,
        context: Context,
        generator: Generator,
        source: StateFunction | None = None,
        timed_source: bool = False,
        exact: bool = True,
        is_plain: bool = False,
    ) -> "Exponential":
        """The flows of `generator` in this context.

        It `is_plain` if it is diagonal and real, and its coefficient needs no check.
        """
        timed = generator.timed or timed_source
        order = magnus.even_order(context.order) if timed else 0
        may_keep_a_norm = all_complex(context.y) and not context.complex_steps
        symmetric = not generator.timed or is_symmetric(generator, source, order, may_keep_a_norm)
        saves_memory = is_plain and is_huge(context.y)
        # Adaptive steps would keep several tables, and copy them for longer than real ones take.
        is_cheap = saves_memory and context.clock.adapts and not context.complex_steps
        settings = context.forced, order, bool(exact), symmetric, saves_memory, not is_cheap
        remedy = "a flow of your own, in js.Exact,"
        context.warn_if_lower(order or None, "The rule for the time dependence", remedy)
        return cls(generator, source, *settings)

    @property
    def _traits(self) -> Traits:
        order = min(filter(None, (self.order, self.matrix.order)), default=None)
        symmetric = self.is_symmetric and self.matrix.is_symmetric
        traits = Traits(self.joins and not order, order, is_symmetric=symmetric)
        return traits._replace(shares_conjugates=self.shares_conjugates)

    @property
    def generator(self) -> Generator:
        return self.matrix

    @property
    def _count(self) -> int:
        """How many phi functions a flow needs, besides the exponential."""
        if self.source is None and not self.forced:
            return 0
        return magnus.source_nodes(self.order) if self.order else 1

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        when = When.at(t) if self.matrix.timed else When.never(t)
        slope = self.matrix.product(when, y, args)
        return slope if self.source is None else _sum(slope, self.source(t, slope, args))

    def source_at(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return None if self.source is None else self.source(t, y, args)

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self._phis(h, y, args) if self.prepares and not self.matrix.timed else None

    def undoing(self) -> Bound:
        is_a_factor = self.matrix.is_diagonal and not (self.matrix.timed or self._count)
        return _Reciprocal(self) if is_a_factor and self.prepares else super().undoing()

    def _phis(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        """Where a flow keeps y, or None for nowhere, and what the generator prepares."""
        # In double precision the rounding of a flow is not worth another pass over the state.
        if not self._count and real_dtype(y) == np.float32:
            return self.matrix.prepare_change(h, y, args)
        return None, self.matrix.prepare(When.never(h), h, y, args, self._count)

    def advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        def total(t: jax.Array) -> PyTree:
            return _sum(self.source_at(t, y, args), source)

        given = None if self.source is None and source is None else total
        if self.matrix.timed:
            return varying_flow(self.matrix, given, self.order, t, h, y, args)
        sources = sources_of(given, t, h, self._count)
        keeps, phis = prepared if self.prepares else self._phis(h, y, args)
        new, status = self.matrix.phi_sum(When.never(h), h, [y, *sources], args, phis)
        return (new if keeps is None else _sum(new, _kept(keeps, y))), status


class _Reciprocal(BoundWrapper):
    """Undoes a diagonal `Exponential` by dividing by its factors, and so needs no second table."""

    def advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        keeps, phis = prepared

        def reciprocal(x: jax.Array) -> jax.Array:
            """Where y is kept, `x` is the factor less 1."""
            return _over(x) if keeps is None else jnp.where(keeps, -x * _over(1 + x), _over(x))

        phis = jax.tree.map(lambda x: reciprocal(x) if is_inexact(x) else x, phis)
        return self.operator.advance(t, h, y, args, (keeps, phis), source)


def _over(x: jax.Array) -> jax.Array:
    """1 / x. XLA's complex division guards against overflow, which takes as long as an FFT."""
    return scale(1 / (x.real**2 + x.imag**2), x.conj()) if is_complex(x) else 1 / x


def _kept(keeps: jax.Array, y: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.where(jax.lax.broadcast_to_rank(keeps, x.ndim), x, 0), y)


def _sum(a: PyTree, b: PyTree) -> PyTree:
    return b if a is None else a if b is None else jax.tree.map(jnp.add, a, cast(b, a))
