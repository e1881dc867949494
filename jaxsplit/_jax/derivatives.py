"""Tools that give a value one derivative or another."""

from collections.abc import Callable, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .transforms import varies_like
from .trees import all_finite, is_inexact, real_dtype, select, with_leaves
from .types import PyTree
from .unstable.jaxprs import Code, run_jaxpr, without_constants, without_dead_code
from .unstable.tracing import batch_axis_first, identity_primitive, is_symbolic_zero, is_traced


def frozen(tree: PyTree) -> PyTree:
    """`tree` with no derivative. Leaves that are not floating arrays stay as they are."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_inexact(x) else x, tree)


def frozen_unless(condition: ArrayLike, tree: PyTree) -> PyTree:
    """`tree`, with derivatives only in the lanes where `condition` holds.

    Masking the result of a computation is not enough to keep its NaN out of a gradient, because a
    zero cotangent times NaN is NaN. Its inputs have to be masked with this.
    """

    def leaf(x: jax.Array) -> jax.Array:
        if not is_inexact(x):
            return x
        result = select(condition, x, jax.lax.stop_gradient(x))
        # Under shard_map, a constant that all devices share has to stay shared.
        return result if varies_like(result, x) else x

    return jax.tree.map(leaf, tree)


def _attach_jvp(
    primals: Sequence[jax.Array], tangents: Sequence[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return _attach(*primals), tangents[1]


def _attach_batched(
    operands: Sequence[jax.Array], axes: Sequence[int | None]
) -> tuple[jax.Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return _attach(*(batch_axis_first(x, axis, size) for x, axis in pairs)), 0


# A primitive, not a custom_jvp, whose rule JAX may drop before a second derivative is taken.
_attach = identity_primitive("with_derivative_of", batch=_attach_batched, jvp=_attach_jvp)


def with_derivative_of(value: PyTree, source: PyTree) -> PyTree:
    """`value`, with the derivatives of `source`. The value of `source` is never computed."""
    return jax.tree.map(lambda v, s: _attach(v, s) if is_inexact(v) else v, frozen(value), source)


def with_infinite_derivative(tree: PyTree, where: jax.Array, source: PyTree) -> PyTree:
    """`tree`, whose rows `where` have an infinite derivative by all that `source` depends on."""
    arrays = [x for x in jax.tree.leaves(source) if is_traced(x) and is_inexact(x)]
    link = sum(x.real.sum().astype(real_dtype(arrays)) for x in arrays)

    def leaf(x: jax.Array) -> jax.Array:
        if not is_inexact(x):
            return x
        # Two finite factors overflow on any derivative but zero, which infinity would make NaN.
        dtype, anywhere = x.real.dtype, where.any()
        huge = jnp.where(anywhere, jnp.finfo(dtype).max, 1).astype(dtype)
        steep = jnp.where(anywhere, jnp.asarray(link).astype(dtype), 0) * huge * huge
        rows = where.reshape(where.shape + (1,) * (x.ndim - where.ndim))
        return with_derivative_of(x, jnp.where(rows, steep.astype(x.dtype), x))

    return jax.tree.map(leaf, tree)


def hoisted(function: Callable[..., PyTree], *example: PyTree) -> Partial:
    """`function`, traced now, as a pytree whose leaves are the arrays that it closes over."""
    closed, shape = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*example)
    constants, structure = list(closed.consts), jax.tree.structure(shape)
    # With the constants as inputs, it keeps no tracer alive.
    bare = without_dead_code(Code(without_constants(closed.jaxpr), []))

    def call(constants: list[jax.Array], *xs: PyTree) -> PyTree:
        results = run_jaxpr(*bare, *constants, *jax.tree.leaves(xs))
        return jax.tree.unflatten(structure, results)

    return Partial(call, constants)


def differentiated_as(
    for_value: Callable[..., PyTree], for_derivative: Callable[..., PyTree]
) -> Callable[..., PyTree]:
    """A function that runs `for_value`, unless it is differentiated: then `for_derivative` runs.

    The second gets one more argument first: a tuple like its others, with a flag for each leaf
    that says whether it is being differentiated.
    """

    def rule(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        values, structure = jax.tree.flatten(primals)
        changes = jax.tree.leaves(tangents)
        moves = [not is_symbolic_zero(change) for change in changes]
        places = [k for k, flag in enumerate(moves) if flag]

        def of_moving(*xs: jax.Array) -> PyTree:
            inputs = with_leaves(primals, dict(zip(places, xs, strict=True)))
            return for_derivative(jax.tree.unflatten(structure, moves), *inputs)

        return jax.jvp(of_moving, [values[k] for k in places], [changes[k] for k in places])

    function = jax.custom_jvp(for_value)
    function.defjvp(rule, symbolic_zeros=True)
    return function


def differentiated_where_finite(compute: Callable[[], PyTree]) -> PyTree:
    """`compute()`, with no derivative in a lane where it fails. Its NaN would reach the others."""

    def value(compute: Partial) -> PyTree:
        result = compute()
        # This changes nothing. But `vmap` needs every leaf to have lanes, as it has in the rule.
        return select(all_finite(result), result, result)

    def derivative(_moving: PyTree, compute: Partial) -> PyTree:
        finite = all_finite(frozen(compute)())
        result = frozen_unless(finite, compute)()
        return select(finite, result, result)

    return differentiated_as(value, derivative)(hoisted(compute))


def _refuse_reverse_mode(*_: object) -> NoReturn:
    raise ValueError(
        "Reverse mode needs max_steps here, because the number of steps is traced or adaptive. "
        "Pass max_steps=<a bound> to the solve, or use forward mode."
    )


# An identity that cannot be transposed, so that the error names the remedy.
_forward_only = identity_primitive("forward_only", transpose=_refuse_reverse_mode)


def forward_only(tree: PyTree) -> PyTree:
    """`tree`, through which reverse mode raises an error that asks for `max_steps`."""
    return jax.tree.map(lambda x: _forward_only(x) if is_inexact(x) else x, tree)
