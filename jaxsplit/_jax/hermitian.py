"""The symmetry of a real field's Fourier modes: mode -k is the conjugate of mode k.

The transformed `axes` are negative. A real FFT keeps half of the modes along the last of them,
whose `length` on the grid these functions need.
"""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from .types import Axes, Numeric


def mirrored(modes: Numeric, axes: Axes, xp: ModuleType) -> Numeric:
    """The mirror image conj(modes(-k)), which equals the modes of a real field."""
    return xp.roll(xp.flip(modes, axes), (1,) * len(axes), axes).conj() if axes else modes.conj()


def of_a_real_field(half: jax.Array, axes: Axes, length: int) -> jax.Array:
    """What `rfftn` gives for `irfftn` of `half`.

    Along the halved axis, mode 0 and any highest mode are their own partners. There the inverse
    transform drops whatever lacks the symmetry.
    """
    *others, last = axes
    own_partners = [0, length // 2] if length % 2 == 0 else [0]
    if not others:
        kept = ~np.isin(np.arange(half.shape[last]), own_partners)
        kept = kept.reshape((1,) * (half.ndim + last) + (-1,) + (1,) * (-1 - last))
        return jax.lax.complex(half.real, jnp.where(kept, half.imag, 0))
    for place in own_partners:
        plane = jax.lax.slice_in_dim(half, place, place + 1, axis=last)
        plane = (plane + mirrored(plane, tuple(others), jnp)) / 2
        half = jax.lax.dynamic_update_slice_in_dim(half, plane, place, last)
    return half


def all_modes(half: jax.Array, axes: Axes, length: int) -> jax.Array:
    """The FFT of a real field, from its real FFT."""
    *others, last = axes
    partners = jax.lax.slice_in_dim(half, 1, (length + 1) // 2, axis=last)
    return jnp.concatenate([half, jnp.flip(mirrored(partners, tuple(others), jnp), last)], last)


def of_the_real_part(modes: jax.Array, axes: Axes) -> jax.Array:
    """The real FFT of the real part of a field, from the field's FFT."""
    both = (modes + mirrored(modes, axes, jnp)) / 2
    return jax.lax.slice_in_dim(both, 0, modes.shape[axes[-1]] // 2 + 1, axis=axes[-1])
