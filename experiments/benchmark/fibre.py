"""A supercontinuum in an optical fibre: the generalised nonlinear Schrödinger equation.

    A_z = D A + i gamma (1 + (i / omega_0) d/dT) [A (R * |A|^2)]

D is dispersion up to order 10, and R is the Kerr and the Raman response. The parameters follow the
photonic crystal fibre of Dudley, Genty and Coen (2006), pumped at 835 nm with 10 kW for 50 fs.
Time is in ps and length in m. A is scaled by its initial peak, and runs through 2 cm of fibre, in
which the pulse breaks up into solitons.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

import jaxsplit as js

from .measure import Solver

POINTS, WINDOW, LENGTH = 4096, 6.25, 0.02
_BETAS = [-11.830e-3, 8.1038e-5, -9.5205e-8, 2.0737e-10, -5.3943e-13, 1.3486e-15]
_BETAS += [-2.5495e-18, 3.0524e-21, -1.7140e-24]
_GAMMA, _CARRIER, _RAMAN_SHARE = 0.11 * 1e4, 2 * np.pi * 299792.458 / 835, 0.18

_T = (np.arange(POINTS) - POINTS // 2) * WINDOW / POINTS
_OMEGA = -2 * np.pi * np.fft.fftfreq(POINTS, WINDOW / POINTS)  # Optics has exp(-i omega T).
_DISPERSION = 1j * sum(b * _OMEGA**k / math.factorial(k) for k, b in enumerate(_BETAS, 2))
_STEEPENING = 1j * _GAMMA * (1 + _OMEGA / _CARRIER)
_PULSE = 1 / np.cosh(_T / 0.0284) + 0j


def _response() -> np.ndarray:
    """The real FFT of R, whose delayed part is a damped oscillation."""
    delay = np.arange(POINTS) * WINDOW / POINTS
    raman = np.exp(-delay / 0.032) * np.sin(delay / 0.0122)
    return 1 - _RAMAN_SHARE + _RAMAN_SHARE * np.fft.rfft(raman) / raman.sum()


_RESPONSE = _response()


def _modes_of_nonlinearity(a: jax.Array) -> jax.Array:
    index = jnp.fft.irfft(_RESPONSE * jnp.fft.rfft(a.real**2 + a.imag**2))
    return jnp.fft.fft(a * index) * _STEEPENING


def problem() -> js.Problem:
    def nonlinearity(z: jax.Array, a: jax.Array, args: None) -> jax.Array:
        return jnp.fft.ifft(_modes_of_nonlinearity(a))

    return js.Problem([js.Fourier(_DISPERSION), nonlinearity], (0.0, LENGTH), jnp.asarray(_PULSE))


def rk4ip() -> Solver:
    """RK4 in the interaction picture, by hand and on the modes. Its set-up is not timed."""

    @jax.jit
    def run(a: jax.Array, half: jax.Array, steps: jax.Array) -> jax.Array:
        def slope(modes: jax.Array) -> jax.Array:
            return LENGTH / steps * _modes_of_nonlinearity(jnp.fft.ifft(modes))

        def step(_: jax.Array, modes: jax.Array) -> jax.Array:
            middle, k1 = half * modes, half * slope(modes)
            k2 = slope(middle + k1 / 2)
            k3 = slope(middle + k2 / 2)
            k4 = slope(half * (middle + k3))
            return half * (middle + k1 / 6 + (k2 + k3) / 3) + k4 / 6

        return jnp.fft.ifft(jax.lax.fori_loop(0, steps, step, jnp.fft.fft(a)))

    return lambda steps: functools.partial(
        run, *jax.device_put((_PULSE, np.exp(LENGTH / steps / 2 * _DISPERSION), steps))
    )
