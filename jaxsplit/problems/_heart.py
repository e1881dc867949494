"""The benchmark of Niederer and others (2011): a wave of excitation in a slab of heart muscle."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import whole_number
from ..operators.field import Field
from ..operators.linear.matrix import Linear
from ..operators.wrappers.part import Part
from ..operators.wrappers.pointwise import Pointwise
from ..solver.problem import Problem
from ._heart_cell import AT_REST, CONDUCTANCES, heart_cell
from ._types import Args

_SIDES, _CORNER = (2.0, 0.7, 0.3), 0.15  # In cm.
_CAPACITY = 1400  # The membrane's capacitance in each volume of tissue, in microfarad / cm^3.


def niederer(n: int = 41) -> Problem:
    """Niederer's slab of 2 x 0.7 x 0.3 cm, with n nodes along its fibres, over 40 ms.

    The monodomain equation has no flux at the walls, and ten Tusscher and Panfilov's epicardial
    cell at each node. The state is a dict of its 19 unknowns, with the potential in mV as "V". One
    corner is stimulated for the first 2 ms, so solve with `jumps=[2.0]`. The grid and the stimulus
    are those of pythOS.
    """
    cells = whole_number("n", n, least=8) - 1
    axes = [np.linspace(0, side, round(cells * side / _SIDES[0]) + 1) for side in _SIDES]
    x, y, z = np.meshgrid(*axes, indexing="ij")
    corner = (x < _CORNER - 1e-9) & (np.maximum(y, z) < _CORNER + 1e-9)
    diffusion = [
        Part("V", Linear(partial(conduction, direction, _second_difference(axes[k])), axis=k))
        for k, direction in enumerate(["along", "across", "across"])
    ]
    membrane = Pointwise(Field(heart_cell, "rush-larsen"), ndim=3, cell_args="stimulus")
    args = {
        "along": 10 * 0.17 * 0.62 / 0.79 / _CAPACITY,
        "across": 10 * 0.019 * 0.24 / 0.259 / _CAPACITY,
        "stimulus": jnp.where(corner, -50000 / _CAPACITY, 0).astype(float),
        "duration": 2.0,
        **CONDUCTANCES,
    }
    y0 = {name: jnp.full(x.shape, value, float) for name, value in AT_REST.items()}
    return Problem((*diffusion, membrane), (0.0, 40.0), y0, args)


def conduction(direction: str, second_difference: jax.Array, args: Args) -> jax.Array:
    return args[direction] * second_difference


def _second_difference(nodes: np.ndarray) -> jax.Array:
    """The matrix of u_xx, with a mirror image beyond each end."""
    matrix = np.eye(len(nodes), k=-1) - 2 * np.eye(len(nodes)) + np.eye(len(nodes), k=1)
    matrix[0, 1] = matrix[-1, -2] = 2
    return jnp.asarray(matrix / (nodes[1] - nodes[0]) ** 2)
