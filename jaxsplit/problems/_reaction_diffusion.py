"""Stiff reaction-diffusion equations on periodic grids."""

from functools import partial

import jax
import jax.numpy as jnp

from ..operators.exact import Exact
from ..operators.field import Field
from ..operators.linear.fourier import Fourier
from ..operators.wrappers.pointwise import Pointwise
from ..solver.problem import Problem
from ._periodic import nodes, wavenumbers
from ._types import Args


def fisher_kpp(n: int = 1024) -> Problem:
    """The Fisher-KPP equation u_t = diffusion u_xx + rate u (1 - u) on [0, 1), to t = 2.

    u_xx is taken by second differences. Both flows are exact.
    """
    u0 = 0.5 + 0.45 * jnp.sin(2 * jnp.pi * nodes(n))
    laplacian = -((2 * n * jnp.sin(wavenumbers(n) / (2 * n))) ** 2)
    operators = Exact(logistic_flow, field=logistic), Fourier(partial(diffusion, laplacian))
    return Problem(operators, (0.0, 2.0), u0, {"diffusion": 0.01, "rate": 1.0})


def diffusion(laplacian: jax.Array, args: Args) -> jax.Array:
    return args["diffusion"] * laplacian


def logistic(t: jax.Array, u: jax.Array, args: Args) -> jax.Array:
    return args["rate"] * u * (1 - u)


def logistic_flow(t: jax.Array, h: jax.Array, u: jax.Array, args: Args) -> jax.Array:
    return u / (u + (1 - u) * jnp.exp(-args["rate"] * h))


def gray_scott(n: int = 256) -> Problem:
    """The Gray-Scott equations

        u_t = du Lap u - u v^2 + feed (1 - u),   v_t = dv Lap v + u v^2 - (feed + kill) v.

    The state is the stack (u, v) on the unit square with a spectral Laplacian, from two spots to
    t = 100.
    """
    x, y = nodes(n)[:, None], nodes(n)[None, :]
    spots = sum(
        jnp.exp(-150 * ((x - a) ** 2 + (y - b) ** 2)) for a, b in [(0.45, 0.45), (0.56, 0.6)]
    )
    laplacian = -(wavenumbers(n)[:, None] ** 2 + wavenumbers(n)[None, :] ** 2)
    y0 = jnp.stack([1 - 0.5 * spots, 0.25 * spots])
    args = {"du": 2e-5, "dv": 1e-5, "feed": 0.04, "kill": 0.06}
    operators = Fourier(partial(two_diffusions, laplacian), ndim=2), autocatalysis
    return Problem(operators, (0.0, 100.0), y0, args)


def two_diffusions(laplacian: jax.Array, args: Args) -> jax.Array:
    return jnp.stack([args["du"] * laplacian, args["dv"] * laplacian])


def autocatalysis(t: jax.Array, y: jax.Array, args: Args) -> jax.Array:
    u, v = y
    rate = u * v * v
    return jnp.stack([args["feed"] * (1 - u) - rate, rate - (args["feed"] + args["kill"]) * v])


def brusselator(n: int = 64) -> Problem:
    """The stiff Brusselator: advection and diffusion of (u, v, w) on [0, 1), with the reaction

        u' = a - (w + 1) u + u^2 v,   v' = w u - u^2 v,   w' = (b - w) / epsilon - w u,

    which is solved implicitly in each cell, to t = 1.
    """
    wave, k = 0.1 * jnp.sin(2 * jnp.pi * nodes(n)), wavenumbers(n)
    operators = (
        Fourier(partial(advection, k)),
        Fourier(partial(diffusion, -(k**2))),
        Pointwise(Field(trimolecular, "rodas4")),
    )
    args = {"a": 0.6, "b": 2.0, "epsilon": 1e-3, "speed": 0.1, "diffusion": 0.01}
    return Problem(operators, (0.0, 1.0), jnp.stack([0.6 + wave, 2 / 0.6 + wave, 2 + wave]), args)


def advection(k: jax.Array, args: Args) -> jax.Array:
    return -1j * (args["speed"] * k).astype(complex)


def trimolecular(t: jax.Array, y: jax.Array, args: Args) -> jax.Array:
    u, v, w = y
    conversion, relaxation = u * u * v, (args["b"] - w) / args["epsilon"]
    return jnp.stack([args["a"] - (w + 1) * u + conversion, w * u - conversion, relaxation - w * u])
