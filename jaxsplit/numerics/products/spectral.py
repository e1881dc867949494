"""Products with a Fourier symbol, which has a factor for each mode.

The transformed `axes` are negative and in order, and there may be none.
`xp` is `numpy` or `jax.numpy`.
"""

from types import ModuleType

import jax
import jax.numpy as jnp

from ..._jax.types import Axes, Numeric, Shape


def to_modes(x: jax.Array, axes: Axes, real: bool) -> jax.Array:
    """The FFT of `x`. A `real` one keeps half of the modes."""
    return (jnp.fft.rfftn if real else jnp.fft.fftn)(x, axes=axes) if axes else x


def from_modes(modes: jax.Array, axes: Axes, real_shape: Shape | None) -> jax.Array:
    """The inverse of `to_modes`. That of a real FFT needs the shape of its result."""
    if not axes:
        return modes
    if real_shape is None:
        return jnp.fft.ifftn(modes, axes=axes)
    return jnp.fft.irfftn(modes, [real_shape[axis] for axis in axes], axes)


def with_axes(symbol: Numeric, axes: Axes) -> Numeric:
    """`symbol`, with as many leading axes of length 1 as it needs to have all the `axes`."""
    return symbol.reshape((1,) * (-min(axes, default=0) - symbol.ndim) + symbol.shape)


def half(symbol: jax.Array, axes: Axes) -> jax.Array:
    """The part of `symbol` for the modes that real transforms keep. With no FFT, they are real."""
    if not axes:
        return symbol.real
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
