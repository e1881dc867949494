"""Diffrax's solvers as sub-solvers. This file is imported only once the user has given one."""

import inspect
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from diffrax import AbstractSolver

from ..._jax.types import PyTree, StateFunction
from ..._status import Flowed, Status, status_unless
from ...jaxprs.structure import reads_first_input
from ...numerics.runge_kutta import diffrax_solvers
from ..bound import Bound
from ..context import Context
from ..protocol import Traits
from .protocol import SolvedField, Stepping, Subsolver, Tolerances

_LIBRARIES = {"diffrax", "optimistix", "lineax", "equinox", "jaxlib", "numpy", "builtins"}


class FromDiffrax(Subsolver):
    adapts = True

    def __init__(self, solver: AbstractSolver, adaptive: bool) -> None:
        diffrax_solvers.check(solver, adaptive)
        self.solver, self.holds_users_code = solver, not _modules_in(solver) <= _LIBRARIES

    def nodes(self) -> Sequence[float]:
        return diffrax_solvers.nodes(self.solver)

    def solving(self, f: StateFunction, stepping: Stepping) -> Bound:
        if stepping.tolerances and not _is_one_number(stepping.tolerances[1]):
            raise ValueError(f"{stepping.label} has a Diffrax solver, whose atol is one number.")
        return _Diffrax(f, self.solver, stepping.substeps, stepping.tolerances)

    def field_context(self, context: Context) -> Context:
        """Diffrax's solvers may differentiate the field, and may not stop soon on NaN."""
        context.tracer.maskable = False
        return super().field_context(context).replace(differentiated=True)

    def remedy(self, order: int) -> str:
        """An implicit solver was chosen for stiffness, so its remedy is implicit too."""
        if not diffrax_solvers.is_implicit(self.solver):
            return super().remedy(order)
        if order > 5:
            return "js.Field(f, diffrax.Kvaerno5(), rtol=...) with a tight tolerance"
        return f"diffrax.Kvaerno{max(order, 3)}(), which is implicit too,"


def _is_one_number(atol: PyTree) -> bool:
    return atol is None or jax.tree_util.all_leaves([atol]) and jnp.size(atol) == 1


def _modules_in(solver: AbstractSolver) -> set[str]:
    """The packages that the parts of `solver`, such as a norm or an inner solver, come from."""
    modules = set()

    def visit(node: object) -> bool:
        owner = node if inspect.isfunction(node) else type(node)
        modules.add(str(owner.__module__).partition(".")[0])
        return False

    jax.tree.leaves(solver, visit)
    return modules


class _Diffrax(SolvedField):
    solver: AbstractSolver
    substeps: int
    tolerances: Tolerances

    @property
    def _traits(self) -> Traits:
        if self.tolerances:
            return Traits(evaluations_per_flow=math.nan)
        return Traits(
            flow_order=diffrax_solvers.order(self.solver, self.substeps),
            evaluations_per_flow=diffrax_solvers.evaluations(self.solver, self.substeps),
        )

    def advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        slope, tolerances = self.slope(args, source), self.tolerances or ()
        # Inside Diffrax's loops, the solve could no longer tell that the time goes unread.
        if not reads_first_input(jax.make_jaxpr(slope)(t, y).jaxpr):
            t = jnp.zeros_like(t)
        y, ok = diffrax_solvers.flow(slope, self.solver, t, h, y, self.substeps, *tolerances)
        return y, status_unless(ok, Status.SUBSOLVER_FAILED)
