"""The generalised Rush-Larsen method as a sub-solver."""

from collections.abc import Sequence

import jax
import numpy as np

from ..._jax.types import PyTree, StateFunction
from ..._status import Flowed
from ...numerics.stiff.rush_larsen import EVALUATIONS, ORDER, rush_larsen_step
from ..bound import Bound, with_substeps
from ..protocol import Traits
from .cell import Cell, CellField, CellSubsolver, tables_of
from .protocol import Stepping


class RushLarsen(CellSubsolver):
    def nodes(self) -> Sequence[float]:
        return 0, 0.5

    def solving(self, f: StateFunction, stepping: Stepping) -> Bound:
        return with_substeps(_OneStep(f, tables_of(f), stepping.label), stepping.substeps)

    def stability(self, z: np.ndarray) -> np.ndarray:
        return np.exp(z)


class _OneStep(CellField):
    @property
    def _traits(self) -> Traits:
        return Traits(flow_order=ORDER, evaluations_per_flow=EVALUATIONS)

    def advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        cell = Cell(self, t, h, y, args, source, solves=False)
        return cell.state(rush_larsen_step(cell.system, cell.t, cell.h, cell.start)), None
