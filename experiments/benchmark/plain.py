"""Splitting loops written by hand in plain JAX, in each shape that is worth trying."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsplit as js


def kutta(f: Any, h: Any, y: Any) -> Any:
    k1 = f(y)
    k2 = f(y + h / 2 * k1)
    return y + h / 6 * (k1 + 4 * k2 + f(y + h * (2 * k2 - k1)))


def rk4_with_barriers(f: Any, h: Any, y: Any) -> Any:
    point = total = y
    for node, weight in (0.5, 1 / 6), (0.5, 1 / 3), (1.0, 1 / 3), (0.0, 1 / 6):
        k = jax.lax.optimization_barrier(f(point))
        point, total = y + node * h * k, total + weight * h * k
    return total


def rk4_in_a_scan(f: Any, h: Any, y: Any) -> Any:
    def stage(carry: Any, sizes: Any) -> Any:
        k = f(carry[0])
        return (y + sizes[0] * k, carry[1] + sizes[1] * k), None

    sizes = h * np.array([[0.5, 1 / 6], [0.5, 1 / 3], [1, 1 / 3], [0, 1 / 6]])
    return jax.lax.scan(stage, (y, y), sizes)[0][1]


def loop(
    problem: js.Problem, name: str, steps: int, stage: Any, switch: bool
) -> Callable[..., Any]:
    """A function of (y0, args), with the flows in a scan and switch or else written out."""
    method = js.get_method(name, len(problem.operators))
    sizes = method.coefficients * problem.t_span[1] / steps

    def run(y0: Any, args: Any) -> Any:
        flows = [
            lambda h, y, f=f: stage(lambda y: f(0.0, y, args), h, y) for f in problem.operators
        ]

        def one(y: Any, row: Any) -> Any:
            return jax.lax.switch(row[0], flows, row[1], y), None

        def step(_: Any, y: Any) -> Any:
            y = y.astype(jnp.result_type(y, sizes))
            if switch:
                y = jax.lax.scan(one, y, (np.array(method.sequence), sizes))[0]
            else:
                for k, size in zip(method.sequence, sizes, strict=True):
                    y = flows[k](size, y)
            return y if jnp.iscomplexobj(y0) else y.real

        return jax.lax.fori_loop(0, steps, step, y0)

    return jax.jit(run)


def split_step(symbol: Any, h: float, steps: int) -> Callable[[Any], Any]:
    """Strang's method for the Schrödinger equation, with neighbouring half steps joined."""

    def run(u: Any) -> Any:
        half, whole = jnp.exp(h / 2 * symbol), jnp.exp(h * symbol)

        def step(k: Any, u: Any) -> Any:
            u = jnp.fft.ifft(jnp.where(k == 0, half, whole) * jnp.fft.fft(u))
            return u * jnp.exp(1j * h * (u.real**2 + u.imag**2))

        return jnp.fft.ifft(half * jnp.fft.fft(jax.lax.fori_loop(0, steps, step, u)))

    return jax.jit(run)


def rk4(f: Any, h: Any, y: Any) -> Any:
    k1 = f(y)
    k2 = f(y + h / 2 * k1)
    k3 = f(y + h / 2 * k2)
    return y + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(y + h * k3))


def linear_rk4_with_barriers(f: Any, h: Any, y: Any) -> Any:
    z = y
    for k in 4, 3, 2, 1:
        z = jax.lax.optimization_barrier(y + h / k * f(z))
    return z


def scan_for_a_gpu(
    makers: Sequence[Callable[[Any, Any], Any]], name: str, h: float, steps: int, unroll: int
) -> Callable[[Any, Any], Any]:
    """A function of (y0, args), with no checks. `make(size, args)` gives a flow ahead of it."""
    method = js.get_method(name, len(makers))
    sizes = method.coefficients * h

    def run(y0: Any, args: Any) -> Any:
        flows = [makers[k](size, args) for k, size in zip(method.sequence, sizes, strict=True)]

        def step(y: Any, _: None) -> Any:
            y = y.astype(jnp.result_type(y, sizes))
            for flow in flows:
                y = flow(y)
            return y if jnp.iscomplexobj(y0) else y.real, None

        return jax.lax.scan(
            jax.checkpoint(step, prevent_cse=False), y0, length=steps, unroll=unroll
        )[0]

    return run
