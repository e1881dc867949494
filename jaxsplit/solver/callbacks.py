"""The functions of (t, y, args) that a solve calls between steps, traced and checked."""

import functools
import numbers
from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._jax.trees import is_array, is_complex
from .._jax.types import Numeric, StateFunction
from ..operators.context import Context
from ..staging.traced import Trace, Traced


def traced_at_a_point(label: str, function: StateFunction, context: Context) -> Trace:
    return context.replace(label=label).trace(function, context.time, context.y, context.arguments)


def traced_condition(label: str, function: StateFunction, context: Context) -> Trace:
    """The trace of a function that has to return one real number or one boolean."""
    scalar = context.tracer.followed_by(_as_condition(label), function)
    return traced_at_a_point(label, scalar, context)


@functools.cache  # Traces go by the identity of functions.
def _as_condition(label: str) -> Callable[[Numeric], jax.Array]:
    def convert(value: Numeric) -> jax.Array:
        x = jnp.asarray(value) if is_array(value) or isinstance(value, numbers.Number) else None
        if x is None or x.size != 1 or is_complex(x):
            raise TypeError(
                f"{label} must return one real number or one boolean, got "
                f"{repr(value) if x is None else jax.typeof(x)}. For several conditions, give "
                "each its own js.Event in events=[...], or combine booleans with jnp.any."
            )
        return x.reshape(())

    return convert


def traced_change_of_state(label: str, function: StateFunction, context: Context) -> Traced:
    """A function that returns the state to go on from, such as `after_step`."""
    trace = traced_at_a_point(label, function, context)
    context.replace(label=label).require_like_state(trace.result)
    pairs = zip(jax.tree.leaves(trace.result), jax.tree.leaves(context.y), strict=True)
    if any(is_complex(new) and not is_complex(old) for new, old in pairs):
        raise TypeError(f"{label} returned complex values for a real state. Use a complex y0.")
    return trace.function
