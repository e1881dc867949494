"""The generalised Rush-Larsen method of order 2.

Each unknown is advanced exactly along its own linearisation, y_i' = f_i + J_ii (y_i - m_i), with
the others held at a point m. A gate is linear in itself, so it has no error while the rest stands
still. As in Sundnes, Artebrant, Skavhaug and Tveito (2009), half a step gives the m for the whole.

That half step is taken twice, the second time about its own result. Otherwise the gates at m lag
behind the potential, which makes the error of an action potential four times as large.
"""

import jax
import jax.numpy as jnp

from .elimination import Unknowns
from .system import System

ORDER, EVALUATIONS = 2, 3
_NEAR_ZERO = 0.1  # Below this the approximant is exact to rounding, and above it exp(z) - 1 is.


def rush_larsen_step(system: System, t: jax.Array, h: jax.Array, y: Unknowns) -> Unknowns:
    """One step from `t` by `h`, whose dtype is that of `y`."""

    def about(time: jax.Array, point: Unknowns, length: jax.Array) -> Unknowns:
        """`y` advanced by `length` along the linearisation at this `time` and `point`."""
        return [
            x + _change(length, f if rate is None or m is x else f + rate * (x - m), rate)
            for x, m, f, rate in zip(y, point, *system.with_diagonal(time, point), strict=True)
        ]

    middle = about(t + h / 2, about(t, y, h / 2), h / 2)
    return about(t + h / 2, middle, h)


def _change(h: jax.Array, slope: jax.Array, rate: jax.Array | None) -> jax.Array:
    """h slope (exp(z) - 1) / z with z = h rate: the change of an unknown that is linear in itself.

    Near 0 the (4, 4) Pade approximant stands for exp. The division comes last, because XLA stores a
    quotient, but would compute anything cheaper again for each of its readers.
    """
    if rate is None:
        return h * slope
    z = h * rate
    is_small, square = abs(z) < _NEAR_ZERO, z * z
    odd, even = 1 + square * (1 / 42), 1 + square * (3 / 28 + square * (1 / 1680))
    above = jnp.where(is_small, odd, jnp.exp(z) - 1)
    return h * slope * above / jnp.where(is_small, even - 0.5 * z * odd, z)
