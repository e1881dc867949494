"""What a traced array would be, or how it would change, if its parameters had generic values."""

from collections.abc import Callable

import jax
import numpy as np

from .._jax.types import Numeric, Shaped
from .._jax.unstable.jaxprs import Code, Recording, inputs_used, recording_of, type_of
from .._jax.unstable.tracing import (
    concrete_array,
    eagerly,
    lanes_of,
    primal_of,
    tangent_of,
    without_a_mesh,
)
from ..jaxprs.primitives import Is, contains
from ..jaxprs.unsharded import run_unsharded

IsParameter = Callable[[Shaped], bool]  # Whether an unknown input may take any value.
Sample = Callable[[], Numeric]  # Computes an array. It holds no tracer, and so may be kept.


def generic_value(x: Numeric, is_parameter: IsParameter) -> Sample | None:
    """A sample of `x`. None if it depends on an unknown that is no parameter, or on a loop."""
    if (value := concrete_array(x)) is not None:
        return lambda: value
    if (recording := recording_of(primal_of(x))) is None:
        return None
    is_known = all(like is None or is_parameter(like) for like in _unknowns(recording))
    is_safe = not contains(recording.jaxpr, Is.UNMASKABLE)
    return _sample(recording, is_parameter) if is_known and is_safe else None


def generic_change(x: Numeric, is_parameter: IsParameter) -> Numeric | None:
    """Under `grad` or `jvp`: how `x` changes with its parameters. None if that is not known."""
    if (tangent := tangent_of(x)) is None:
        return None
    if (lanes := lanes_of(tangent)) is not None:  # `jacfwd` has one for each entry of its input.
        count = lanes.shape[-1]
        is_few = count == 1 or is_parameter(jax.ShapeDtypeStruct((count,), np.float32))
        return lanes @ np.random.default_rng(0).uniform(1, 2, count) if is_few else None
    if (recording := recording_of(tangent)) is None:
        return concrete_array(tangent)
    try:  # Reverse mode has recorded the linear map to the tangent.
        return sample() if (sample := _sample(recording, is_parameter)) else None
    except (TypeError, NotImplementedError):  # A `custom_vjp` cannot run forward.
        return None


def _sample(recording: Recording, is_parameter: IsParameter) -> Sample | None:
    """The result of `recording` for generic parameters, and zeros for its other unknowns."""
    jaxpr, unknowns = recording.jaxpr, _unknowns(recording)
    known: list[Sample | None] = [
        generic_value(x, is_parameter) if is_used else lambda: None
        for x, is_used in zip(recording.known, inputs_used(jaxpr), strict=False)
    ]
    if None in known:
        return None

    def sample() -> Numeric:
        chance = np.random.default_rng(0)
        generic: list[Numeric] = [
            None
            if x is None
            else (chance.uniform(0.5, 1, x.shape) * is_parameter(x)).astype(x.dtype)
            for x in unknowns
        ]
        with eagerly(), without_a_mesh():
            inputs = [x() for x in known if x] + generic
            return run_unsharded(Code(jaxpr, []), *inputs)[0]

    return sample


def _unknowns(recording: Recording) -> list[jax.ShapeDtypeStruct | None]:
    """The type of each input that has no value, or None if it is not used."""
    inputs = zip(map(type_of, recording.jaxpr.invars), inputs_used(recording.jaxpr), strict=True)
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype) if is_used else None for x, is_used in inputs]
    return types[len(recording.known) :]
