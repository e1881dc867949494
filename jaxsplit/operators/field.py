"""Operators given by their right-hand side."""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import numpy as np

from .._checks import MOST_STEPS, whole_number
from .._jax.devices import as_tuning
from .._jax.trees import abstract
from .._jax.types import PyTree, StateFunction
from ..numerics.runge_kutta.tableau import cheapest_name
from .binding.defaults import current_defaults, note_order
from .binding.user_kinds import traced_kind
from .bound import Bound
from .context import Context
from .given import OF_FIELD, Functions, GivenByFunctions, replaced
from .protocol import Operator, Traits, function_name
from .subsolvers.lookup import as_subsolver
from .subsolvers.protocol import Stepping, Subsolver
from .unchanged import with_zeros


class Field(GivenByFunctions):
    """The term `f(t, y, args)`, advanced by `substeps` steps of its own `subsolver`.

    `subsolver` is a name, a `Tableau` or a Diffrax solver, and defaults to that of the solve.
    With `rtol`, "rodas3", "rodas4" or a Diffrax solver chooses its own steps, and `atol` follows a
    small state unless it is given. For the first two it may differ from entry to entry, as an array
    or a pytree like the state. `f` may return None for an array that it leaves unchanged.
    `analytic=True` vouches for `f`, so that complex methods call it as it stands.

    Of Diffrax's solvers:

    - An adaptive one takes at most 4096 steps in a flow, and its checks are host callbacks.
    - An implicit one with equal substeps runs Newton's method until each entry has settled.
    - An implicit-explicit one, such as `KenCarp3`, takes the whole term implicitly.
    - A multistep one starts anew in each flow. Its order is measured, and a loss gets a warning.
    - One that needs several terms, as for an SDE, is refused.

    >>> decay = js.Field(lambda t, y, args: -y, subsolver="rk4", substeps=50)
    >>> print(f"{js.solve([decay], (0, 1), 1.0, steps=1).y:.8f}")
    0.36787944
    """

    f: StateFunction
    subsolver: object = None
    substeps: int = 1
    rtol: float | None = eqx.field(default=None, kw_only=True)
    atol: PyTree = eqx.field(default=None, kw_only=True)
    analytic: bool = eqx.field(default=False, kw_only=True)

    def __check_init__(self) -> None:
        whole_number("substeps", self.substeps, most=MOST_STEPS)
        adaptive = self.rtol is not None
        adapts = self.subsolver is not None and as_subsolver(self.subsolver, adaptive).adapts
        if self.rtol is None and self.atol is None:
            return
        if not adapts or self.rtol is None:
            raise ValueError(
                "A Field's tolerances need rtol, and a `subsolver` that can choose its steps: "
                "'rodas3', 'rodas4' or a Diffrax solver."
            )
        if not (self.rtol > 0 and all(np.all(x >= 0) for x in jax.tree.leaves(self.atol))):
            raise ValueError(f"Tolerances must be positive, got {self.rtol=} and {self.atol=}.")

    @property
    def _traits(self) -> Traits:
        return Traits(binds_to_pairs=True, name=function_name(self.f))

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return with_zeros(self.f, t, y, args)

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        defaults = current_defaults()
        subsolver = _subsolver(self, defaults.subsolver or cheapest_name(defaults.order))
        bound = subsolver.solving(self.field, _stepping(self, y, as_tuning(None), "js.Field"))
        note_order(bound.flow_order)
        return bound.flow(t, h, y, args, None)

    @property
    def _given_functions(self) -> Functions:
        return {OF_FIELD: self.f}

    def _with_each_function(self, change: Callable[[PyTree], PyTree]) -> Self:
        return replaced(self, f=change(self.f))

    def _adapted_to(self, context: Context) -> tuple[GivenByFunctions, Context]:
        if (self.subsolver or context.subsolver) is None:  # The defaults need nothing special.
            return self, context
        return self, _subsolver(self, context.subsolver).field_context(context)

    def _bound_with(self, functions: Functions, context: Context) -> Bound:
        given = self.subsolver or context.subsolver or _cheapest_subsolver(context)
        subsolver = _subsolver(self, given)
        stepping = _stepping(self, context.y, context.tune_for, context.label)
        stepping = stepping._replace(paired=context.paired, nonnegative=context.nonnegative)
        bound = subsolver.solving(functions[OF_FIELD], stepping)
        if self.subsolver is not None or self.substeps > 1:
            context.warn_if_no_flows("sub-solver")
        remedy = subsolver.remedy(context.order or 1)
        context.warn_if_lower(bound.flow_order, "The sub-solver", remedy)
        if subsolver.holds_users_code:
            return traced_kind(context.replace(order=None), bound)
        return bound


def _subsolver(field: Field, default: object) -> Subsolver:
    return as_subsolver(field.subsolver or default, adaptive=field.rtol is not None)


def _stepping(field: Field, y: PyTree, tune_for: str, label: str) -> Stepping:
    tolerances = None if field.rtol is None else (field.rtol, field.atol)
    return Stepping(int(field.substeps), tolerances, jax.tree.map(abstract, y), tune_for, label)


def _cheapest_subsolver(context: Context) -> str:
    if context.order is None:
        raise ValueError(
            "The method's order is unknown, because its coefficients are traced, so "
            f"{context.label} has no default sub-solver. Pass one, such as subsolver='rk4'."
        )
    return cheapest_name(context.order)


def as_operator(term: PyTree) -> Operator:
    """An operator as it is, and a plain function as a `Field`."""
    return term if isinstance(term, Operator) else Field(term)
