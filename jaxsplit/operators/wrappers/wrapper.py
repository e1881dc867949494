"""`Wrapper`, the base class for a user's kind that wraps another operator."""

import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._jax.types import PyTree
from ..._status import Flowed
from ...staging.cache import Unkeyed
from ..binding.binder import bind
from ..bound import AsWritten, Bound, BoundWrapper, StandIn
from ..context import Context
from ..field import as_operator
from ..given import replaced
from ..protocol import Operator, Traits, most_derived, nan_if_failed, overridden_traits, traits_of

_FLOWS = "flow", "flow_with_status", "flow_with_source"


class Wrapper(Operator):
    """Base class for a kind that wraps another `operator`, or a function `f(t, y, args)`.

    It has every property of the inner operator, and binds that to the solve. Override `prepare`
    and one of the flows to change what happens. A wrapper that changes the flow forwards nothing
    that would bypass the change:

    - If it changes `h` or `args` but not `prepare`, the inner operator prepares for each flow.
    - It has no `field` until it defines one, because the inner one describes another equation.
    - A balance needs its `flow_with_source`, which may be its only flow. The `source` is in the
      units of the wrapper's field, and None if there is no balance. To share a balance by rows of
      an array, put the `Part` outside the wrapper.
    - Under complex steps its own code is checked, unless it sets `analytic = True`.
    - If the inner operator needs the conjugate, the two are lifted whole. With
      `binds_to_pairs = True` the flow gets the pair `(y, ybar)`, which Diffrax's sub-solvers need.
    - Around a `Noise`, it has to return the inner `prepare`, and pass that to one inner flow.

    >>> class Faster(js.Wrapper):
    ...     factor: float
    ...     def prepare(self, h, y, args):
    ...         return self.operator.prepare(self.factor * h, y, args)
    ...     def flow_with_status(self, t, h, y, args, prepared):
    ...         return self.operator.flow_with_status(t, self.factor * h, y, args, prepared)
    >>> twice = Faster(js.Diagonal(-1.0), 2.0)
    >>> print(twice.exact, f"{js.solve([twice], (0, 0.5), 1.0, steps=1).y:.8f}")
    True 0.36787944
    """

    operator: Operator = eqx.field(converter=as_operator)

    def __init_subclass__(cls, **keywords: PyTree) -> None:
        """Replace each inherited member that would bypass one which the subclass defines."""
        super().__init_subclass__(**keywords)
        mixins = itertools.takewhile(lambda x: not issubclass(x, Wrapper), cls.__mro__[1:])
        new = {name for base in (cls, *mixins) for name in vars(base)}
        flows = {name: getattr(cls, name) for name in new.intersection(_FLOWS)}
        members = _all_flows_from(flows) if flows else {}
        if "field" not in new and (flows or "prepare" in new):
            members["field"] = Operator.field
        for name, member in members.items():
            setattr(cls, name, member)

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self._inner.prepare(h, y, args)

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        return self._inner.flow(t, h, y, args, prepared)

    def flow_with_status(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree
    ) -> Flowed:
        return self._inner.advance(t, h, y, args, prepared, None)

    def flow_with_source(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        return self._inner.advance(t, h, y, args, prepared, source)

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self._inner.field(t, y, args)

    def result_like(self, context: Context) -> PyTree:
        y = context.result_like(self.operator)
        if not _overridden(type(self), *_FLOWS):
            return y
        # Its own code may make the state complex too.
        return context.replace(y=y).result_of_flow(replaced(self, operator=StandIn(self._inner)))

    def bind_to(self, context: Context) -> Operator:
        if _overridden(type(self), "prepare", "field", *_FLOWS):  # It may take steps of any size.
            return replaced(self, operator=context.bind(self.operator))
        bound = bind(context, self.operator, context.sizes)
        return replaced(self, operator=bound) if overridden_traits(type(self)) else bound

    @property
    def _inner(self) -> Bound:
        return AsWritten(as_operator(self.operator))

    @property
    def _traits(self) -> Traits:
        return traits_of(as_operator(self.operator))

    @property
    def _serves_pairs(self) -> bool:
        """A subclass's own flow is written for one state, unless the subclass says otherwise."""
        kind = type(self)
        says_so = not {"uses_conjugate", "binds_to_pairs"}.isdisjoint(overridden_traits(kind))
        return super()._serves_pairs and (says_so or not _overridden(kind, "prepare", *_FLOWS))

    @property
    def _unchecked_code(self) -> Operator | None:
        """The code that has to be shown analytic before it takes complex steps.

        Only the subclass can vouch for its own. A bound inner operator has been checked already.
        """
        if "analytic" in overridden_traits(type(self)) and self.analytic:
            return None
        inner = self.operator
        return replaced(self, operator=StandIn(inner)) if isinstance(inner, Bound) else self

    def _for_flow(self, h: jax.Array, args: PyTree) -> Operator:
        """A flow may change the step or `args`, of which a forwarded `prepare` knew nothing."""
        inner = self.operator
        if not isinstance(inner, Bound) or _overridden(type(self), "prepare"):
            return self
        return replaced(self, operator=_PreparedFor(inner, Unkeyed((h, args))))


class _PreparedFor(BoundWrapper):
    """Prepares again if its flow gets another step or other `args` than `expected`."""

    expected: Unkeyed

    def advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        step, parameters = self.expected.value
        if h is not step or args is not parameters:
            prepared = self.operator.prepare(jnp.asarray(h), y, args)
        return self.operator.advance(t, h, y, args, prepared, source)


def _overridden(kind: type, *names: str) -> set[str]:
    return {name for name in names if most_derived(kind, name) is not Wrapper}


def _all_flows_from(given: dict[str, Callable[..., PyTree]]) -> dict[str, Callable[..., PyTree]]:
    """The three flows of a class that defines some. They call those, so `super()` is safe."""

    def flow_with_status(self: Wrapper, *inputs: PyTree) -> Flowed:
        if "flow" in given:
            return given["flow"](self, *inputs), None
        return given["flow_with_source"](self, *inputs, None)

    def flow(self: Wrapper, *inputs: PyTree) -> PyTree:
        return nan_if_failed(*flows["flow_with_status"](self, *inputs))

    flows: dict[str, Callable[..., PyTree]] = {
        "flow": flow,
        "flow_with_status": flow_with_status,
        "flow_with_source": Operator.flow_with_source,
        **given,
    }
    return flows
