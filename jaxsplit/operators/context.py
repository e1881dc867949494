"""What an operator is told about the solve that it is about to join."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._checks import require_signature
from ..tracing.dataflow import has_complex_values
from ..tracing.devices import as_tuning
from ..tracing.traced import Trace, Tracer
from ..tracing.trees import (
    PyTree,
    abstract,
    all_complex,
    all_real,
    complexify,
    is_array,
    real_dtype,
    same_structure,
)

_LIST_HINT = "A list y0 is a pytree of separate leaves. For a vector, pass an array."


@dataclasses.dataclass(frozen=True)
class Context:
    """`y` and `args` have a `jax.ShapeDtypeStruct` for each array, so no value can be baked in."""

    y: PyTree  # The state between steps.
    args: PyTree
    tune_for: str
    label: str = ""  # How messages name the operator.
    order: int | None = None  # The order that a flow has to keep, if known.
    subsolver: Any = None  # The default for plain functions.
    complex_steps: bool = False
    complex_later: bool = False  # Steps are real only while the state's dtypes are settled.
    paired: bool = False  # Flows get and return the pair (y, its conjugate).
    warn: Callable[[str], None] = lambda message: None
    tracer: Tracer = dataclasses.field(default_factory=Tracer)

    @classmethod
    def of(cls, y: PyTree, args: PyTree, tune_for: str | None = None, **more: Any) -> "Context":
        """The context of these values."""

        def leaf(x: Any) -> Any:
            return abstract(x) if is_array(x) or isinstance(x, float | complex) else x

        y, args = jax.tree.map(leaf, (y, args))
        return cls(y, args, as_tuning(tune_for), **more)

    def replace(self, **changes: Any) -> "Context":
        return dataclasses.replace(self, **changes)

    @property
    def time(self) -> jax.ShapeDtypeStruct:
        """A stand-in for the times and steps that flows will receive."""
        return _scalar(real_dtype(self.y), self.complex_steps)

    @functools.cached_property
    def state(self) -> PyTree:
        """A stand-in for the states that flows will receive."""
        y = complexify(self.y) if self.complex_steps else self.y
        return (y, y) if self.paired else y

    def trace(self, function: Callable[..., Any], *examples: PyTree) -> Trace:
        """The trace of a function of the user's. An error says whose code raised it."""
        try:
            return self.tracer(function, *examples)
        except Exception as error:
            if self.complex_steps and isinstance(
                error, TypeError | ValueError | NotImplementedError
            ):
                raise ValueError(
                    f"{self.label} fails on the complex time and state that a complex method gives "
                    f"it: {error}\nUse a real method, or write it with analytic functions only."
                ) from error
            if isinstance(error, TypeError) and isinstance(self.y, list):
                error.add_note(_LIST_HINT)
            error.add_note(f"This was raised by {self.label}.")
            raise

    def trace_on_state(self, function: Callable[..., Any], parameters: str) -> Trace:
        """That of a function of these comma-separated parameters, which returns a state."""
        t, y = self.time, self.state
        named = {"t": t, "h": t, "args": self.args}
        try:
            trace = self.trace(function, *(named.get(x, y) for x in parameters.split(", ")))
        except Exception:
            require_signature(self.label, function, parameters)
            raise
        self.require_like_state(trace.result)
        return trace

    def result_of(self, tracing: Callable[["Context"], Trace]) -> PyTree:
        """`tracing(self).result`, or the state if that is known to stay as it is.

        A complex method needs a trace under complex steps anyway, which can spare this one.
        """
        later = None
        if self.complex_later:
            with contextlib.suppress(Exception):  # If real steps fail too, they are to blame.
                later = tracing(self.replace(complex_steps=True))
        facts = {} if later is None else later.function.key.facts
        if later is not None and (all_complex(self.y) or all_real(self.y) and facts.get("real")):
            return self.y
        trace = tracing(self)
        if later is not None and all_real((self.y, later.function.captured)):
            # The continuation of real arithmetic on real data is real, whatever the data.
            facts["real"] = not has_complex_values(trace.jaxpr) and all_real(trace.result)
        return trace.result

    def coefficient(self, name: str, value: Any) -> tuple[Any, jax.ShapeDtypeStruct]:
        """An array or a function of `args`, as a bound operator holds it, and its shape."""
        if not callable(value):
            array = value if is_array(value) else jnp.asarray(value)
            return array, abstract(array)
        try:
            trace = self.trace(value, self.args)
        except Exception:
            require_signature(f"The {name} of {self.label}", value, "args")
            raise
        if isinstance(trace.result, jax.ShapeDtypeStruct):
            return trace.function, trace.result
        return trace.function, jax.eval_shape(jnp.asarray, trace.result)  # Nested lists.

    def require_like_state(self, result: PyTree) -> None:
        y = self.state
        if not same_structure(result, y):
            found, expected = jax.tree.structure(result), jax.tree.structure(y)
            raise TypeError(
                f"{self.label} returned the structure {found}, but the state has {expected}. "
                f"Return one array for each array of the state. {_LIST_HINT * isinstance(y, list)}"
            )
        for (path, like), leaf in zip(
            jax.tree.leaves_with_path(y), jax.tree.leaves(result), strict=True
        ):
            if leaf.shape != like.shape:
                raise ValueError(
                    f"{self.label} returned shape {leaf.shape} for y{jax.tree_util.keystr(path)}, "
                    f"but the state has shape {like.shape}. Return an array of that shape."
                )

    def warn_if_lower(self, order: int | None, what: str, remedy: str) -> None:
        if order is not None and self.order is not None and order < self.order:
            self.warn(
                f"{what} of {self.label} has order {order}, which lowers the method's order "
                f"{self.order} on this state. Use {remedy} to keep it."
            )


@functools.cache
def _scalar(dtype: Any, is_complex: bool) -> jax.ShapeDtypeStruct:
    x = jax.ShapeDtypeStruct((), dtype)
    return complexify(x) if is_complex else x


def evaluate(coefficient: Any, args: PyTree) -> Any:
    """The value of an array or a function of `args`."""
    return coefficient(args) if callable(coefficient) else coefficient
