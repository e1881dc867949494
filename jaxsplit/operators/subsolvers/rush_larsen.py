"""The generalised Rush-Larsen method as a sub-solver."""

from collections.abc import Sequence

import jax
import numpy as np

from ..._jax.types import PyTree, StateFunction
from ..._status import Flowed
from ...numerics.stiff.rush_larsen import EVALUATIONS, ORDER, rush_larsen_step
from ..bound import Bound, with_substeps
from ..context import Context
from ..protocol import Traits
from .cell import CellField, tables_of, times_for
from .protocol import Stepping, Subsolver
from .rosenbrock import stiff_remedy


class RushLarsen(Subsolver):
    def nodes(self) -> Sequence[float]:
        return 0, 0.5

    def solving(self, f: StateFunction, stepping: Stepping) -> Bound:
        return with_substeps(_OneStep(f, tables_of(f), stepping.label), stepping.substeps)

    def field_context(self, context: Context) -> Context:
        return super().field_context(context).replace(differentiated=True)

    def stability(self, z: np.ndarray) -> np.ndarray:
        return np.exp(z)

    def remedy(self, order: int) -> str:
        return stiff_remedy(order)


class _OneStep(CellField):
    @property
    def _traits(self) -> Traits:
        return Traits(flow_order=ORDER, evaluations_per_flow=EVALUATIONS)

    def advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        t, h = times_for(y, t, h)
        system, start, state_for = self.system(t, y, args, source, solves=False)
        return state_for(rush_larsen_step(system, t, h, start)), None
