"""Ready-made example problems. Each returns a `Problem` whose parameters are the dict `args`."""

from ._adr import adr, adr_exact
from ._air import pollu
from ._bounded import dirichlet, monodomain
from ._disc import disc
from ._heart import niederer
from ._odes import complex_ode, kepler
from ._plasma import landau
from ._quantum import dirac, heisenberg, laser
from ._reaction_diffusion import brusselator, fisher_kpp, gray_scott
from ._spectral import cahn_hilliard, kdv, kuramoto_sivashinsky, vorticity
from ._thermal import langevin
from ._waves import ginzburg_landau, soliton

__all__ = [
    "adr",
    "adr_exact",
    "brusselator",
    "cahn_hilliard",
    "complex_ode",
    "dirac",
    "dirichlet",
    "disc",
    "fisher_kpp",
    "ginzburg_landau",
    "gray_scott",
    "heisenberg",
    "kdv",
    "kepler",
    "kuramoto_sivashinsky",
    "landau",
    "langevin",
    "laser",
    "monodomain",
    "niederer",
    "pollu",
    "soliton",
    "vorticity",
]
