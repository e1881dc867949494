"""The interface that every kind of operator implements."""

import abc
import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._status import Status
from .._trees import PyTree, cast, complexify, real_dtype, same_structure
from .analytic import require_analytic

NO_FAULT = np.int32(Status.OK)
_LIST_HINT = "A list y0 is a pytree of separate leaves. For a vector, pass an array."


class Setting(NamedTuple):
    """What an operator is told about the solve that it is about to join."""

    label: str  # How messages name the operator.
    y: PyTree  # The state between steps, for its shapes and dtypes.
    args: PyTree
    order: int | None  # The order that a sub-solver has to keep, if known.
    subsolver: Any  # The default for plain functions.
    complex_steps: bool
    warn: Callable[[str], None]

    def time(self) -> jax.Array:
        """A stand-in for the times and steps that flows will receive."""
        t = jnp.zeros((), real_dtype(self.y))
        return complexify(t) if self.complex_steps else t

    def state(self) -> PyTree:
        """A stand-in for the states that flows will receive."""
        return complexify(self.y) if self.complex_steps else self.y


class Operator(eqx.Module):
    """Anything that can advance a state by a possibly complex step.

    Subclass it, as an Equinox module, and define `flow`. The rest is optional.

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

    @abc.abstractmethod
    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        """`y` advanced from time `t` by `h`, given `prepared = self.prepare(h, y, args)`."""

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        """Arrays to compute once for each distinct `h`. Use `y` only for shapes and dtypes."""
        return None

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        """The right-hand side. With it, studies get a reference that involves no splitting."""
        raise NotImplementedError(f"{type(self).__name__} does not give its vector field.")

    @property
    def exact(self) -> bool:
        """Whether `flow` has no error of its own, so that two flows may be joined into one."""
        return False

    @property
    def analytic(self) -> bool:
        """True vouches that `flow` is analytic, and skips the check under complex steps."""
        return False

    # The solver's side of the interface, in the order it is used.

    def _sample(self, setting: Setting) -> PyTree:
        """The shapes and dtypes of a result, which tell whether a real state stays real."""
        return sample(setting, lambda: self._trial(setting)(setting.time(), setting.state()))

    def _bind(self, setting: Setting) -> "Operator":
        """The operator to run in this solve."""
        if setting.complex_steps and not self.analytic:
            require_analytic(setting.label, self._trial(setting), setting.time(), setting.state())
        return self

    def _trial(self, setting: Setting) -> Callable[[jax.Array, PyTree], PyTree]:
        """A flow in which one number stands for both the time and the step."""
        args = setting.args
        return lambda t, y: self.flow(t, t, y, args, self.prepare(t, y, args))

    def _order(self) -> int | None:
        """The order of a bound operator's flow, or None if that sets no limit."""
        return None

    def _advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree
    ) -> tuple[PyTree, Any]:
        """The flow in the dtypes of `y`, and a `Status` code."""
        return cast(self.flow(t, h, y, args, prepared), y), NO_FAULT


def worst(first: Any, second: Any) -> Any:
    """One fault out of two. Operators that cannot fail cost the loop nothing."""
    if first is NO_FAULT or second is NO_FAULT:
        return second if first is NO_FAULT else first
    return jnp.maximum(first, second)


@contextlib.contextmanager
def blaming(label: str) -> Iterator[None]:
    """Say whose code raised."""
    try:
        yield
    except Exception as error:
        error.add_note(f"This was raised by {label}.")
        raise


def sample(setting: Setting, call: Callable[[], PyTree]) -> PyTree:
    """The shapes and dtypes that `call` returns, checked against the state."""
    with blaming(setting.label):
        try:
            result = jax.eval_shape(call)
        except TypeError as error:
            if not isinstance(setting.y, list):
                raise
            error.add_note(_LIST_HINT)
            raise
    require_like_state(setting.label, result, setting.y)
    return result


def require_like_state(label: str, result: PyTree, y: PyTree) -> None:
    if not same_structure(result, y):
        found, expected = jax.tree.structure(result), jax.tree.structure(y)
        raise TypeError(
            f"{label} returned the structure {found}, but the state has {expected}. "
            f"Return one array for each array of the state. {_LIST_HINT * isinstance(y, list)}"
        )
    for (path, leaf), like in zip(
        jax.tree.leaves_with_path(result), jax.tree.leaves(y), strict=True
    ):
        if leaf.shape != like.shape:
            raise ValueError(
                f"{label} returned shape {leaf.shape} for y{jax.tree_util.keystr(path)}, "
                f"but the state has shape {like.shape}. Return an array of that shape."
            )
