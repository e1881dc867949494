"""Tell a negative entry from one that rounding has taken below 0."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from .._jax.derivatives import frozen, with_derivative_of
from .._jax.types import PyTree
from .sizes import NEGLIGIBLE, Grids, Shapes, above_rounding, largest, rounding_of, sizes_of


def is_nonnegative(y: PyTree, transforms: Sequence[Shapes], grids: Grids) -> jax.Array:
    """Whether no entry is below 0 by more than rounding. NaN passes.

    That is the rounding of its own component, or of all that shares an FFT with it. `transforms`
    has, for each array, the shapes of its FFTs.
    """
    y = frozen(y)
    sizes = sizes_of(y, grids)
    negligible = NEGLIGIBLE * largest(sizes)
    floors = [rounding_of(size) + negligible for size in sizes]
    pairs = zip(jax.tree.leaves(y), above_rounding(floors, y, transforms), strict=True)
    return ~jnp.stack([(x < -floor.astype(x.dtype)).any() for x, floor in pairs]).any()


def clipped(y: PyTree) -> PyTree:
    """`y` with 0 for each finite negative entry. That is rounding, so derivatives stay."""
    return with_derivative_of(jax.tree.map(lambda x: jnp.where(x < 0, 0 * abs(x), x), y), y)
