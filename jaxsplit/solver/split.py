"""A splitting as an operator of another."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .._checks import whole_number
from .._tracing import vary_like
from .._trees import PyTree, is_complex, promote
from ..methods.catalogue import as_method
from ..methods.method import Method
from ..operators.base import NO_FAULT, Operator, Setting, worst
from .plan import as_operators, hold, release
from .state import settle
from .stepper import Stepper


class Split(Operator):
    """The sum of `operators`, advanced by `substeps` steps of their own splitting `method`.

    Use it to nest splittings, or to give fast terms shorter steps than the rest.

    >>> fast = js.Split([lambda t, y, args: -y, lambda t, y, args: -2 * y], substeps=100)
    >>> print(f"{js.solve([fast, lambda t, y, args: 2 * y], (0, 1), 1.0, steps=200).y:.4f}")
    0.3679
    """

    operators: tuple[Operator, ...]
    _method: Any
    substeps: int

    def __init__(
        self, operators: Sequence[Any], method: str | Method = "strang", substeps: int = 1
    ) -> None:
        self.operators = as_operators(operators)
        self._method = hold(as_method(method, len(self.operators)))
        self.substeps = whole_number("substeps", substeps)

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        t, h, y = jax.tree.map(jnp.asarray, (t, h, y))
        bound = self._bind(Setting("Split", y, args, 4, None, is_complex(h), lambda _: None))
        return bound.flow(t, h, y, args, bound.prepare(h, y, args))

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return total_field(self.operators, t, y, args)

    def _sample(self, setting: Setting) -> PyTree:
        return settle(self.operators, setting)

    def _bind(self, setting: Setting) -> Operator:
        method = release(self._method)
        stepper = Stepper(self.operators, method, setting)
        order, wanted = stepper.method_order, setting.order
        if len(self.operators) > 1 and order and wanted and order < wanted:
            setting.warn(
                f"{setting.label} splits by {method.name!r} of order {order}, which lowers the "
                f"outer method's order {wanted} unless its operators commute. Give it a method of "
                f"order {wanted}."
            )
        return _Nested(stepper, self.substeps)


class _Nested(Operator):
    stepper: Stepper
    substeps: int

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.stepper.prepare(h / self.substeps, args)

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        return self._advance(t, h, y, args, prepared)[0]

    def _order(self) -> int | None:
        return self.stepper.order

    def _advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree
    ) -> tuple[PyTree, Any]:
        size = h / self.substeps

        def substep(k: Any, carry: tuple[PyTree, Any]) -> tuple[PyTree, Any]:
            y, fault = self.stepper.step(
                t + k.astype(size.dtype) * size, size, carry[0], args, prepared
            )
            return y, worst(carry[1], fault)

        return jax.lax.fori_loop(0, self.substeps, substep, vary_like((y, NO_FAULT), y))


def total_field(operators: Sequence[Operator], t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
    def add(a: PyTree, b: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, promote(a, b), promote(b, a))

    terms = (jax.tree.map(jnp.asarray, operator.field(t, y, args)) for operator in operators)
    return functools.reduce(add, terms)
