"""Ready problems. Each returns a `Problem` whose parameters are the dict `args`."""

from ._adr import adr, adr_exact
from ._odes import complex_ode, kepler
from ._reaction_diffusion import brusselator, fisher_kpp, gray_scott
from ._waves import ginzburg_landau, soliton

__all__ = [
    "adr",
    "adr_exact",
    "brusselator",
    "complex_ode",
    "fisher_kpp",
    "ginzburg_landau",
    "gray_scott",
    "kepler",
    "soliton",
]
