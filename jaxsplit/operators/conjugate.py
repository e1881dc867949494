"""Terms that involve the conjugate of the state, made analytic.

Under complex steps u and its conjugate become two unknowns, (u, v). If u' = f(t, u, v), then
v' = conj(f(conj t, conj v, conj u)), and both right-hand sides are analytic in (t, u, v).
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from .._checks import require_signature
from .._trees import PyTree, conjugate
from .analytic import require_analytic
from .base import Operator, Setting, worst
from .exact import Exact
from .field import Field, as_operator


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

    @property
    def exact(self) -> bool:
        return self.inner.exact

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        return self._single().flow(t, h, y, args, prepared)

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self._single().field(t, y, args)

    def _function(self) -> Callable[..., PyTree]:
        return self.inner.f if isinstance(self.inner, Field) else self.inner.function

    def _single(self) -> Operator:
        """The operator on u alone, which serves for real steps."""

        def of_u(function: Any) -> Any:
            return function and (lambda *xs: function(*xs[:-1], conjugate(xs[-2]), xs[-1]))

        if isinstance(self.inner, Field):
            return eqx.tree_at(lambda op: op.f, self.inner, of_u(self.inner.f))
        return Exact(of_u(self.inner.function), of_u(self.inner.vector_field))

    def _sample(self, setting: Setting) -> PyTree:
        times = "t" if isinstance(self.inner, Field) else "t, h"
        require_signature(setting.label, self._function(), f"{times}, u, ubar, args")
        return self._single()._sample(setting)

    def _bind(self, setting: Setting) -> Operator:
        return self._single()._bind(setting)

    def _bind_pair(self, setting: Setting) -> Operator:
        function, inner, args = self._function(), self.inner, setting.args
        if not inner.analytic:
            count, pair = 1 + inner.exact, (setting.state(), setting.state())
            require_analytic(
                setting.label, lambda t, y: function(*[t] * count, *y, args), setting.time(), pair
            )

        def both(*xs: Any) -> tuple[PyTree, PyTree]:
            *times, (u, v), args = xs
            mirror = function(*conjugate((*times, v, u)), args)
            return function(*times, u, v, args), conjugate(mirror)

        if isinstance(inner, Exact):
            return Exact(both, analytic=True)
        options = {"rtol": inner.rtol, "atol": inner.atol}
        return Field(both, inner.subsolver, inner.substeps, analytic=True, **options)._bind(setting)


class _Mirrored(Operator):
    """An analytic operator on u, with its mirror image on v."""

    operator: Operator

    @property
    def exact(self) -> bool:
        return self.operator.exact

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return tuple(self.operator.prepare(size, y[0], args) for size in (h, h.conj()))

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        return self._advance(t, h, y, args, prepared)[0]

    def _order(self) -> int | None:
        return self.operator._order()

    def _advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree
    ) -> tuple[PyTree, Any]:
        u, fault = self.operator._advance(t, h, y[0], args, prepared[0])
        v, other = self.operator._advance(t.conj(), h.conj(), conjugate(y[1]), args, prepared[1])
        return (u, conjugate(v)), worst(fault, other)


def bind_pair(operator: Operator, setting: Setting) -> Operator:
    """The bound operator on the pair (u, v)."""
    if isinstance(operator, WithConjugate):
        return operator._bind_pair(setting)
    return _Mirrored(operator._bind(setting))
