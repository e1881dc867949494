"""Diffrax solvers as sub-solvers. Only a solve that uses one imports this module.

Diffrax wants real times and states. So a flow over h is solved as dy/ds = h f(t + s h, y) for s
from 0 to 1, with each complex array held as its real and imaginary parts.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

from .._status import Status
from .._trees import PyTree, cast, is_complex, real_dtype, scale
from .base import Operator

_MOST_STEPS = 4096


class DiffraxField(Operator):
    f: Callable[..., PyTree]
    solver: Any
    substeps: int
    rtol: float | None
    atol: float | None

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.f(t, y, args)

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        return self._advance(t, h, y, args, prepared)[0]

    def _order(self) -> int | None:
        term = diffrax.ODETerm(lambda s, y, args: y)
        return self.solver.order(term) if self.rtol is None else None

    def _advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree
    ) -> tuple[PyTree, Any]:
        def slope(s: Any, parts: PyTree, _: None) -> PyTree:
            time = t + jnp.asarray(s).astype(h.dtype) * h
            value = cast(self.f(time, _join(parts, y), args), y)
            return _split(jax.tree.map(lambda x: scale(h, x), value))

        integrate = self._equal_steps if self.rtol is None else self._adaptive_steps
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            parts, ok = integrate(diffrax.ODETerm(slope), _split(y))
        return _join(parts, y), jnp.where(ok, 0, Status.SUBSOLVER_FAILED.value).astype(np.int32)

    def _equal_steps(self, term: Any, y: PyTree) -> tuple[PyTree, jax.Array]:
        dtype = real_dtype(y)
        solver = _for_equal_steps(self.solver, y)
        edges = np.linspace(0, 1, self.substeps + 1, dtype=dtype)

        def step(carry: tuple[PyTree, Any], span: Any) -> tuple[Any, jax.Array]:
            y, _, _, memory, result = solver.step(term, *span, carry[0], None, carry[1], False)
            return (y, memory), result == diffrax.RESULTS.successful

        memory = solver.init(term, jnp.asarray(edges[0]), jnp.asarray(edges[1]), y, None)
        (y, _), oks = jax.lax.scan(step, (y, memory), (edges[:-1], edges[1:]))
        return y, oks.all()

    def _adaptive_steps(self, term: Any, y: PyTree) -> tuple[PyTree, jax.Array]:
        assert self.rtol is not None
        dtype = real_dtype(y)
        atol = 1e-3 * self.rtol if self.atol is None else self.atol
        solution = diffrax.diffeqsolve(
            term,
            self.solver,
            *(np.asarray(s, dtype) for s in (0, 1, 1 / self.substeps)),
            y0=y,
            stepsize_controller=diffrax.PIDController(self.rtol, atol),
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


def _split(y: PyTree) -> PyTree:
    return jax.tree.map(lambda x: (x.real, x.imag) if is_complex(x) else x, y)


def _join(parts: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda x, p: jax.lax.complex(*p) if is_complex(x) else p, like, parts)
