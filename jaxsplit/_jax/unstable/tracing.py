"""JAX's tracers and settings, primitives of our own, and the quirks of its versions."""

import functools
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext

import jax
import jax.extend.core
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import (
    Primitive,
)
from jax.interpreters import ad, batching, mlir

from ..types import Numeric, PyTree

# In these versions, large FFTs on a CPU can wait for each other forever. See `deadlock.py`.
FFTS_CAN_HANG = (0, 11, 1) <= jax.__version_info__ < (0, 12, 1)
# Before this version, a CPU does not vectorise a kernel that ends in a stack.
STACKS_ARE_SLOW = jax.__version_info__ < (0, 11)
# Before this version, XLA computes with constants of any size as it compiles. See `folding.py`.
FOLDS_HUGE_CONSTANTS = jax.__version_info__ < (0, 12)


def on_one_device(device: PyTree) -> jax.sharding.Sharding:
    """The sharding of an array that lies whole on `device`. JAX 0.12.2 deprecates the class."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)


# Tracing and settings


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer."""
    kinds = set(map(type, jax.tree_util.tree_leaves(tree)))
    return any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def concrete_array(x: Numeric) -> Numeric | None:
    """The value of `x` if it has one yet. It has under a bare `grad`, but not under `jit`."""
    try:
        return jax.extend.core.concrete_or_error(None, x)
    except jax.errors.ConcretizationTypeError:
        return None


def peek(x: Numeric) -> np.ndarray | None:
    """`concrete_array`, on the host."""
    return None if (value := concrete_array(x)) is None else np.asarray(value)


def primal_of(x: Numeric) -> Numeric:
    """`x` without the derivatives that the nearest `grad` or `jvp` have attached to it."""
    while isinstance(x, jax.core.Tracer) and hasattr(x, "primal"):
        x = x.primal
    return x


def tangent_of(x: Numeric) -> Numeric | None:
    """The change of `x` under the nearest `grad` or `jvp`, or None if it has none."""
    tangent = getattr(x, "tangent", None)
    return tangent if isinstance(tangent, jax.Array | np.ndarray | float | complex) else None


def lanes_of(x: Numeric) -> Numeric | None:
    """All lanes of `x`, along a last axis, if `vmap` maps it and they have values yet."""
    if not isinstance(axis := getattr(x, "batch_dim", None), int):
        return None
    return None if (lanes := peek(x.val)) is None else np.moveaxis(lanes, axis, -1)


def eagerly() -> AbstractContextManager[None]:
    """A block whose operations run at once, even if a transformation is tracing the caller."""
    return jax.core.eval_context()


def without_a_mesh() -> AbstractContextManager[None]:
    """Inside `eagerly`: a block in which new arrays belong to no mesh that the caller has set."""
    try:
        return jax.set_mesh(None)
    except ValueError:  # JAX refuses wherever an axis has a name, as inside `shard_map`.
        return nullcontext()


def under_transformation() -> bool:
    """Whether `jit`, `vmap`, `grad` or the like is tracing the caller."""
    return jax.extend.core.get_opaque_trace_state(convention="flax") != _state_of_no_trace()


@functools.cache
def _state_of_no_trace() -> object:
    with eagerly():
        return jax.extend.core.get_opaque_trace_state(convention="flax")


def under_vmap() -> bool:
    """Whether `vmap` is tracing the caller. One outside the nearest `jit` may go unseen."""
    return _under("BatchTrace")


def under_jit() -> bool:
    """Whether the caller's operations go into a program, as under `jit` or `scan`."""
    return _under("DynamicJaxprTrace")


def _under(kind_of_trace: str) -> bool:
    with jax.extend.core.take_current_trace() as trace:
        while trace is not None and type(trace).__name__ != kind_of_trace:
            trace = getattr(trace, "parent_trace", None)
        return trace is not None


def settings() -> Mapping[str, object]:
    """JAX's options by name, such as "jax_disable_jit", as this thread sees them."""
    return jax.config.values


def is_symbolic_zero(tangent: object) -> bool:
    """Whether a rule with `symbolic_zeros=True` was told that this input does not move."""
    return isinstance(tangent, SymbolicZero)


# Primitives of our own


def identity_primitive(
    name: str,
    batch: Callable[..., tuple[jax.Array, int | None]] | None = None,
    jvp: Callable[..., tuple[jax.Array, jax.Array]] | None = None,
    transpose: Callable[..., list[jax.Array]] | None = None,
) -> Callable[..., jax.Array]:
    """A function that returns its first operand, and has these rules under transformations.

    Keywords become its parameters, which each rule gets too.
    `batch(operands, axes)` gives the result and its axis; by default the axis is kept.
    `jvp(primals, tangents)` gives the result and its tangent. `transpose` makes it linear.
    """
    primitive = Primitive(f"jaxsplit_{name}")
    primitive.def_impl(lambda x, *others, **params: x)
    primitive.def_abstract_eval(lambda x, *others, **params: x)
    mlir.register_lowering(primitive, lambda context, x, *others, **params: [x])
    if batch:
        batching.primitive_batchers[primitive] = batch
    else:
        batching.defvectorized(primitive)
    if jvp:
        ad.primitive_jvps[primitive] = jvp
    if transpose:
        ad.deflinear2(primitive, transpose)
    return primitive.bind


def batch_axis_first(x: jax.Array, axis: int | None, size: int) -> jax.Array:
    """For a batching rule: `x` with its batch axis first, which is new if `axis` is None."""
    return batching.bdim_at_front(x, axis, size)
