"""The functions of (t, y, args) that a solve calls between steps, traced and checked."""

import numbers

import jax
import jax.numpy as jnp

from .._jax.trees import is_array, is_complex
from .._jax.types import Numeric, StateFunction
from ..operators.context import Context
from ..staging.traced import Trace, Traced


def traced_at_a_point(label: str, function: StateFunction, context: Context) -> Trace:
    return context.replace(label=label).trace(function, context.time, context.y, context.arguments)


def traced_stop_when(function: StateFunction, context: Context) -> Trace:
    scalar = context.tracer.followed_by(_as_condition, function)
    return traced_at_a_point("stop_when", scalar, context)


def _as_condition(value: Numeric) -> jax.Array:
    x = jnp.asarray(value) if is_array(value) or isinstance(value, numbers.Number) else None
    if x is None or x.size != 1 or is_complex(x):
        raise TypeError(
            "stop_when must return one real number or one boolean, got "
            f"{repr(value) if x is None else jax.typeof(x)}. For several conditions, combine "
            "them with jnp.min or jnp.any."
        )
    return x.reshape(())


def traced_after_step(function: StateFunction, context: Context) -> Traced:
    trace = traced_at_a_point("after_step", function, context)
    context.replace(label="after_step").require_like_state(trace.result)
    pairs = zip(jax.tree.leaves(trace.result), jax.tree.leaves(context.y), strict=True)
    if any(is_complex(new) and not is_complex(old) for new, old in pairs):
        raise TypeError("after_step returned complex values for a real state. Use a complex y0.")
    return trace.function
