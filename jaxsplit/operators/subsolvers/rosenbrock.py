"""Rosenbrock methods as sub-solvers."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.derivatives import frozen
from ..._jax.trees import is_complex, real_dtype
from ..._jax.types import Numeric, PyTree, StateFunction
from ..._jax.unstable.tracing import is_traced
from ..._status import Flowed, Status, status_unless
from ...numerics.sizes import for_each_array
from ...numerics.stiff.adaptive import adaptive_flow
from ...numerics.stiff.elimination import Unknowns
from ...numerics.stiff.rosenbrock import Estimated, Rosenbrock, rosenbrock_step
from ...numerics.stiff.walk import Goal, first_step
from ..bound import Bound, Remembering, Resumed, with_substeps
from ..context import Context
from ..protocol import Traits
from .cell import Cell, CellField, CellSubsolver, tables_of
from .protocol import Stepping


@dataclasses.dataclass(frozen=True)
class LinearlyImplicit(CellSubsolver):
    method: Rosenbrock
    is_adaptive: bool
    adapts = True

    def nodes(self) -> Sequence[float]:
        return self.method.nodes

    def solving(self, f: StateFunction, stepping: Stepping) -> Bound:
        common = f, tables_of(f), stepping.label, self.method
        if stepping.tolerances is None:
            return with_substeps(_OneStep(*common), stepping.substeps)
        tolerances = _checked_tolerances(*stepping.tolerances, stepping)
        return _OwnSteps(*common, *tolerances, stepping.substeps, stepping.nonnegative)

    def field_context(self, context: Context) -> Context:
        """A GPU waits for adaptive steps anyway, so it should take no spare flows."""
        context.tracer.maskable &= not self.is_adaptive
        return super().field_context(context)

    def stability(self, z: np.ndarray) -> np.ndarray:
        return self.method.stability(z)


def _checked_tolerances(
    rtol: float, atol: PyTree, stepping: Stepping
) -> tuple[Numeric, list[Numeric] | None]:
    """The tolerances as arrays in the state's precision, so that new ones compile nothing."""
    dtype, states = real_dtype(stepping.y), 2 if stepping.paired else 1
    xp, least = jnp if is_traced((rtol, atol)) else np, 8 * float(np.finfo(dtype).eps)
    if not is_traced(rtol) and rtol < least:
        raise ValueError(
            f"{stepping.label} has rtol={rtol:g}, which is below what {dtype} can resolve. Use at "
            f"least {least:.1e}."
        )
    if atol is None:
        return xp.asarray(rtol, dtype), None
    pairs = zip(for_each_array(atol, stepping.y), jax.tree.leaves(stepping.y), strict=True)
    try:
        arrays = [xp.broadcast_to(xp.asarray(x, dtype), like.shape) for x, like in pairs]
    except ValueError as error:
        raise ValueError(f"The atol of {stepping.label} does not fit its state: {error}") from None
    return xp.asarray(rtol, dtype), arrays * states


class _OneStep(CellField):
    method: Rosenbrock

    @property
    def _traits(self) -> Traits:
        return Traits(flow_order=self.method.order, evaluations_per_flow=self.method.evaluations)

    def advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        cell = Cell(self, t, h, y, args, source, solves=True)
        new = rosenbrock_step(self.method, cell.system, cell.t, cell.h, cell.start)
        return cell.state(new.y), status_unless(new.sound, Status.SUBSOLVER_FAILED)


class _OwnSteps(CellField, Remembering):
    """Adaptive steps. The memory is the length of the first step to try, or 0 if none is known."""

    method: Rosenbrock
    rtol: Numeric
    atol: list[Numeric] | None  # For each array of the state.
    substeps: int
    nonnegative: bool

    @property
    def _traits(self) -> Traits:
        return Traits(evaluations_per_flow=math.nan)

    def first_memory(self, y: PyTree) -> jax.Array:
        return jnp.zeros((), real_dtype(y))

    def resume(
        self,
        t: jax.Array,
        h: jax.Array,
        y: PyTree,
        args: PyTree,
        prepared: PyTree,
        source: PyTree,
        memory: PyTree,
    ) -> Resumed:
        cell = Cell(self, t, h, y, args, source, solves=True)
        t, h, length = cell.t, cell.h, frozen(abs(cell.h))

        def step(s: jax.Array, ds: jax.Array, y: Unknowns) -> Estimated:
            s, ds = s.astype(h.dtype), ds.astype(h.dtype)
            return rosenbrock_step(self.method, cell.system, t + s * h, ds * h, y)

        goal = Goal(self.rtol, self.atol and cell.for_each_unknown(self.atol))
        change = [h * x for x in cell.system.slope(t, cell.start)]
        ds = jnp.minimum(first_step(frozen(cell.start), frozen(change), goal), 1 / self.substeps)
        ds = ds if memory is None else jnp.where(memory > 0, memory / length, ds)
        end = adaptive_flow(step, cell.start, ds, goal, self.nonnegative and not is_complex(h))
        status = status_unless(end.ok, Status.SUBSOLVER_FAILED)
        return cell.state(end.y), status, None if memory is None else frozen(end.ds) * length
