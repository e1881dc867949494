"""Linear equations of quantum mechanics."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import whole_number
from ..operators.linear.diagonal import Diagonal
from ..operators.linear.fourier import Fourier
from ..operators.linear.matrix import Linear
from ..solver.problem import Problem
from ._periodic import nodes, wavenumbers
from ._types import Args


def laser(n: int = 256) -> Problem:
    """A trapped particle in a laser pulse: i u_t = -u_xx / 2 + (x^2 / 2 + x E(t)) u.

    E(t) = amplitude sin^2(pi t / 20) cos(frequency t). The particle starts in the ground state on
    [-12, 12), and the pulse ends at t = 20.
    """
    x = (nodes(n, 24.0) - 12).astype(complex)
    operators = (
        Fourier(-0.5j * wavenumbers(n, 24.0).astype(complex) ** 2),
        Diagonal(partial(trap, x)),
    )
    u0 = jnp.exp(-x * x / 2) / np.pi**0.25
    return Problem(operators, (0.0, 20.0), u0, {"amplitude": 0.5, "frequency": 0.8})


def trap(x: jax.Array, t: jax.Array, args: Args) -> jax.Array:
    """-i times the potential x^2 / 2 + x E(t)."""
    field = args["amplitude"] * jnp.sin(jnp.pi * t / 20) ** 2 * jnp.cos(args["frequency"] * t)
    return -1j * x * (x / 2 + field.astype(x.dtype))


def dirac(n: int = 256) -> Problem:
    """Klein tunnelling in Dirac's equation: i psi_t = -i sx psi_x + mass sz psi + V(x) psi.

    sx and sz are Pauli's matrices, and V = height exp(-(x / 4)^4) is a barrier on [-20, 20). The
    state stacks the two components of psi. It starts as a packet at x = -10 that moves to the
    right, and the problem ends at t = 15.
    """
    x = nodes(n, 40.0) - 20
    free = Fourier(partial(free_particle, wavenumbers(n, 40.0)), coupled=True)
    operators = free, Diagonal(partial(barrier, jnp.exp(-((x / 4) ** 4))))
    packet = jnp.exp(jax.lax.complex(-((x + 10) ** 2) / 4, 2 * x)) / (2 * np.pi) ** 0.25
    psi0 = jnp.stack([0.8 * packet, 0.6 * packet])
    return Problem(operators, (0.0, 15.0), psi0, {"mass": 0.5, "height": 4.0})


def free_particle(k: jax.Array, args: Args) -> jax.Array:
    """-i times the matrix k sx + mass sz of each mode."""
    mass = jnp.full_like(k, args["mass"])
    return jax.lax.complex(jnp.zeros((2, 2, len(k)), k.dtype), -jnp.array([[mass, k], [k, -mass]]))


def barrier(profile: jax.Array, args: Args) -> jax.Array:
    return jax.lax.complex(jnp.zeros_like(profile), -args["height"] * profile)


def heisenberg(n: int = 10) -> Problem:
    """An open chain of n spins 1/2, from the Néel state to t = 2, with the Hamiltonian

        H = coupling * the sum over neighbours of Sx Sx + Sy Sy + anisotropy Sz Sz.

    The state has shape (2,) * n, and index 0 is up. Each bond is an operator: first those that
    start at an even site, and then the others.
    """
    n = whole_number("n", n, least=2)
    sites = [*range(0, n - 1, 2), *range(1, n - 1, 2)]
    neel = jnp.zeros((2,) * n, complex).at[tuple(k % 2 for k in range(n))].set(1)
    operators = tuple(Linear(bond, axis=(k, k + 1)) for k in sites)
    return Problem(operators, (0.0, 2.0), neel, {"coupling": 1.0, "anisotropy": 1.0})


def bond(args: Args) -> jax.Array:
    """-i times the Hamiltonian of two neighbouring spins, as a 4 x 4 matrix."""
    flips = jnp.array([[0, 0, 0, 0], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]], complex) / 2
    aligned = jnp.array(np.diag([1, -1, -1, 1]), complex) / 4
    return -1j * args["coupling"] * (flips + args["anisotropy"] * aligned)
