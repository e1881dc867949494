"""What the linear kinds share: the flow of y' = A(t) y + s(t), from the exponentials of one A."""

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.trees import all_complex, cast, real_dtype
from ..._jax.types import PyTree, StateFunction
from ..._status import Flowed
from ...numerics.exponentials import magnus
from ...numerics.exponentials.phi import sources_of
from ..binding.binder import bound_for, flow_alone
from ..bound import Bound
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
    is_symmetric: bool = True  # As in `Traits`.

    @classmethod
    def of(
        cls,
        context: Context,
        generator: Generator,
        source: StateFunction | None = None,
        timed_source: bool = False,
        exact: bool = True,
    ) -> "Exponential":
        timed = generator.timed or timed_source
        order = magnus.even_order(context.order) if timed else 0
        may_keep_a_norm = all_complex(context.y) and not context.complex_steps
        symmetric = not generator.timed or is_symmetric(generator, source, order, may_keep_a_norm)
        bound = cls(generator, source, context.forced, order, bool(exact), symmetric)
        remedy = "a flow of your own, in js.Exact,"
        context.warn_if_lower(bound.flow_order, "The rule for the time dependence", remedy)
        return bound

    @property
    def _traits(self) -> Traits:
        exact, order = self.joins and not self.order, self.order or None
        return Traits(exact=exact, flow_order=order, is_symmetric=self.is_symmetric)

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
        if self.matrix.timed:
            return None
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
        sources, (keeps, phis) = sources_of(given, t, h, self._count), prepared
        new, status = self.matrix.phi_sum(When.never(h), h, [y, *sources], args, phis)
        return (new if keeps is None else _sum(new, _kept(keeps, y))), status


def _kept(keeps: jax.Array, y: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.where(jax.lax.broadcast_to_rank(keeps, x.ndim), x, 0), y)


def _sum(a: PyTree, b: PyTree) -> PyTree:
    return b if a is None else a if b is None else jax.tree.map(jnp.add, a, cast(b, a))
