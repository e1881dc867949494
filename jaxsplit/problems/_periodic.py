"""Periodic grids."""

import jax
import jax.numpy as jnp

from .._checks import whole_number


def nodes(n: int, length: float = 1.0) -> jax.Array:
    return jnp.linspace(0, length, whole_number("n", n, least=2), endpoint=False)


def wavenumbers(n: int, length: float = 1.0) -> jax.Array:
    return 2 * jnp.pi * jnp.fft.fftfreq(n, length / n)
