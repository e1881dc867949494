"""A tangent that travels with a differentiated adaptive solve, so that its error sets steps too.

Steps that suit a state at rest do not suit its derivative. Reverse mode has no tangent, and in
forward mode the steps may not depend on it. So the solve makes up its own, in a generic direction
of the inputs that are being differentiated.
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...tracing.derivatives import frozen
from ...tracing.tangents import push_forward
from ...tracing.trees import PyTree, is_complex, is_inexact, select
from ..control.controller import State
from .loops import Carry, ControllerCalls


def with_tangent(
    calls: ControllerCalls, carry: Carry, moving: tuple[ControllerCalls, Carry]
) -> tuple[ControllerCalls, Carry]:
    """Calls and a carry whose state has a tangent. `moving` flags their differentiated leaves."""
    start, step = frozen((calls.tangent_start, calls.tangent_step))
    state = frozen(carry.state)
    tangent = jax.tree.map(lambda x: jnp.zeros_like(x) if is_inexact(x) else None, state)
    tangent = tangent._replace(y=_direction(state.y, moving[1].state.y, jnp.zeros_like))
    start, step = (
        jax.tree_util.Partial(_pushed, call, _direction(call, flags, lambda x: None))
        for call, flags in ((start, moving[0].tangent_start), (step, moving[0].tangent_step))
    )
    try:
        started = start(state._replace(tangent=tangent), carry.stop)
    except (TypeError, ValueError, NotImplementedError) as error:
        warnings.warn(
            "Adaptive steps cannot control the error of this derivative, because an operator has "
            f"no forward derivative ({error}). Check it with a smaller max_dt, or use fixed steps.",
            stacklevel=2,
        )
        return calls._replace(tangent_step=None), carry
    control = carry.state.control._replace(scales=started.control.scales)
    # If the first derivative is at rest too, a higher one still follows the linearised equation.
    any_change = _direction(state.y, jax.tree.map(lambda _: True, state.y), jnp.zeros_like)
    tangent = tangent._replace(y=select(control.scales.tangent == 0, any_change, tangent.y))
    plain: Any = (call and jax.tree_util.Partial(_beside, call) for call in calls)
    return (
        ControllerCalls(*plain)._replace(tangent_step=step),
        carry._replace(state=carry.state._replace(control=control, tangent=tangent)),
    )


def _pushed(call: Any, direction: PyTree, state: State, j: jax.Array) -> State:
    bare = state._replace(tangent=None)
    new, tangent = push_forward(lambda f, x: f(x, j), (call, bare), (direction, state.tangent))
    return new._replace(tangent=tangent)


def _beside(call: Any, state: State, j: jax.Array) -> Any:
    """`call`, which knows of no tangent, and leaves it as it is."""
    return jax.tree.map(
        lambda x: x._replace(tangent=state.tangent) if isinstance(x, State) else x,
        call(state._replace(tangent=None), j),
        is_leaf=lambda x: isinstance(x, State),
    )


def _direction(tree: PyTree, moving: PyTree, otherwise: Callable[[Any], Any]) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    rows = enumerate(zip(leaves, jax.tree.leaves(moving), strict=True))
    return jax.tree.unflatten(
        structure, [_smooth(x, k) if moves else otherwise(x) for k, (x, moves) in rows]
    )


def _smooth(x: jax.Array, seed: int) -> jax.Array:
    """A change of each entry, smooth along each axis. Noise would need steps for every mode."""
    chance, dtype = np.random.default_rng(seed), x.real.dtype
    change = jnp.maximum(jnp.abs(x).max(initial=0), 1) * float(chance.uniform(0.5, 1))
    change = jnp.broadcast_to(change.astype(dtype), x.shape)
    for axis, length in enumerate(x.shape):
        angle = 2 * np.pi * (np.arange(length) / length + chance.uniform())
        wave = np.exp(0.5 * np.cos(angle) - 0.5).astype(dtype)
        change *= wave.reshape([-1 if k == axis else 1 for k in range(x.ndim)])
    return jax.lax.complex(change, 0.6 * change) if is_complex(x) else change
