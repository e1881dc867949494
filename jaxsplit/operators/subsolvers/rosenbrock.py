"""Rosenbrock methods as sub-solvers."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.derivatives import frozen
from ..._jax.trees import is_complex, real_dtype
from ..._jax.types import PyTree, StateFunction
from ..._status import Flowed, Status, status_unless
from ...numerics.stiff.adaptive import Goal, Rules, adaptive_flow
from ...numerics.stiff.elimination import Unknowns
from ...numerics.stiff.rosenbrock import Estimated, Rosenbrock, rosenbrock_step
from ..bound import Bound, Remembering, Resumed, with_substeps
from ..context import Context
from ..protocol import Traits
from .cell import CellField, tables_of, times_for
from .protocol import Stepping, Subsolver


@dataclasses.dataclass(frozen=True)
class LinearlyImplicit(Subsolver):
    method: Rosenbrock
    is_adaptive: bool
    adapts = True

    def nodes(self) -> Sequence[float]:
        return self.method.nodes

    def solving(self, f: StateFunction, stepping: Stepping) -> Bound:
        common = f, tables_of(f), stepping.label, self.method
        if stepping.tolerances is None:
            return with_substeps(_OneStep(*common), stepping.substeps)
        rtol, least = stepping.tolerances[0], 8 * float(np.finfo(stepping.dtype).eps)
        if rtol < least:
            raise ValueError(
                f"{stepping.label} has rtol={rtol:g}, which is below what {stepping.dtype} can "
                f"resolve. Use at least {least:.1e}."
            )
        goal = jax.tree.map(stepping.dtype.type, Goal(*stepping.tolerances))
        return _OwnSteps(*common, goal, stepping.substeps, stepping.nonnegative)

    def field_context(self, context: Context) -> Context:
        """The field is differentiated. A GPU waits for adaptive steps, so it masks none."""
        context.tracer.maskable &= not self.is_adaptive
        return super().field_context(context).replace(differentiated=True)

    def stability(self, z: np.ndarray) -> np.ndarray:
        return self.method.stability(z)

    def remedy(self, order: int) -> str:
        return stiff_remedy(order)


def stiff_remedy(order: int) -> str:
    """A sub-solver of this order for a stiff term, for a warning."""
    if order > 4:
        return "js.Field(f, 'rodas4', rtol=...) with a tight tolerance"
    return f"subsolver='rodas{max(order, 3)}'"


class _OneStep(CellField):
    method: Rosenbrock

    @property
    def _traits(self) -> Traits:
        return Traits(flow_order=self.method.order, evaluations_per_flow=self.method.evaluations)

    def advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        t, h = times_for(y, t, h)
        system, start, state_for = self.system(t, y, args, source, solves=True)
        new = rosenbrock_step(self.method, system, t, h, start)
        return state_for(new.y), status_unless(new.sound, Status.SUBSOLVER_FAILED)


class _OwnSteps(CellField, Remembering):
    """Adaptive steps. The memory is the length of the first step to try, or 0 if none is known."""

    method: Rosenbrock
    goal: Goal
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
        t, h = times_for(y, t, h)
        system, start, state_for = self.system(t, y, args, source, solves=True)

        def step(s: jax.Array, ds: jax.Array, y: Unknowns) -> Estimated:
            s, ds = s.astype(h.dtype), ds.astype(h.dtype)
            return rosenbrock_step(self.method, system, t + s * h, ds * h, y)

        length, first = frozen(abs(h)), self.first_memory(y) if memory is None else memory
        ds = jnp.where(first > 0, first / length, 1 / self.substeps)
        rules = Rules(self.method.order, self.nonnegative and not is_complex(h))
        end = adaptive_flow(step, start, ds, self.goal, rules)
        status = status_unless(end.ok, Status.SUBSOLVER_FAILED)
        return state_for(end.y), status, None if memory is None else frozen(end.ds) * length
