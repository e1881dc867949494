"""Reaction and diffusion on a disc, by linear finite elements."""

from functools import partial
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from .._checks import whole_number
from ..operators.exact import Exact
from ..operators.linear.matrix import Linear
from ..solver.problem import Problem
from ._reaction_diffusion import logistic, logistic_flow
from ._types import Args

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO
    from scipy.sparse import csr_array


def disc(n: int = 16, subsolver: str | None = None) -> Problem:
    """Fisher's equation on the unit disc, with no flux, to t = 2:

        M u' = -diffusion K u + M rate u (1 - u).

    M and K are the mass and stiffness matrices of linear elements on the Delaunay triangles. The
    state is u at the centre and then on n rings: ring j has the radius j / n, and 4j nodes that
    go anticlockwise from the x axis. It starts as a bump at (0.4, 0). `subsolver` is that of the
    `Linear`.
    """
    from jax.experimental.sparse import BCOO
    from scipy.spatial import Delaunay

    rings = range(1, whole_number("n", n) + 1)
    z = np.concatenate([[0], *(j / n * 1j ** (np.arange(4 * j) / j) for j in rings)])
    mass, stiffness = _assembled(z, Delaunay(np.stack([z.real, z.imag], axis=1)).simplices)
    u0 = jnp.asarray(np.exp(-20 * abs(z - 0.4) ** 2))
    matrix, mass = partial(spreading, BCOO.from_scipy_sparse(stiffness)), mass.astype(u0.dtype)
    operators = Exact(logistic_flow, field=logistic), Linear(matrix, mass=mass, subsolver=subsolver)
    return Problem(operators, (0.0, 2.0), u0, {"diffusion": 0.05, "rate": 2.0})


def _assembled(z: np.ndarray, triangles: np.ndarray) -> tuple["csr_array", "csr_array"]:
    """The mass and stiffness matrices, for the nodes x + iy in `z`."""
    from scipy.sparse import csr_array

    edges = z[np.roll(triangles, 1, axis=1)] - z[np.roll(triangles, -1, axis=1)]  # Opposite ones.
    areas = abs((edges[:, 0] * edges[:, 1].conj()).imag)[:, None, None] / 2
    masses = areas * (1 + np.eye(3)) / 12
    stiffnesses = (edges[:, :, None] * edges[:, None].conj()).real / (4 * areas)
    places = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    return csr_array((masses.ravel(), places)), csr_array((stiffnesses.ravel(), places))


def spreading(stiffness: "BCOO", args: Args) -> "BCOO":
    return -args["diffusion"] * stiffness
