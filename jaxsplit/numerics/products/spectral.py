"""Products with a Fourier symbol, which has a factor for each mode.

The transformed `axes` are negative and in order. `xp` is `numpy` or `jax.numpy`.
"""

from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp

from ..._jax.trees import is_complex, weighted_sum
from ..._jax.types import Axes, Numeric


def multiply_modes(
    factors: Sequence[jax.Array], xs: Sequence[jax.Array], axes: Axes, real: bool
) -> jax.Array:
    """The inverse FFT of the sum over k of `factors[k]` times the FFT of `xs[k]`.

    `real` says that the factors keep a real field real. Real `xs` then get real transforms, and
    each factor must be cut to its `half`.
    """
    if is_complex(xs[0]) or not real:
        modes = weighted_sum(factors, [jnp.fft.fftn(x, axes=axes) for x in xs])
        return jnp.fft.ifftn(modes, axes=axes)
    modes = weighted_sum(factors, [jnp.fft.rfftn(x, axes=axes) for x in xs])
    return jnp.fft.irfftn(modes, [xs[0].shape[axis] for axis in axes], axes)


def half(symbol: jax.Array, axes: Axes) -> jax.Array:
    """The part of `symbol` for the modes that real transforms keep."""
    return jax.lax.slice_in_dim(symbol, 0, symbol.shape[axes[-1]] // 2 + 1, axis=axes[-1])


def is_hermitian(symbol: Numeric, mirror: Numeric, axes: Axes, xp: ModuleType) -> Numeric:
    """Whether `symbol` equals its `mirror` to rounding, at each mode k whose -k is on the grid."""
    unpaired = False
    for axis in axes:
        places = xp.arange(symbol.shape[axis]).reshape(-1, *[1] * (-1 - axis))
        places = places.reshape((1,) * (symbol.ndim + axis) + places.shape)
        unpaired = unpaired | (2 * places == symbol.shape[axis])
    eps, size = float(jnp.finfo(symbol.dtype).eps), xp.abs(symbol)
    # A stiff symbol is huge at high modes, which must not hide a real term at the low ones.
    noise = 100 * eps * size + xp.minimum(4 * eps * size.max(), 0.01 * eps**0.5)
    return ((xp.abs(symbol - mirror) <= noise) | unpaired).all()
