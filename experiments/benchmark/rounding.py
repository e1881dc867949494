"""Single precision: what many short linear flows lose to rounding, and what avoiding that costs."""

import pathlib
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxsplit as js

from .measure import Row, compiled, gap, race, solver

STEPS, POINTS = 50_000, 256
X, K = 2 * np.pi * np.arange(POINTS) / POINTS, np.fft.fftfreq(POINTS, 1 / POINTS)
Flow = Callable[[jax.Array, jax.Array], jax.Array]  # From the exponential and a state to the next.


def on_the_grid(factor: jax.Array, u: jax.Array) -> jax.Array:
    return factor * u


def on_the_modes(factor: jax.Array, u: jax.Array) -> jax.Array:
    return jnp.fft.ifft(factor * jnp.fft.fft(u))


def against_a_plain_loop(
    title: str, term: js.Operator, rate: np.ndarray, flow: Flow
) -> Iterator[Row]:
    """The loop multiplies by the rounded exponential. The exact result is in double precision."""
    u0, factor = np.exp(np.cos(X)).astype(np.complex64), np.exp(rate / STEPS).astype(np.complex64)
    exact = flow(jnp.exp(rate + 0j), jnp.asarray(u0, complex))

    def plain(u: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, STEPS, lambda _, u: flow(jnp.asarray(factor), u), u)

    ours = solver(js.Problem([term], (0, 1), u0))(STEPS)
    timings = race({"ours": ours, "plain": compiled(plain, u0)})
    for name, timing in timings.items():
        yield Row(f"Error of {title}, {name}", gap(timing.result, exact))
    yield Row(f"Time of {title} over plain", timings["ours"].seconds / timings["plain"].seconds)


def run(output: pathlib.Path) -> Iterator[Row]:
    decay, dispersion = -1 - np.cos(X) / 2, -0.5j * K**2
    yield from against_a_plain_loop("Diagonal", js.Diagonal(decay), decay, on_the_grid)
    yield from against_a_plain_loop("Fourier", js.Fourier(dispersion), dispersion, on_the_modes)
