"""Explicit Runge-Kutta methods as sub-solvers."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jax.tree_util import Partial

from ..._jax.stacking import Stacking
from ..._jax.types import PyTree, StateFunction
from ..._status import Flowed
from ...jaxprs.alike import field_on_stacks
from ...numerics.runge_kutta.explicit import runge_kutta
from ...numerics.runge_kutta.tableau import Tableau, stability_polynomial
from ..bound import Bound, with_substeps
from ..protocol import Traits
from .protocol import SolvedField, Stepping, Subsolver


@dataclasses.dataclass(frozen=True)
class Explicit(Subsolver):
    tableau: Tableau

    def nodes(self) -> Sequence[float]:
        return self.tableau.c

    def solving(self, f: StateFunction, stepping: Stepping) -> Bound:
        return with_substeps(_RungeKutta(f, self.tableau, stepping.tune_for), stepping.substeps)

    def stability(self, z: np.ndarray) -> np.ndarray:
        return np.polynomial.Polynomial(stability_polynomial(self.tableau))(z)


class _RungeKutta(SolvedField):
    tableau: Tableau
    tune_for: str

    @property
    def _traits(self) -> Traits:
        return Traits(flow_order=self.tableau.order, evaluations_per_flow=len(self.tableau.b))

    def stacked(self, stacking: Stacking) -> Bound:
        """The stages are summed on the stacks, which only the field takes apart."""
        return dataclasses.replace(self, f=Partial(field_on_stacks, stacking, self.f))

    def advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        return runge_kutta(self.slope(args, source), self.tableau, t, h, y, self.tune_for), None
