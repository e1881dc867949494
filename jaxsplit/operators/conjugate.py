"""Terms that involve the conjugate of the state, made analytic.

Under complex steps u and its conjugate become two unknowns, (u, v). If u' = f(t, u, v), then
v' = conj(f(conj t, conj v, conj u)), and both right-hand sides are analytic in (t, u, v).
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.tree_util import Partial

from .._status import worst
from ..tracing.analytic import CONSTANT, OF_CONJUGATE, OF_STATE, OF_TIME, require_analytic
from ..tracing.traced import Trace
from ..tracing.trees import PyTree, conjugate
from .base import Bound, Operator, Wrapper, advance
from .context import Context
from .exact import BoundExact, Exact
from .field import Field, as_operator, bind_field, for_subsolver


def with_conjugate(operator: Any) -> Operator:
    """A term that takes the conjugate of the state as an argument, and so keeps full order.

    `operator` is a function `f(t, u, ubar, args)`, a `Field` of one, or an `Exact` of
    `flow(t, h, u, ubar, args)`. Write |u|^2 as `u * ubar`. The state of the solve is still `u`
    alone. Under a complex method the solver evolves both unknowns, at twice the cost.

    >>> cubic = js.with_conjugate(lambda t, u, ubar, args: 1j * u * ubar * u)
    >>> u = js.solve([cubic, lambda t, u, args: -1j * u], (0, 1), 1j, method="clt3", steps=99).y
    >>> print(f"{u.imag:.4f}")
    1.0000
    """
    inner = as_operator(operator)
    if not isinstance(inner, Field | Exact):
        raise TypeError(
            f"with_conjugate takes a function, a Field or an Exact, got {type(inner).__name__}."
        )
    return WithConjugate(inner)


class WithConjugate(Operator):
    inner: Field | Exact
    uses_conjugate = True

    @property
    def exact(self) -> bool:
        return self.inner.exact

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        return self._single().flow(t, h, y, args, prepared)

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self._single().field(t, y, args)

    def result_like(self, context: Context) -> PyTree:
        return context.result_of(self._trace)

    def bind_to(self, context: Context) -> Operator:
        if context.forced and isinstance(self.inner, Exact):
            return WithConjugate(self.inner.as_field(context)).bind_to(context)
        if isinstance(self.inner, Field):
            context = for_subsolver(self.inner, context)
        trace = self._trace(context.replace(paired=False))
        if context.complex_steps and not self.inner.analytic:
            times = [OF_TIME] * (len(trace.counts) - 3)
            ubar = OF_STATE if context.paired else OF_CONJUGATE
            require_analytic(context.label, context.warn, trace, *times, OF_STATE, ubar, CONSTANT)
        function = Partial(_on_pair if context.paired else _on_u, trace.function)
        if isinstance(self.inner, Field):
            return bind_field(self.inner, function, context)
        return BoundExact(function)

    def _trace(self, context: Context) -> Trace:
        if isinstance(self.inner, Field):
            return context.trace_on_state(self.inner.f, "t, u, ubar, args")
        return context.trace_on_state(self.inner.function, "t, h, u, ubar, args")

    def _single(self) -> Operator:
        """The operator on u alone."""
        if isinstance(self.inner, Field):
            return eqx.tree_at(lambda op: op.f, self.inner, Partial(_on_u, self.inner.f))
        field = self.inner.vector_field and Partial(_on_u, self.inner.vector_field)
        return Exact(Partial(_on_u, self.inner.function), field)


def _on_u(function: Callable[..., PyTree], *inputs: Any) -> PyTree:
    *times, u, args = inputs
    return function(*times, u, conjugate(u), args)


def _on_pair(function: Callable[..., PyTree], *inputs: Any) -> tuple[PyTree, PyTree]:
    *times, (u, v), args = inputs
    mirror = function(*conjugate((*times, v, u)), args)
    return function(*times, u, v, args), conjugate(mirror)


class Mirrored(Wrapper, Bound):
    """An analytic operator on u, with its mirror image on v."""

    operator: Operator

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return tuple(self.operator.prepare(size, y[0], args) for size in (h, h.conj()))

    def flow_with_source(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> tuple[PyTree, Any]:
        own, mirror = (None, None) if source is None else (source[0], conjugate(source[1]))
        u, status = advance(self.operator, t, h, y[0], args, prepared[0], own)
        t, h = t.conj(), h.conj()
        v, other = advance(self.operator, t, h, conjugate(y[1]), args, prepared[1], mirror)
        return (u, conjugate(v)), worst(status, other)

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        mirror = self.operator.field(t.conj(), conjugate(y[1]), args)
        return self.operator.field(t, y[0], args), conjugate(mirror)


def bind_to_pair(context: Context, operator: Operator, sizes: Any) -> Operator:
    """The bound operator on the pair (u, v)."""
    if operator.uses_conjugate:
        return context.replace(paired=True).bind(operator)
    return Mirrored(context.bind(operator, sizes and (*sizes, *(x.conjugate() for x in sizes))))
