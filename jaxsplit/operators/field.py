"""Operators given by their right-hand side."""

import sys
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from .._checks import require_signature, whole_number
from .._trees import PyTree, cast
from .analytic import require_analytic
from .base import Operator, Setting, sample
from .runge_kutta import runge_kutta
from .tableau import as_tableau, cheapest_name


class Field(Operator):
    """The term `f(t, y, args)`, advanced by `substeps` steps of its own `subsolver`.

    `subsolver` is a name, a `Tableau` or a Diffrax solver, and defaults to that of the solve.
    With `rtol` (and `atol`), a Diffrax solver chooses its own steps. `analytic=True` skips the
    check that complex methods make.

    >>> decay = js.Field(lambda t, y, args: -y, subsolver="rk4", substeps=50)
    >>> print(f"{js.solve([decay], (0, 1), 1.0, steps=1).y:.8f}")
    0.36787944
    """

    f: Callable[..., PyTree]
    subsolver: Any = None
    substeps: int = 1
    rtol: float | None = eqx.field(default=None, kw_only=True)
    atol: float | None = eqx.field(default=None, kw_only=True)
    analytic: bool = eqx.field(default=False, kw_only=True)

    def __check_init__(self) -> None:
        whole_number("substeps", self.substeps)
        if self.subsolver is not None and not is_diffrax(self.subsolver):
            as_tableau(self.subsolver)
        if self.rtol is None and self.atol is None:
            return
        if not is_diffrax(self.subsolver) or self.rtol is None:
            raise ValueError("A Field's tolerances need rtol and a Diffrax solver as `subsolver`.")
        if not (self.rtol > 0 and (self.atol is None or self.atol >= 0)):
            raise ValueError(f"Tolerances must be positive, got {self.rtol=} and {self.atol=}.")

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.f(t, y, args)

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        tableau, count = as_tableau(self.subsolver or "rk4"), int(self.substeps)

        def slope(t: jax.Array, y: PyTree) -> PyTree:
            return cast(self.f(t, y, args), y)

        def substep(k: Any, y: PyTree) -> PyTree:
            size = h / count
            return runge_kutta(slope, tableau, t + k.astype(size.dtype) * size, size, y)

        if count == 1:
            return runge_kutta(slope, tableau, t, h, y)
        return jax.lax.fori_loop(0, count, substep, y)

    def _sample(self, setting: Setting) -> PyTree:
        require_signature(setting.label, self.f, "t, y, args")
        return sample(setting, lambda: self.f(setting.time(), setting.state(), setting.args))

    def _bind(self, setting: Setting) -> Operator:
        if setting.complex_steps and not self.analytic:
            t, y, args = setting.time(), setting.state(), setting.args
            require_analytic(setting.label, lambda t, y: self.f(t, y, args), t, y)
        subsolver = self.subsolver or setting.subsolver or _default_subsolver(setting)
        bound: Operator
        if is_diffrax(subsolver):
            from .diffrax_field import DiffraxField

            bound = DiffraxField(self.f, subsolver, int(self.substeps), self.rtol, self.atol)
        else:
            bound = Field(self.f, subsolver, self.substeps)
        order, wanted = bound._order(), setting.order
        if order is not None and wanted is not None and order < wanted:
            remedy = f"subsolver={cheapest_name(wanted)!r}" if wanted <= 8 else "a higher one"
            setting.warn(
                f"The sub-solver of {setting.label} has order {order}, which lowers the method's "
                f"order {wanted} on this state. Use {remedy} to keep it."
            )
        return bound

    def _order(self) -> int:
        return as_tableau(self.subsolver).order


def _default_subsolver(setting: Setting) -> str:
    if setting.order is None:
        raise ValueError(
            "The method's order is unknown, because its coefficients are traced, so "
            f"{setting.label} has no default sub-solver. Pass one, such as subsolver='rk4'."
        )
    return cheapest_name(setting.order)


def is_diffrax(subsolver: Any) -> bool:
    diffrax = sys.modules.get("diffrax")
    return diffrax is not None and isinstance(subsolver, diffrax.AbstractSolver)


def as_operator(term: Any) -> Operator:
    return term if isinstance(term, Operator) else Field(term)
