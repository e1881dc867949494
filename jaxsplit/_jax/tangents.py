"""Forward derivatives that the solver takes for its own use, to control their error."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._warnings import warn
from .derivatives import frozen
from .trees import FEW, is_complex, is_inexact, up_to, with_leaves
from .types import PyTree

ByPlace = dict[int, jax.Array]  # Some leaves of a pytree, by their places.


def push_forward(
    function: Callable[..., PyTree], inputs: PyTree, tangents: PyTree
) -> tuple[PyTree, PyTree]:
    """`jax.jvp`, with None for each input that is held and for each result that is not floating."""
    partial, point, changes = of_moving_inputs(function, inputs, tangents)
    _, tangent, result = jax.jvp(partial, (point,), (changes,), has_aux=True)
    return result, tangent


def tangent_value(tree: PyTree) -> PyTree:
    """Under `jax.jvp`, the tangent of `tree` as a constant. Reverse mode must never reach this."""
    return frozen(_tangent(tree))


@jax.custom_jvp
def _tangent(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)


@_tangent.defjvp
def _tangent_jvp(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
    return tangents[0], jax.tree.map(jnp.zeros_like, tangents[0])


def unless_reverse_only(compute: Callable[[], PyTree]) -> PyTree:
    """`compute()`, which takes a forward derivative. If it cannot, a warning and None."""
    try:
        return compute()
    except (TypeError, ValueError, NotImplementedError) as error:
        warn(
            "Adaptive steps cannot control the error of this derivative, because an operator has "
            f"no forward derivative ({error}). Check it with a smaller max_dt, or use fixed steps."
        )
        return None


def generic_direction(tree: PyTree, moving: PyTree = None) -> PyTree:
    """A tangent for each leaf, or None for one that `moving` flags false."""
    leaves, structure = jax.tree.flatten(tree)
    flags = [True] * len(leaves) if moving is None else jax.tree.leaves(moving)
    rows = enumerate(zip(leaves, flags, strict=True))
    return jax.tree.unflatten(
        structure, [_smooth(x, k) if moves else None for k, (x, moves) in rows]
    )


def _smooth(x: jax.Array, seed: int) -> jax.Array:
    """A change of `x` in its units, smooth along each axis. Noise would need many more steps."""
    chance, dtype = np.random.default_rng(seed), x.real.dtype
    top = jnp.abs(x).max(initial=0)
    has_rows = x.ndim > 1 and len(x) <= FEW  # A few rows may each have units of their own.
    shared = tuple(range(int(has_rows), x.ndim)) if x.size > FEW else ()
    sizes = jnp.broadcast_to(jnp.abs(x).max(shared, keepdims=True), x.shape)
    change = jnp.where(sizes > 0, sizes, jnp.where(top > 0, top, 1)) * float(chance.uniform(0.5, 1))
    for axis, length in enumerate(x.shape):
        angle = 2 * np.pi * (np.arange(length) / length + chance.uniform())
        wave = np.exp(0.5 * np.cos(angle) - 0.5).astype(dtype)
        change *= wave.reshape([-1 if k == axis else 1 for k in range(x.ndim)])
    return jax.lax.complex(change, 0.6 * change) if is_complex(x) else change


def of_moving_inputs(
    function: Callable[..., PyTree], inputs: PyTree, tangents: PyTree
) -> tuple[Callable[[ByPlace], tuple[PyTree, PyTree]], ByPlace, ByPlace]:
    """`function` of just the inputs that have a tangent, with those inputs and their tangents.

    The new function returns its floating results, and then all of them.
    """
    values = jax.tree.leaves(inputs)
    changes = {k: x for k, x in enumerate(up_to(inputs, tangents)) if x is not None}

    def partial(moving: ByPlace) -> tuple[PyTree, PyTree]:
        result = function(*with_leaves(inputs, moving))
        return jax.tree.map(lambda x: x if is_inexact(x) else None, result), result

    return partial, {k: values[k] for k in changes}, changes
