"""How a scheme's preparation, such as a matrix exponential, is repeated or reused."""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp

from ..._jax.trees import nbytes
from ..._jax.types import PyTree
from ...jaxprs.primitives import Is, contains
from ...jaxprs.structure import has_branch, jaxpr_of

Prepare = Callable[[jax.Array], PyTree]  # From a step size.
_TABLE_BYTES = 2**24


def for_each_size(prepare: Prepare, sizes: jax.Array, tune_for: str) -> PyTree:
    """`prepare` of each size, stacked. They run side by side, unless a CPU would lose a branch."""
    if len(sizes) == 1:
        return jax.tree.map(lambda x: jnp.asarray(x)[None], prepare(sizes[0]))
    prepare = jax.jit(prepare, inline=True)
    if tune_for == "gpu" or not has_branch(prepare, sizes[0]):
        with contextlib.suppress(NotImplementedError, ValueError):  # Callbacks may refuse `vmap`.
            return jax.vmap(prepare)(sizes)
    return jax.lax.map(prepare, sizes)


def is_worth_reusing(prepare: Prepare, h: jax.Array, prepared: PyTree, masked: bool) -> bool:
    """Whether a loop should branch round `prepare` when the step size has not changed.

    A `masked` loop would make a GPU wait at that branch, which pays only if `prepare` waits anyway.
    """
    return bool(jax.tree.leaves(prepared)) and (not masked or has_branch(prepare, h))


def is_worth_tabulating(prepare: Prepare, h: jax.Array, prepared: PyTree, rows: int) -> bool:
    """Whether to prepare for so many step sizes ahead, and not for each in the loop.

    Looking a row up costs as much as pointwise work does, but far less than matrix products.
    """
    if not 0 < rows * nbytes(prepared) <= _TABLE_BYTES:
        return False
    return contains(jaxpr_of(prepare, h), Is.STORED)
