"""From a `subsolver` argument to a `Subsolver`. A new family of sub-solvers gets a line here."""

import sys

from ..._checks import known_name
from ...numerics.runge_kutta.tableau import TABLEAU_NAMES, Tableau, named_tableau
from ...numerics.stiff.rosenbrock import RODAS3, RODAS4
from .explicit import Explicit
from .protocol import Subsolver
from .rosenbrock import LinearlyImplicit
from .rush_larsen import RushLarsen

_ROSENBROCK = {"rodas3": RODAS3, "rodas4": RODAS4}
_NAMES = *TABLEAU_NAMES, *_ROSENBROCK, "rush-larsen"
_OTHER_SOLVERS = (
    "For a stiff term use 'rodas4'. For a method that has no name here, pass one of Diffrax's "
    "solvers, such as js.Field(f, diffrax.Tsit5(), rtol=1e-8). Crank-Nicolson and the Radau "
    "methods are for matrices: js.Linear(matrix, subsolver='radau-5')."
)


def as_subsolver(given: object, adaptive: bool = False) -> Subsolver:
    """The checked sub-solver for a name, a `Tableau` or a Diffrax solver."""
    if isinstance(given, str):
        return _named(given, adaptive)
    if isinstance(given, Tableau):
        return Explicit(given)
    diffrax = sys.modules.get("diffrax")
    if diffrax is not None and isinstance(given, diffrax.AbstractSolver):
        from .diffrax import FromDiffrax  # Diffrax is an extra, so it must load late.

        return FromDiffrax(given, adaptive)
    raise TypeError(
        "subsolver must be a name such as 'rk4', a js.Tableau(a, b) or an instance of a Diffrax "
        f"solver, got {given!r}."
    )


def _named(given: str, adaptive: bool) -> Subsolver:
    try:
        name = given if given in _NAMES else known_name("subsolver", given, _NAMES)
    except ValueError as error:
        raise ValueError(f"{error} {_OTHER_SOLVERS}") from None
    if name in _ROSENBROCK:
        return LinearlyImplicit(_ROSENBROCK[name], adaptive)
    return RushLarsen() if name == "rush-larsen" else Explicit(named_tableau(name))
