"""`Operator`, the class that every kind of operator derives from, and the record of its traits."""

import dataclasses
import functools
import typing
from typing import NamedTuple

import equinox as eqx
import jax

from .._jax.trees import nan_like, select
from .._jax.types import PyTree
from .._status import Flowed, StatusCode
from .context import Context
from .parts import Path


class Traits(NamedTuple):
    """All that the solver knows of an operator besides its flow. A wrapper forwards it whole.

    The first seven are also public properties of `Operator`, which explain them.
    """

    exact: bool = False
    flow_order: int | None = None
    evaluations_per_flow: float = 1
    analytic: bool = False
    uses_conjugate: bool = False
    binds_to_pairs: bool = False
    takes_balance: bool = False
    gives_balance: bool = False  # It is inside `js.balanced`, or holds one that is.
    # Of several takers, the lowest rank takes a balance first. Kinds that can hold boundary values
    # rank low, since the balance is for those: a source 0, a matrix 1, Fourier 2 and Diagonal 3.
    balance_rank: int = 0
    part: Path = ()  # The part of the state that it acts on, once it is bound.
    name: str = ""  # How messages name it.
    is_users_flow: bool = False  # Once it is bound: only the user's word says that it is `exact`.
    is_symmetric: bool = (
        False  # Once it is bound: though not `exact`, a flow of -h undoes one of h.
    )
    # Once it is bound: conjugate steps prepare conjugate arrays, which are too large to keep both.
    shares_conjugates: bool = False

    @property
    def can_be_undone(self) -> bool:
        return self.exact or self.is_symmetric


PUBLIC_TRAITS = Traits._fields[:7]


class Operator(eqx.Module):
    """Anything that can advance a state by a possibly complex step.

    Subclass it, as an Equinox module. Only `flow`, or else `flow_with_status`, is required.

    >>> class Decay(js.Operator):
    ...     rate: jax.Array
    ...     exact = True
    ...     def prepare(self, h, y, args):
    ...         return jnp.exp(-self.rate * h)
    ...     def flow(self, t, h, y, args, prepared):
    ...         return prepared * y
    >>> print(f"{js.solve([Decay(jnp.array(1.0))], (0, 1), 1.0, steps=2).y:.8f}")
    0.36787944
    """

    def __check_init__(self) -> None:
        if most_derived(type(self), "flow", "flow_with_status") is Operator:
            raise TypeError(
                f"{type(self).__name__} is abstract. Define flow(self, t, h, y, args, prepared), "
                "or flow_with_status if the flow can fail."
            )

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        """`y` advanced from time `t` by `h`, given `prepared = self.prepare(h, y, args)`."""
        return nan_if_failed(*self.flow_with_status(t, h, y, args, prepared))

    def flow_with_status(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree
    ) -> Flowed:
        """The flow, and a `Status` code that can fail the step. None says that it cannot fail."""
        return self.flow(t, h, y, args, prepared), None

    def flow_with_source(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        """The flow and status of the field plus a constant `source`. `js.balanced` needs it."""
        raise TypeError(
            f"{type(self).__name__} cannot take part in a balance, because it does not define "
            "flow_with_source. Pass its right-hand side to js.balanced as a plain function."
        )

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        """Arrays to compute once for each distinct `h`. Use `y` only for shapes and dtypes."""
        return None

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        """The right-hand side. With it, studies get a reference that involves no splitting."""
        raise NotImplementedError(f"{type(self).__name__} does not give its vector field.")

    def result_like(self, context: Context) -> PyTree:
        """The shapes and dtypes of a result. Where it is complex, the state becomes complex."""
        return context.result_of_flow(self)

    def bind_to(self, context: Context) -> "Operator":
        """The operator to run in this solve. Check the call and choose an algorithm here."""
        return self

    @property
    def exact(self) -> bool:
        """Whether `flow` has no error of its own, so that two flows may be joined into one."""
        return self._traits.exact

    @property
    def flow_order(self) -> int | None:
        """The order of a flow that is not exact, or None if that sets no limit."""
        return self._traits.flow_order

    @property
    def evaluations_per_flow(self) -> float:
        """What a study counts for one flow: the calls of the field, or 1. NaN if that varies."""
        return self._traits.evaluations_per_flow

    @property
    def analytic(self) -> bool:
        """True vouches that `flow` is analytic, so complex steps run it as it stands."""
        return self._traits.analytic

    @property
    def uses_conjugate(self) -> bool:
        """True asks a complex method for the pair (y, its conjugate). See `Context.paired`."""
        return self._traits.uses_conjugate

    @property
    def binds_to_pairs(self) -> bool:
        """True says that `bind_to` can serve such a pair, if the code it holds needs one."""
        return self._traits.binds_to_pairs

    @property
    def takes_balance(self) -> bool:
        """True offers to take the value of a `js.balanced` operator, by `flow_with_source`."""
        return self._traits.takes_balance

    # The members below are the package's own. They start with `_` to leave users' names free.

    @property
    def _traits(self) -> Traits:
        """The traits before any public property is overridden. Read them with `traits_of`."""
        return Traits(name=type(self).__name__)

    @property
    def _serves_pairs(self) -> bool:
        """Whether `bind_to` may be asked for flows of the pair (y, its conjugate)."""
        return self.uses_conjugate or self.binds_to_pairs

    @property
    def _unchecked_code(self) -> "Operator | None":
        """The operator whose flow must be shown to be analytic, or None if that is vouched for."""
        return None if self.analytic else self

    def _for_flow(self, h: jax.Array, args: PyTree) -> "Operator":
        """The operator whose flow is called, with what `prepare` gave for this `h` and `args`."""
        return self


def traits_of(operator: Operator) -> Traits:
    """The traits of `operator`, with each public property that its class overrides."""
    kind, traits = type(operator), operator._traits
    traits = traits if is_built_in(kind) else traits._replace(name=kind.__name__)
    overridden = overridden_traits(kind)
    return typing.cast(Traits, _Overridden(traits, operator, overridden)) if overridden else traits


@dataclasses.dataclass(frozen=True)
class _Overridden:
    """`traits`, with some `names` read from `operator`, and only when they are asked for.

    A user's property may have no value until the operator is bound.
    """

    traits: Traits
    operator: Operator
    names: frozenset[str]

    def __getattr__(self, name: str) -> object:
        return getattr(self.operator if name in self.names else self.traits, name)

    def _replace(self, **changes: PyTree) -> "_Overridden":
        traits = self.traits._replace(**changes)
        return _Overridden(traits, self.operator, self.names.difference(changes))


@functools.lru_cache(maxsize=256)
def overridden_traits(kind: type[Operator]) -> frozenset[str]:
    """The public properties that `kind` sets, as a constant, a property or a field."""
    fields = vars(kind)["__dataclass_fields__"]
    return frozenset(
        name
        for name in PUBLIC_TRAITS
        if name in fields or getattr(kind, name) is not vars(Operator)[name]
    )


def nan_if_failed(y: PyTree, status: StatusCode) -> PyTree:
    return y if status is None else select(status == 0, y, nan_like(y))


def function_name(function: object) -> str:
    return getattr(function, "__name__", type(function).__name__)


@functools.lru_cache(maxsize=1024)
def most_derived(kind: type, *names: str) -> type:
    """The first of `kind` and its bases that defines one of `names`."""
    return next(base for base in kind.__mro__ if not vars(base).keys().isdisjoint(names))


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("jaxsplit.")


def overrides_flow(kind: type, base: type) -> bool:
    """Whether `kind` has another flow or `prepare` than its `base`."""
    return most_derived(kind, "flow", "flow_with_status", "prepare") not in base.__mro__
