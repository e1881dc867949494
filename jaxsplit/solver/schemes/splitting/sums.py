"""The sum of the results of several methods."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from ...._jax.trees import add_scaled, added, combination
from ...._jax.types import Numeric, PyTree
from ...._jax.unstable.tracing import is_traced


def weighted(weights: Numeric, results: Sequence[PyTree]) -> PyTree:
    """The last result, corrected by the others' differences from it.

    Rounded weights do not sum to 1. Used as they are, they would scale the state in every step.
    """
    total = last = results[-1]
    if is_traced(weights) or abs(weights.sum() - 1) > 1e-13 * abs(weights).sum():
        total = add_scaled(last, weights.sum() - 1, last)
    changes = [jax.tree.map(jnp.subtract, result, last) for result in results[:-1]]
    return added([total, combination(weights, changes)]) if changes else total
