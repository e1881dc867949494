"""Diffrax solvers as sub-solvers. Only a solve that uses one imports this module.

Diffrax wants real times and states. So a flow over h is solved as dy/ds = h f(t + s h, y) for s
from 0 to 1, with each complex array held as its real and imaginary parts.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from diffrax import AbstractSolver

from ..._jax.derivatives import differentiated_as, frozen, hoisted, with_infinite_derivative
from ..._jax.tangents import unless_reverse_only
from ..._jax.transforms import double_precision
from ..._jax.trees import from_real_parts, real_dtype, real_parts, scale
from ..._jax.types import Numeric, PyTree
from ..._jax.unstable.tracing import eagerly, is_traced
from ...jaxprs.stacks import VectorField
from ...staging.fingerprint import as_key
from ..sizes import TANGENT_SLACK, largest, sizes_of
from .root_finders import Newton, VeryChord
from .variation import Slope, largest_in_flow, with_variation

_MOST_STEPS = 4096
_orders: dict[Hashable, float] = {}  # Measured orders, by solver and number of substeps.


def check(solver: AbstractSolver, adaptive: bool) -> None:
    """Raise ValueError if `solver` cannot advance a single term, or cannot adapt when asked to."""
    inner = _unwrapped(solver)
    if not (_is_imex(inner) or inner.term_structure in (diffrax.AbstractTerm, diffrax.ODETerm)):
        raise ValueError(
            f"diffrax.{type(inner).__name__} needs several terms, such as a drift and a noise, so "
            "it cannot be the sub-solver of one. Use a Runge-Kutta solver, such as diffrax.Tsit5() "
            "or diffrax.Kvaerno3()."
        )
    if adaptive and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ValueError(
            f"diffrax.{type(solver).__name__} has no error estimate. Leave out rtol, or wrap it in "
            "diffrax.HalfSolver."
        )


def is_implicit(solver: AbstractSolver) -> bool:
    return isinstance(_unwrapped(solver), diffrax.AbstractImplicitSolver)


def order(solver: AbstractSolver, substeps: int) -> int | None:
    """The order of a flow of `substeps` equal steps, or None if the solver states none.

    A multistep solver starts anew in each flow and may lose order by that, so the order of any
    solver that is not known to be a one-step method is measured.
    """
    claimed = solver.order(_term(solver, lambda s, y, args: y))
    one_step = diffrax.AbstractRungeKutta, diffrax.Euler, diffrax.ImplicitEuler
    if claimed is None or isinstance(_unwrapped(solver), one_step) or is_traced(solver):
        return claimed
    leaves, structure = jax.tree.flatten(solver)
    key = structure, as_key(leaves), substeps
    if key not in _orders:
        _orders[key] = _measured_order(solver, substeps)
    return int(np.clip(_orders[key], 1, claimed))


def nodes(solver: AbstractSolver) -> list[float]:
    """The times of the solver's stages as fractions of a step, or none if it has no tableau."""
    tableau = getattr(_unwrapped(solver), "tableau", None)
    return [c for x in getattr(tableau, "tableaus", [tableau]) for c in getattr(x, "c", ())]


def evaluations(solver: AbstractSolver, substeps: int) -> float:
    """The number of field evaluations in `substeps` equal steps, or NaN if it is unknown.

    It is known for Euler's method and the explicit Runge-Kutta solvers.
    """
    if isinstance(solver, diffrax.Euler):
        return substeps
    if not isinstance(solver, diffrax.AbstractERK):
        return np.nan
    tableau: Any = solver.tableau  # Diffrax's type also allows an implicit-explicit pair.
    return substeps * tableau.num_stages - (substeps - 1) * tableau.fsal


def _measured_order(solver: AbstractSolver, substeps: int) -> float:
    """The order that two flows of y' = y show, or infinity if the shorter is exact to rounding."""

    def error(h: jax.Array) -> jax.Array:
        y, _ = flow(lambda t, y: y, solver, 0 * h, h, jnp.ones_like(h), substeps)
        return abs(y - jnp.exp(h))

    with eagerly(), double_precision():
        long, short = np.asarray(jax.lax.map(error, jnp.array([0.2, 0.1])))
    return round(np.log2(long / short)) - 1 if short > 1e-14 else np.inf


def flow(
    f: VectorField,
    solver: AbstractSolver,
    t: jax.Array,
    h: jax.Array,
    y: PyTree,
    substeps: int,
    *tols: Numeric | None,
) -> tuple[PyTree, jax.Array]:
    """`y` advanced along y' = f(t, y) from `t` to `t + h`, and whether that succeeded.

    Without `tols` the solver takes `substeps` equal steps. With `tols` = (rtol, atol) its steps
    adapt, and an atol of None is chosen from the size of the state.
    """

    def slope(s: Numeric, parts: PyTree, _: None) -> PyTree:
        value = f(t + jnp.asarray(s).astype(h.dtype) * h, from_real_parts(parts, y))
        return real_parts(jax.tree.map(lambda x: scale(h, x), value))

    with _lenient():
        if tols:
            parts, ok = _adaptive_steps(slope, solver, real_parts(y), substeps, *tols)
        else:
            parts, ok = _equal_steps(slope, solver, real_parts(y), substeps)
    return from_real_parts(parts, y), ok


def _equal_steps(
    slope: Slope, solver: AbstractSolver, y: PyTree, substeps: int
) -> tuple[PyTree, jax.Array]:
    """`y` at s = 1 after `substeps` equal steps, and whether all of them succeeded."""
    term, edges = _term(solver, slope), np.linspace(0, 1, substeps + 1, dtype=real_dtype(y))

    def solver_at(y: PyTree) -> AbstractSolver:
        return _with_innermost(solver, lambda inner: _for_equal_steps(inner, y))

    def step(
        carry: tuple[PyTree, PyTree], span: tuple[Numeric, Numeric]
    ) -> tuple[tuple[PyTree, PyTree], Numeric]:
        y, solver_state = carry
        y, _, _, solver_state, result = solver_at(y).step(term, *span, y, None, solver_state, False)
        return (y, solver_state), result == diffrax.RESULTS.successful

    solver_state = solver_at(y).init(term, jnp.asarray(edges[0]), jnp.asarray(edges[1]), y, None)
    (y, _), oks = jax.lax.scan(step, (y, solver_state), (edges[:-1], edges[1:]))
    return y, oks.all()


def _adaptive_steps(
    slope: Slope,
    solver: AbstractSolver,
    y: PyTree,
    substeps: int,
    rtol: Numeric,
    atol: Numeric | None,
) -> tuple[PyTree, jax.Array]:
    """`y` at s = 1 after adaptive steps that start at 1 / `substeps`, and whether they succeeded.

    Under a derivative, the steps also control the error of a variation of the state.
    """
    atol = _default_atol(slope, y, rtol) if atol is None else atol
    arrays, static = eqx.partition(_with_innermost(solver, _with_zero_on_failure), eqx.is_array)

    def fast(
        slope: Slope, y: PyTree, arrays: PyTree, rtol: Numeric, atol: Numeric
    ) -> tuple[PyTree, jax.Array]:
        controller = diffrax.PIDController(rtol, atol)
        return _diffeqsolve(slope, eqx.combine(arrays, static), y, substeps, controller)

    def slow(
        moving: PyTree, slope: Slope, y: PyTree, arrays: PyTree, rtol: Numeric, atol: Numeric
    ) -> tuple[PyTree, jax.Array]:
        size = frozen(jnp.where(atol > 0, 1e3 * atol / rtol, 1))
        with _lenient():
            if not (pair := unless_reverse_only(lambda: with_variation(slope, y, moving[0], size))):
                return fast(slope, y, arrays, rtol, atol)
        pair_slope, pair_start = pair
        controller = diffrax.PIDController(rtol, atol, norm=_norm_of_pair)
        combined = eqx.combine(arrays, static)
        (end, _), ok = _diffeqsolve(pair_slope, combined, pair_start, substeps, controller)
        # The solve may take its status from the plain flow, so a failure has to show in the
        # derivative itself.
        return with_infinite_derivative(end, ~ok, (slope, y)), ok

    slope = hoisted(slope, np.zeros((), real_dtype(y)), y, None)
    return differentiated_as(fast, slow)(slope, y, arrays, rtol, atol)


def _default_atol(slope: Slope, y: PyTree, rtol: Numeric) -> jax.Array:
    """The absolute tolerance rtol / 1000, scaled down for a state that is smaller than 1.

    The slope counts toward the state's size, for the sake of a state that is about to leave 0.
    """
    change = largest_in_flow(lambda s: slope(s, y, None), real_dtype(y))
    size = frozen(jnp.maximum(largest(sizes_of(y)), 1e-6 * change))
    least = jnp.finfo(size.dtype).tiny ** 0.5
    return 1e-3 * rtol * jnp.where(size > 0, jnp.clip(size, least, 1), 1)


def _diffeqsolve(
    slope: Slope,
    solver: AbstractSolver,
    y: PyTree,
    substeps: int,
    controller: diffrax.PIDController,
) -> tuple[PyTree, jax.Array]:
    with _lenient():
        solution = diffrax.diffeqsolve(
            _term(solver, lambda s, y, args: slope(s, y, args)),
            solver,
            *(np.asarray(s, real_dtype(y)) for s in (0, 1, 1 / substeps)),
            y0=y,
            stepsize_controller=controller,
            adjoint=diffrax.DirectAdjoint(),  # The one that serves both forward and reverse mode.
            max_steps=_MOST_STEPS,
            throw=False,
        )
    end = jax.tree.map(lambda x: x[0], solution.ys)
    return end, solution.result == diffrax.RESULTS.successful


def _norm_of_pair(pair: tuple[PyTree, PyTree]) -> jax.Array:
    """The error norm for (state, variation), in which the variation has a looser tolerance."""
    return jnp.maximum(optimistix.rms_norm(pair[0]), optimistix.rms_norm(pair[1]) / TANGENT_SLACK)


@contextlib.contextmanager
def _lenient() -> Iterator[None]:
    """Allow implicit promotion of dtypes and ranks in Diffrax, even if the user forbids it."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def _unwrapped(solver: AbstractSolver) -> AbstractSolver:
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    return solver


def _is_imex(solver: AbstractSolver) -> bool:
    """Whether `solver` is implicit-explicit, and so takes a pair of terms."""
    return isinstance(getattr(solver, "tableau", None), diffrax.MultiButcherTableau)


def _term(solver: AbstractSolver, slope: Slope) -> diffrax.AbstractTerm:
    """`slope` as a Diffrax term. An implicit-explicit solver takes all of it implicitly."""
    if not _is_imex(_unwrapped(solver)):
        return diffrax.ODETerm(slope)
    nothing = diffrax.ODETerm(lambda s, y, args: jax.tree.map(jnp.zeros_like, y))
    return diffrax.MultiTerm(nothing, diffrax.ODETerm(slope))


def _with_innermost(
    solver: AbstractSolver, change: Callable[[AbstractSolver], AbstractSolver]
) -> AbstractSolver:
    """`solver` with `change` applied to the innermost solver that it wraps, or else to itself."""
    if not isinstance(solver, diffrax.AbstractWrappedSolver):
        return change(solver)
    return eqx.tree_at(lambda s: s.solver, solver, _with_innermost(solver.solver, change))


def _for_equal_steps(solver: AbstractSolver, y: PyTree) -> AbstractSolver:
    """`solver`, made ready to step from `y` outside `diffeqsolve`.

    Its loop over stages becomes differentiable in both modes. A root finder that would take its
    tolerances from a step size controller is replaced, because equal steps have no controller.
    """
    if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda x: x is None)
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    if not isinstance(solver.root_finder.rtol, int | float | jax.Array):
        # Newton's error is about the square of its last change, so this reaches rounding.
        rtol = float(np.finfo(real_dtype(y)).eps) ** 0.6
        newton = Newton(rtol, rtol, start=frozen(y))
        solver = eqx.tree_at(lambda s: (s.root_finder, s.root_find_max_steps), solver, (newton, 50))
    return solver


def _with_zero_on_failure(solver: AbstractSolver) -> AbstractSolver:
    """`solver`, with Diffrax's `VeryChord` replaced by ours, which returns zeros when it fails."""
    if type(finder := getattr(solver, "root_finder", None)) is not diffrax.VeryChord:
        return solver
    fields = {field.name: getattr(finder, field.name) for field in dataclasses.fields(finder)}
    return eqx.tree_at(lambda s: s.root_finder, solver, VeryChord(**fields))
