"""Cosine and sine transforms, whose modes fit a grid between two walls. Each takes one real FFT.

They are real maps, so they act on the real and imaginary parts of a complex array apart. Their
scale is arbitrary, since only products with a symbol come between a transform and its inverse.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.trees import by_parts, complex_dtype, is_complex, weighted_sum
from .axes import along_whole

Walls = tuple[tuple[int, str], ...]  # Pairs of an axis, counted from the end, and its transform.
_Map = Callable[[jax.Array], jax.Array]  # Along the last axis of a real array.


def _dct(x: jax.Array) -> jax.Array:
    """Makhoul's algorithm: an FFT of the even entries, followed by the odd ones in reverse."""
    n = x.shape[-1]
    z = _turned(jnp.fft.rfft(jnp.concatenate([x[..., ::2], jnp.flip(x[..., 1::2], -1)], -1)), -n)
    return jnp.concatenate([z.real, -jnp.flip(z.imag[..., 1 : (n + 1) // 2], -1)], -1)


def _inverse_dct(modes: jax.Array) -> jax.Array:
    n, zeros = modes.shape[-1], jnp.zeros_like(modes[..., :1])
    imaginary = jnp.concatenate([zeros, -jnp.flip(modes[..., (n + 1) // 2 :], -1)], -1)
    x = jnp.fft.irfft(_turned(jax.lax.complex(modes[..., : n // 2 + 1], imaginary), n), n)
    half = (n + 1) // 2
    pairs = jnp.stack([x[..., :half], jnp.flip(x[..., -half:], -1)], -1)
    return pairs.reshape(*x.shape[:-1], 2 * half)[..., :n]


def _turned(z: jax.Array, n: int) -> jax.Array:
    """Mode k times exp(i pi k / 2n), which shifts the grid by half a cell."""
    phases = np.exp(0.5j * np.pi / n * np.arange(z.shape[-1]))
    return weighted_sum([phases.astype(complex_dtype(z.dtype))], [z])


def _dst(x: jax.Array) -> jax.Array:
    return jnp.flip(_dct(_alternated(x)), -1)


def _inverse_dst(modes: jax.Array) -> jax.Array:
    return _alternated(_inverse_dct(jnp.flip(modes, -1)))


def _alternated(x: jax.Array) -> jax.Array:
    return weighted_sum([(-1.0) ** np.arange(x.shape[-1])], [x])


def _dct1(x: jax.Array) -> jax.Array:
    """The FFT of the even extension, scaled so that it is its own inverse."""
    whole = jnp.concatenate([x, jnp.flip(x[..., 1:-1], -1)], -1)
    return jnp.fft.rfft(whole).real * whole.shape[-1] ** -0.5


def _dst1(x: jax.Array) -> jax.Array:
    """The FFT of the odd extension, scaled so that it is its own inverse."""
    zeros = jnp.zeros_like(x[..., :1])
    whole = jnp.concatenate([zeros, x, zeros, -jnp.flip(x, -1)], -1)
    return jnp.fft.rfft(whole).imag[..., 1:-1] * whole.shape[-1] ** -0.5


class _Transform(NamedTuple):
    forward: _Map
    inverse: _Map


WALL_TRANSFORMS = {
    "dct": _Transform(_dct, _inverse_dct),
    "dst": _Transform(_dst, _inverse_dst),
    "dct1": _Transform(_dct1, _dct1),
    "dst1": _Transform(_dst1, _dst1),
}


def to_wall_modes(walls: Walls, x: jax.Array) -> jax.Array:
    """`x`, with each axis of the `walls` transformed."""
    return _in_turn([(axis, WALL_TRANSFORMS[name].forward) for axis, name in walls[::-1]], x)


def from_wall_modes(walls: Walls, modes: jax.Array) -> jax.Array:
    """The inverse of `to_wall_modes`."""
    return _in_turn([(axis, WALL_TRANSFORMS[name].inverse) for axis, name in walls], modes)


def _in_turn(maps: list[tuple[int, _Map]], x: jax.Array) -> jax.Array:
    if maps and is_complex(x):
        return by_parts(functools.partial(_in_turn, maps), x)
    for axis, transform in maps:
        x = along_whole((axis,), transform, x)
    return x
