"""Diffrax solvers as sub-solvers. Only a solve that uses one imports this module.

Diffrax wants real times and states. So a flow over h is solved as dy/ds = h f(t + s h, y) for s
from 0 to 1, with each complex array held as its real and imaginary parts.
"""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

from ..tracing.trees import PyTree, from_real_parts, real_dtype, real_parts, scale
from .runge_kutta import VectorField

_MOST_STEPS = 4096


def order(solver: Any) -> int:
    return solver.order(diffrax.ODETerm(lambda s, y, args: y))


def flow(
    f: VectorField, solver: Any, t: jax.Array, h: jax.Array, y: PyTree, substeps: int, *tols: Any
) -> tuple[PyTree, jax.Array]:
    """`y` advanced by `h`, and whether that succeeded. With `tols`, (rtol, atol), steps adapt."""

    def slope(s: Any, parts: PyTree, _: None) -> PyTree:
        value = f(t + jnp.asarray(s).astype(h.dtype) * h, from_real_parts(parts, y))
        return real_parts(jax.tree.map(lambda x: scale(h, x), value))

    integrate: Any = _adaptive_steps if tols else _equal_steps
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        parts, ok = integrate(diffrax.ODETerm(slope), solver, real_parts(y), substeps, *tols)
    return from_real_parts(parts, y), ok


def _equal_steps(term: Any, solver: Any, y: PyTree, substeps: int) -> tuple[PyTree, jax.Array]:
    solver = _for_equal_steps(solver, y)
    edges = np.linspace(0, 1, substeps + 1, dtype=real_dtype(y))

    def step(carry: tuple[PyTree, Any], span: Any) -> tuple[Any, jax.Array]:
        y, _, _, memory, result = solver.step(term, *span, carry[0], None, carry[1], False)
        return (y, memory), result == diffrax.RESULTS.successful

    memory = solver.init(term, jnp.asarray(edges[0]), jnp.asarray(edges[1]), y, None)
    (y, _), oks = jax.lax.scan(step, (y, memory), (edges[:-1], edges[1:]))
    return y, oks.all()


def _adaptive_steps(
    term: Any, solver: Any, y: PyTree, substeps: int, rtol: float, atol: float
) -> tuple[PyTree, jax.Array]:
    solution = diffrax.diffeqsolve(
        term,
        solver,
        *(np.asarray(s, real_dtype(y)) for s in (0, 1, 1 / substeps)),
        y0=y,
        stepsize_controller=diffrax.PIDController(rtol, atol),
        adjoint=diffrax.DirectAdjoint(),  # The one that serves both forward and reverse mode.
        max_steps=_MOST_STEPS,
        throw=False,
    )
    end = jax.tree.map(lambda x: x[0], solution.ys)
    return end, solution.result == diffrax.RESULTS.successful


class _Newton(optimistix.Newton):
    """Stops on small changes alone, because the residual of a stiff term never gets small."""

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        shares = jax.tree.map(lambda d, x: d / (self.atol + self.rtol * abs(x)), state.diff, y)
        return optimistix.max_norm(shares) < 1, state.result


def _for_equal_steps(solver: Any, y: PyTree) -> Any:
    """`solver`, differentiable in both modes and with a root finder that needs no controller."""
    if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda x: x is None)
    implicit = isinstance(solver, diffrax.AbstractImplicitSolver)
    if implicit and not isinstance(solver.root_finder.rtol, int | float | jax.Array):
        # Newton's error is about the square of its last change, so this reaches rounding.
        rtol = float(np.finfo(real_dtype(y)).eps) ** 0.6
        size = optimistix.max_norm(jax.lax.stop_gradient(y))
        atol: Any = rtol * jnp.where(size > 0, size, 1)
        newton = _Newton(rtol, atol)
        solver = eqx.tree_at(lambda s: (s.root_finder, s.root_find_max_steps), solver, (newton, 50))
    return solver
