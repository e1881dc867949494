"""Air pollution: the POLLU mechanism of Verwer (1994), carried by a wind."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ..operators.field import Field
from ..operators.linear.fourier import Fourier
from ..operators.wrappers.pointwise import Pointwise
from ..solver.problem import Problem
from ._periodic import nodes, wavenumbers
from ._types import Args

# fmt: off
SPECIES = (
    "NO2", "NO", "O3P", "O3", "HO2", "OH", "HCHO", "CO", "ALD", "MEO2",
    "C2O3", "CO2", "PAN", "CH3O", "HNO3", "O1D", "SO2", "SO4", "NO3", "N2O5",
)
# fmt: on
# What each reaction takes, what it gives, and its rate constant, in ppm and minutes.
REACTIONS = (
    ("NO2", "NO O3P", 0.35),
    ("NO O3", "NO2", 26.6),
    ("HO2 NO", "NO2 OH", 12300),
    ("HCHO", "HO2 HO2 CO", 0.00086),
    ("HCHO", "CO", 0.00082),
    ("HCHO OH", "HO2 CO", 15000),
    ("ALD", "HO2 CO MEO2", 0.00013),
    ("ALD OH", "C2O3", 24000),
    ("C2O3 NO", "NO2 MEO2 CO2", 16500),
    ("C2O3 NO2", "PAN", 9000),
    ("PAN", "NO2 C2O3", 0.022),
    ("MEO2 NO", "NO2 CH3O", 12000),
    ("CH3O", "HO2 HCHO", 1.88),
    ("NO2 OH", "HNO3", 16300),
    ("O3P", "O3", 4.8e6),
    ("O3", "O1D", 0.00035),
    ("O3", "O3P", 0.0175),
    ("O1D", "OH OH", 1e8),
    ("O1D", "O3P", 4.44e11),
    ("SO2 OH", "HO2 SO4", 1240),
    ("NO3", "NO", 2.1),
    ("NO3", "NO2 O3P", 5.78),
    ("NO2 O3", "NO3", 0.0474),
    ("NO3 NO2", "N2O5", 1780),
    ("N2O5", "NO2 NO3", 3.12),
)
START = {"NO": 0.2, "O3": 0.04, "HCHO": 0.1, "CO": 0.3, "ALD": 0.01, "SO2": 0.007}


def pollu(n: int = 512) -> Problem:
    """The POLLU mechanism, of 20 species and 25 reactions, in n cells round a ring, to t = 60:

        y_t = chemistry(y) - speed y_x + diffusion y_xx.

    The state has a row for each species, in the order of the test set for initial value problems.
    Each starts as a wave about that set's value. y_x is taken upwind, so that none turns negative.
    The chemistry comes first, so that a Strang step ends with the fast species settled.
    """
    phases = jnp.arange(len(SPECIES), dtype=float)[:, None]
    waves = 1 + 0.5 * jnp.sin(2 * jnp.pi * nodes(n)[None] + phases)
    y0 = np.array([[START.get(name, 0.0)] for name in SPECIES], waves.dtype) * waves
    behind = jnp.exp(-1j * (wavenumbers(n) / n).astype(complex))
    operators = (
        Pointwise(Field(chemistry, "rodas4", rtol=1e-4, atol=1e-10)),
        Fourier(partial(transport, n * (1 - behind), n**2 * (2 * behind.real - 2))),
    )
    args = {"rates": jnp.array([x[2] for x in REACTIONS]), "speed": 0.01, "diffusion": 1e-4}
    return Problem(operators, (0.0, 60.0), y0, args)


def transport(first: jax.Array, second: jax.Array, args: Args) -> jax.Array:
    """The symbol of the transport, from those of the `first` and `second` differences."""
    speed = jnp.asarray(args["speed"])
    downwind = (speed * first.imag).astype(first.dtype)
    return (args["diffusion"] * second - abs(speed) * first.real).astype(
        first.dtype
    ) - 1j * downwind


def chemistry(t: jax.Array, y: jax.Array, args: Args) -> jax.Array:
    """The law of mass action in one cell."""
    amounts = dict(zip(SPECIES, y, strict=True))
    changes: dict[str, jax.Array | int] = dict.fromkeys(SPECIES, 0)
    for (taken, given, _), constant in zip(REACTIONS, args["rates"].astype(y.dtype), strict=True):
        rate = math.prod((amounts[name] for name in taken.split()), start=constant)
        for name in taken.split():
            changes[name] -= rate
        for name in given.split():
            changes[name] += rate
    return jnp.stack(list(changes.values()))
