"""The size of each component of a state, and an error measured against it.

The entries along the axes of a grid are one component: the tails of a bump need no more digits than
its top. Any other entry is a component by itself, and may have units of its own.
Sizes are a list with an array for each leaf, in which the axes of a grid have length 1.
"""

import functools
from collections.abc import Collection, Container, Sequence

import jax
import jax.numpy as jnp

from .._jax.control import anew
from .._jax.trees import FEW, real_dtype, up_to
from .._jax.types import Numeric, PyTree, Shape

Sizes = list[jax.Array]
Shapes = Collection[Shape]
Grids = Container[int]  # The lengths of the axes of grids.
ANY_LONG_AXIS = range(FEW + 1, 2**62)

# A derivative's tolerance is this many times the state's. So wherever the state itself changes,
# taking a derivative seldom changes the steps.
TANGENT_SLACK = 10
NEGLIGIBLE = 1e-30  # This share of the largest entry is as good as 0, in any units in common use.
_PEAK = 16  # No entry of a grid errs by more than this many times its tolerance.


def sizes_of(tree: PyTree, grids: Grids = ANY_LONG_AXIS, moving: PyTree = None) -> Sizes:
    """The largest magnitude in each component of `tree`.

    An entry that is not finite counts as 0, and so does an entry of a grid where the boolean tree
    `moving` is false.
    """
    dtype, leaves = real_dtype(tree), jax.tree.leaves(tree)

    def leaf(x: jax.Array, moves: jax.Array | bool) -> jax.Array:
        axes = _grid_axes(x, grids)
        counts = jnp.isfinite(x) & moves if axes else jnp.isfinite(x)
        return jnp.where(counts, abs(x), 0).astype(dtype).max(axes, keepdims=True)

    return list(map(leaf, leaves, jax.tree.leaves(moving) or [True] * len(leaves)))


def larger(*sizes: Sizes) -> Sizes:
    """The maximum of several `Sizes`, component by component."""
    return [functools.reduce(jnp.maximum, leaves) for leaves in zip(*sizes, strict=True)]


def largest(arrays: Sequence[jax.Array]) -> jax.Array:
    """The largest entry in any of `arrays`, and at least 0."""
    return functools.reduce(jnp.maximum, (x.max(initial=0) for x in arrays))


def completed(sizes: Sizes) -> Sizes:
    """`sizes` with each 0 replaced by the least positive size, or by 1 if there is none."""
    known = (jnp.where(x > 0, x, jnp.inf).min(initial=jnp.inf) for x in sizes)
    least = functools.reduce(jnp.minimum, known)
    return [jnp.where(x > 0, x, jnp.where(jnp.isfinite(least), least, 1)) for x in sizes]


def rounding_of(size: jax.Array) -> jax.Array:
    """What a few sums of numbers of this size can leave of 0."""
    return 16 * float(jnp.finfo(size.dtype).eps) * size


def for_each_array(atol: PyTree, y: PyTree) -> list[Numeric]:
    """`atol` for each array of the state. One number or array may stand for a whole subtree."""
    try:
        return up_to(y, atol)
    except ValueError:
        try:
            return jax.tree.leaves(jax.tree.broadcast(atol, y))
        except ValueError:
            raise ValueError(
                f"atol must be a number, an array or a pytree like y0, {jax.tree.structure(y)}, "
                f"but it has {jax.tree.structure(atol)}."
            ) from None


def above_rounding(atol: Sizes, y: PyTree, transforms: Sequence[Shapes]) -> Sizes:
    """`atol`, raised to the rounding error of the FFTs that the leaves of `y` go through.

    An FFT spreads the rounding of its largest entry over all entries, however short the step.
    `transforms` has, for each leaf, the shapes of its FFTs.
    """

    def leaf(atol: jax.Array, x: jax.Array, shapes: Shapes) -> jax.Array:
        fitting = [len(shape) for shape in shapes if x.shape[-len(shape) :] == shape]
        if not fitting:
            return atol
        top = jnp.abs(x).max(tuple(range(-max(fitting), 0)), keepdims=True)
        return jnp.maximum(atol, (8 * float(jnp.finfo(x.dtype).eps) * top).astype(atol.dtype))

    return list(map(leaf, atol, jax.tree.leaves(y), transforms))


def error_ratio(
    step: tuple[PyTree, PyTree, PyTree], rtol: Numeric, atol: Sizes, grids: Grids
) -> jax.Array:
    """The largest ratio |error| / (atol + rtol max(|start|, |end|)) among the components.

    `step` is (error, start, end). The ratio is infinite if the error or the end is not finite.
    Over a grid it is the root mean square among the entries that err at all, so that entries which
    stand still do not loosen the tolerance of the others. But it is never less than the worst
    entry's ratio divided by `_PEAK`.
    """
    dtype, shares = real_dtype(step), []
    for *leaves, leaf_atol in zip(*map(jax.tree.leaves, step), atol, strict=True):
        gap, before, after = (jnp.abs(x).astype(dtype) for x in leaves)
        share = jnp.where(gap == 0, 0, gap / (leaf_atol + rtol * jnp.maximum(before, after)))
        share = jnp.where(jnp.isfinite(after) & jnp.isfinite(gap), share, jnp.inf)
        if grid := _grid_axes(share, grids):
            erring = jnp.maximum((gap != 0).astype(dtype).sum(grid), 1)
            share = jnp.maximum(jnp.sqrt((share**2).sum(grid) / erring), share.max(grid) / _PEAK)
        shares.append(share)
    return largest(shares)


def _grid_axes(x: jax.Array, grids: Grids) -> tuple[int, ...]:
    return tuple(axis for axis, length in enumerate(x.shape) if length in grids)


def scattered(like: jax.Array, seed: jax.Array) -> jax.Array:
    """An array shaped like `like` of patternless numbers between -1 and 1, set by `seed`."""
    index = anew(jnp.arange(1, like.size + 1, dtype=seed.dtype), seed).reshape(like.shape)
    return jnp.sin(seed * index * (index % 97 + 0.37)).astype(like.dtype)
