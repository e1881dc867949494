"""The protocol between the controllers and a way of taking one step.

An `Integrator` is what `method=` names. For each solve it binds the operators and returns a
`Scheme`, which is all that the controllers and loops see of the method.
"""

import abc
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.stacking import Stacking
from ..._jax.types import Numeric, PyTree
from ..._status import Flowed, StatusCode
from ...operators.bound import Bound
from ...operators.context import Context
from ...operators.linear.generator import Basis
from ...operators.protocol import Operator

LoneFlow = Callable[[jax.Array, PyTree], PyTree]  # From a time and a state to the next state.
# From (t, h, y, args) to the gap between one flow and its two halves, for each of some operators.
Defects = Callable[[jax.Array, jax.Array, PyTree, PyTree], list[PyTree]]


class Step(NamedTuple):
    """The result of one step."""

    y: PyTree
    status: StatusCode = None  # None if the step cannot fail, other than by NaN.
    memory: PyTree = None  # For the next step. It has the types of `Scheme.first_memory`.


class Estimate(NamedTuple):
    """A scheme's own way to estimate its error."""

    # With the parameters of `Scheme.step`: that step, and an error like y.
    step: Callable[..., tuple[Step, PyTree]]
    order: int  # The error is that of a method of this order, which is below the step's own.
    defects: Defects | None = None  # Of the user's flows, if it takes some for exact.


class Scheme(eqx.Module):
    """A method with its bound operators. A subclass needs only `order` and `step`.

    It is a pytree that crosses `jit`: its arrays are data, and its other leaves are part of the
    compile cache's key. It may reach the user's code only through bound operators.
    """

    # A history holds earlier steps, and is void once the state or the field has jumped. Any other
    # memory, such as a sub-solver's step size, only saves work and is always handed on.
    memory_is_history = True

    @property
    @abc.abstractmethod
    def order(self) -> int | None:
        """The order of a step, with any sub-solvers, or None if it is unknown."""

    @abc.abstractmethod
    def step(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, memory: PyTree
    ) -> Step:
        """One step from `y` at time `t`, given `prepared = self.prepare(h, y, args)`.

        `h` is real. It may be negative or 0, and may differ from the step before: a save between
        steps, a jump and the end of the span all take shorter ones. Only adaptive steps can be
        longer than the one before, with no new start.
        """

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        """Arrays to compute once for each distinct `h`. Use `y` only for shapes and dtypes."""
        return None

    def first_memory(self, y: PyTree, args: PyTree) -> PyTree:
        """The memory that says "no step came before". A history also starts from it after a jump.

        Use `y` only for shapes and dtypes. Controllers keep a step's memory only if they keep
        the step.
        """
        return None

    def has_history(self, y: PyTree, args: PyTree) -> bool:
        return self.memory_is_history and bool(jax.tree.leaves(self.first_memory(y, args)))

    def start(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        """What fixed steps use in place of `first_memory`, before a step of `h` from `y` at `t`.

        Work that only a first step needs belongs here, so that `step` needs no branch.
        """
        return self.first_memory(y, args)

    def estimate(self, y: PyTree) -> Estimate | None:
        """The error estimate for states like `y`.

        With none, adaptive steps use step doubling, or are refused if the scheme has a history.
        """
        return None

    # The members below serve speed and reports. Their defaults are right for any scheme.

    def equal_step(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, memory: PyTree
    ) -> Step:
        """`step`, if `h` is known to be that of the step before, or of the start."""
        return self.step(t, h, y, args, prepared, memory)

    @property
    def own_basis(self) -> "tuple[Basis, Scheme] | None":
        """A basis in which steps are cheaper, and the scheme that takes them there."""
        return None

    def stacked(self, stacking: Stacking) -> "Scheme | None":
        """This scheme on stacks of the state's arrays, if it has such a form."""
        return None

    def for_derivatives(self, y: PyTree) -> Self:
        """This scheme in a form that suits a derivative better. It prepares the same arrays."""
        return self

    def joined(self, y: PyTree) -> "JoinedSteps | None":
        """A faster way to take equal steps of states like `y`, if nothing comes between them."""
        return None

    def lone_flows(self, h: jax.Array, y: PyTree, args: PyTree) -> list[LoneFlow]:
        """The parts of the equation, each advanced by `h` by itself.

        An adaptive solve tries them first, to find time scales that their sum would hide.
        """
        prepared, memory = self.prepare(h, y, args), self.first_memory(y, args)

        def whole(t: jax.Array, y: PyTree) -> PyTree:
            return checked_step(self, self.step(t, h, y, args, prepared, memory), y, memory).y

        return [whole]

    def flows_that_look_ahead(self, h: jax.Array, y: PyTree, args: PyTree) -> list[LoneFlow]:
        """The `lone_flows` that hold a flow of the user's which tests t + h."""
        return self.lone_flows(h, y, args)

    def why_irreversible(self, y: PyTree, labels: Sequence[str]) -> str:
        """What keeps a step from being undone, or "" if it has a `chain`.

        `labels` name the operators.
        """
        return "the steps of this method. Use a splitting, such as 'strang'"

    def chain(self, is_joined: bool) -> "Chain":
        """A step, or an open one of `joined` steps, as links that can each be undone."""
        raise NotImplementedError

    def undoing(self) -> "Scheme":
        """The scheme whose link k undoes link k of this one's `chain`, in the same step."""
        raise NotImplementedError

    def with_frozen_coefficients(self) -> Self:
        """This scheme, with no derivative by any traced coefficients of the method."""
        return self

    @property
    def method_order(self) -> int | None:
        """The order that a study expects. Unlike `order`, it leaves out the sub-solvers."""
        return self.order

    @property
    def evaluations(self) -> np.ndarray:
        """How often a step evaluates each operator, or one number for all. NaN if unknown."""
        return np.array(math.nan)

    @property
    def evaluations_to_start(self) -> Numeric:
        """How often `start` evaluates each operator, or one number for all."""
        return 0


class JoinedSteps(abc.ABC):
    """Equal steps that each leave their last part to the next, which takes it at no cost."""

    @property
    @abc.abstractmethod
    def spared(self) -> np.ndarray:
        """The evaluations of each operator that one join saves."""

    @abc.abstractmethod
    def open_step(
        self,
        t: jax.Array,
        h: jax.Array,
        y: PyTree,
        args: PyTree,
        prepared: PyTree,
        memory: PyTree,
        owed: jax.Array,
    ) -> Step:
        """A step short of its last part. If `owed`, `y` is short of the previous step's."""

    @abc.abstractmethod
    def close_step(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, memory: PyTree
    ) -> Flowed:
        """The last part of the step from `t`, which `open_step` left out."""


class Chain(abc.ABC):
    """A step as links, such as the flows of a splitting. Links of one kind share their code."""

    kinds: tuple[int, ...]  # Of each link.

    @abc.abstractmethod
    def link(
        self,
        kind: int,
        k: jax.Array,
        t: jax.Array,
        h: jax.Array,
        y: PyTree,
        args: PyTree,
        prepared: PyTree,
        owed: jax.Array,
    ) -> PyTree:
        """`y` after link k of the step from `t`. `owed` is as in `JoinedSteps.open_step`."""


class Integrator(abc.ABC):
    """A method before it meets a solve. An instance can be passed as `method=`."""

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """How studies and messages name the method."""

    @abc.abstractmethod
    def bind(self, operators: Sequence[Operator], context: Context) -> Scheme:
        """The scheme for this solve. Check here that the operators suit the method.

        It runs in Python on every call. `context.y` has the state's final shapes and dtypes.
        """

    @property
    def roundings(self) -> int:
        """How often a step rounds the state. A study tells errors from rounding by it."""
        return 1

    @property
    def merit(self) -> tuple[bool, int]:
        """A key to sort methods by: (whether all steps go forward, the order).

        A study with no unsplit reference takes the method of greatest merit, with finer steps.
        """
        return True, 0

    @property
    def why_not_adaptive(self) -> str:
        """The error message for a solve with `rtol`, if the method cannot take that."""
        return ""

    @property
    def blow_up_hint(self) -> str:
        """A sentence for the error of a solve that blew up, if the method may be to blame."""
        return ""


# The checks below run while tracing, and so cost a compiled solve nothing.


def checked_scheme(integrator: Integrator, scheme: object) -> Scheme:
    """What `integrator.bind` returned, if it is a scheme whose operators are all bound."""
    if not isinstance(scheme, Scheme):
        raise TypeError(f"{type(integrator).__name__}.bind must return a Scheme, got {scheme!r}.")
    for leaf in jax.tree.leaves(scheme, lambda x: isinstance(x, Operator)):
        if isinstance(leaf, Operator) and not isinstance(leaf, Bound):
            raise TypeError(
                f"{type(scheme).__name__} holds a {type(leaf).__name__} that is not bound, so the "
                "compile cache could not see its code change. Use bind_fields or context.bind."
            )
    return scheme


def checked_step(scheme: Scheme, step: object, y: PyTree, memory: PyTree) -> Step:
    """What `scheme.step` returned from this `y` and `memory`, if a loop can carry it on."""
    name = f"{type(scheme).__name__}.step"
    if not isinstance(step, Step):
        raise TypeError(f"{name} must return a Step(y, status, memory), got {type(step).__name__}.")
    if step.status is not None and _types(step.status) not in ("int32[]", "int64[]"):
        raise TypeError(
            f"{name} returned the status {_types(step.status)}, but that must be None or one "
            "js.Status code. To return a memory, write Step(y, memory=...)."
        )
    pairs = ("state", step.y, "it was given", y), ("memory", step.memory, "of first_memory", memory)
    for what, new, origin, old in pairs:
        if _types(new) != _types(old):
            raise TypeError(
                f"{name} returned the {what} {_types(new)}, but that must match the one {origin}, "
                f"{_types(old)}."
            )
    return step


def _types(tree: PyTree) -> str:
    """A description of a pytree of arrays, such as "(float64[3], float64[])"."""
    leaves, structure = jax.tree.flatten(tree)
    described = (f"{jax.typeof(x).dtype}{list(jnp.shape(x))}" for x in leaves)
    outline = str(structure).removeprefix("PyTreeDef(").removesuffix(")")
    return re.sub(r"\*", lambda star: next(described, "*"), outline)
