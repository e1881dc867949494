"""Multiplying Fourier modes, over the last `ndim` axes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..tracing.trees import is_complex, scale


def multiply_modes(factors: jax.Array, x: jax.Array, ndim: int, real: bool) -> jax.Array:
    """If the factors keep a field `real`, a real `x` gets real transforms: pass half of them."""
    axes, factors = tuple(range(-ndim, 0)), jax.lax.broadcast_to_rank(factors, x.ndim)
    if is_complex(x) or not real:
        return jnp.fft.ifftn(scale(factors, jnp.fft.fftn(x, axes=axes)), axes=axes)
    modes = scale(factors, jnp.fft.rfftn(x, axes=axes))
    return jnp.fft.irfftn(modes, x.shape[-ndim:], axes)


def symmetrised(symbol: jax.Array, ndim: int) -> jax.Array:
    """On an even grid the highest mode has no partner, and an odd derivative of it is zero."""
    return (symbol + _mirrored(symbol, ndim, jnp)) / 2


def is_hermitian(symbol: Any, ndim: int, xp: Any) -> Any:
    """Whether symbol(-k) = conj(symbol(k)) to rounding, for all modes that have a partner."""
    mirrored, paired = _mirrored(symbol, ndim, xp), np.ones(symbol.shape, bool)
    for axis in range(-ndim, 0):
        if symbol.shape[axis] % 2 == 0:
            np.moveaxis(paired, axis, 0)[symbol.shape[axis] // 2] = False
    eps, size = float(jnp.finfo(symbol.dtype).eps), xp.abs(symbol)
    # A stiff symbol is huge at high modes, which must not hide a real term at the low ones.
    noise = 100 * eps * size + xp.minimum(4 * eps * size.max(), 0.01 * eps**0.5)
    return ((xp.abs(symbol - mirrored) <= noise) | ~paired).all()


def _mirrored(symbol: Any, ndim: int, xp: Any) -> Any:
    """conj(symbol(-k))."""
    axes = tuple(range(-ndim, 0))
    return xp.roll(xp.flip(symbol, axes), (1,) * ndim, axes).conj()
