"""Operators given by their flow, which is exact or has a known order."""

from collections.abc import Callable
from typing import Self

import jax

from .._checks import whole_number
from .._jax.trees import cast
from .._jax.types import PyTree
from .._status import Flowed
from .binding.functions import UntracedField
from .bound import Bound
from .context import Context
from .field import Field
from .given import OF_FIELD, OF_FLOW, Functions, GivenByFunctions, replaced
from .protocol import Operator, Traits, function_name, overrides_flow
from .unchanged import with_zeros


class _GivenFlow(GivenByFunctions):
    """Base class of `Exact` and `Flow`. A subclass that overrides the flow is traced whole."""

    function: Callable[..., PyTree]
    vector_field: Callable[..., PyTree] | None
    analytic: bool = False

    @property
    def _traits(self) -> Traits:
        as_given = not overrides_flow(type(self), _GivenFlow)
        return Traits(binds_to_pairs=as_given, name=function_name(self.function))

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        return self.function(t, h, y, args)

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return with_zeros(self.vector_field or super().field, t, y, args)

    def result_like(self, context: Context) -> PyTree:
        if overrides_flow(type(self), _GivenFlow):
            return context.result_of_flow(self)
        return super().result_like(context)

    def bind_to(self, context: Context) -> Operator:
        return self if overrides_flow(type(self), _GivenFlow) else super().bind_to(context)

    @property
    def _given_functions(self) -> Functions:
        field = {OF_FIELD: self.vector_field} if self.vector_field else {}
        return {OF_FLOW: self.function, **field}

    def _with_each_function(self, change: Callable[[PyTree], PyTree]) -> Self:
        field = self.vector_field and change(self.vector_field)
        return replaced(self, function=change(self.function), vector_field=field)

    def _adapted_to(self, context: Context) -> tuple[GivenByFunctions, Context]:
        remedy = f"as the `field` of js.{type(self).__name__}"
        if context.forced:  # A balance changes the equation that the flow solves.
            if self.vector_field is None:
                raise ValueError(
                    f"{context.label} is balanced, which needs its right-hand side and not its "
                    f"flow. Pass that to js.balanced, or {remedy}."
                )
            return Field(self.vector_field, analytic=self.analytic)._adapted_to(context)
        if context.needs_field and self.vector_field is None:
            raise ValueError(
                f"This method needs the right-hand side of {context.label}. Pass that {remedy}, "
                "or use a splitting, such as 'strang'."
            )
        return self, context

    def _bound_with(self, functions: Functions, context: Context) -> Bound:
        context.warn_if_lower(self.flow_order, "The flow", "a flow of that order")
        traits = Traits(exact=bool(self.exact), flow_order=self.flow_order, is_users_flow=True)
        field = functions.get(OF_FIELD) or UntracedField.of(context, self.vector_field)
        return _BoundFlow(functions[OF_FLOW], field, traits)


class Exact(_GivenFlow):
    """A term with a known flow: `flow(t, h, y, args)` is `y` advanced from `t` by `h`.

    It is taken to have no error, so two flows may be joined into one. For one that has, use `Flow`.
    `field(t, y, args)`, the right-hand side, is optional and lets studies compute a reference
    without splitting. `analytic=True` vouches for `flow`, so that complex methods call it as it
    stands.

    >>> decay = js.Exact(lambda t, h, y, args: jnp.exp(-h) * y)
    >>> print(f"{js.solve([decay], (0, 1), 1.0, steps=1).y:.8f}")
    0.36787944
    """

    exact = True

    def __init__(
        self,
        flow: Callable[..., PyTree],
        field: Callable[..., PyTree] | None = None,
        *,
        analytic: bool = False,
    ) -> None:
        self.function, self.vector_field, self.analytic = flow, field, analytic


class Flow(_GivenFlow):
    """A term with an approximate flow: `step(t, h, y, args)` advances `y` to this `order`.

    Use it for a step of your own, such as an implicit one. Unlike those of `Exact`, two flows are
    never joined, adaptive steps measure their error, and an order below the method's gets a
    warning. `field` and `analytic` are as for `Exact`.

    >>> trapezoid = js.Flow(lambda t, h, y, args: y * (2 - h) / (2 + h), order=2)
    >>> print(f"{js.solve([trapezoid], (0, 1), 1.0, rtol=1e-8).y:.6f}")
    0.367879
    """

    order: int = 1

    def __init__(
        self,
        step: Callable[..., PyTree],
        order: int,
        field: Callable[..., PyTree] | None = None,
        *,
        analytic: bool = False,
    ) -> None:
        if not callable(step):
            raise TypeError(f"Flow takes a function step({OF_FLOW}), got {step!r}.")
        self.function, self.vector_field, self.analytic = step, field, analytic
        self.order = whole_number("The order of a Flow", order)

    @property
    def flow_order(self) -> int:
        return self.order

    def _adapted_to(self, context: Context) -> tuple[GivenByFunctions, Context]:
        if context.forced:  # An explicit step on its field, as for `Exact`, could be unstable.
            raise ValueError(
                f"{context.label} is balanced, but the step of a js.Flow cannot take the source "
                "that this needs. Balance a js.Field with an implicit sub-solver, or a kind of "
                "your own that defines flow_with_source."
            )
        return super()._adapted_to(context)


class _BoundFlow(Bound):
    function: Callable[..., PyTree]
    vector_field: Callable[..., PyTree]
    traits: Traits

    @property
    def _traits(self) -> Traits:
        return self.traits

    def advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        if source is not None:
            raise TypeError("A given flow cannot take a source. Give its right-hand side instead.")
        return cast(self.function(t, h, y, args), y), None

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return cast(self.vector_field(t, y, args), y)
