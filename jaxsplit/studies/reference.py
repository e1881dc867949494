"""Reference solutions that involve no splitting."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..operators.context import Context
from ..solver import as_operators, as_state, settle, total_field
from ..tracing.transforms import double_precision
from ..tracing.trees import (
    PyTree,
    cast,
    from_real_parts,
    in_precision,
    is_array,
    project,
    promote,
    real_parts,
)
from .ensemble import Ensemble, with_member

_TOLERANCES = 2.3e-14, 2.3e-13  # SciPy's tightest, and a looser one to estimate the error.
_MOST_EVALUATIONS = 2_000_000


def unsplit_references(
    operators: Any, t_span: Any, ensemble: Ensemble, save_at: Any, save_fn: Any
) -> list[PyTree] | None:
    """SciPy's DOP853 on the summed field in double precision, at two tolerances.

    None if an operator does not give its field. An ensemble is solved as one large system.
    """
    operators = as_operators(operators)
    t0, t1 = map(float, t_span)
    times = np.clip(np.array([t1] if save_at is None else save_at, float), min(t0, t1), max(t0, t1))
    with double_precision():
        y0 = jax.tree.map(lambda x: in_precision(x, float), as_state(ensemble.y0))
        args = jax.tree.map(_as_a_solve_sees, ensemble.args)
        y0 = promote(y0, settle(operators, Context.of(y0, args)))

        def each(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
            """`function(y0, args, *xs)` for each member."""

            def one(member: Any, *xs: Any) -> PyTree:
                return function(*with_member(y0, args, member), *xs)

            return lambda *xs: (jax.vmap(one) if ensemble.members else one)(ensemble.members, *xs)

        states = each(lambda y0, args: y0)()
        start, unravel = ravel_pytree(real_parts(states))

        def state(vector: jax.Array) -> PyTree:
            return from_real_parts(unravel(vector), states)

        @jax.jit
        def slope(t: jax.Array, vector: jax.Array) -> jax.Array:
            field = each(lambda _, args, y: cast(project(total_field(operators, t, y, args), y), y))
            return ravel_pytree(real_parts(field(state(vector))))[0]

        def kept(t: Any, vector: jax.Array) -> PyTree:
            return each(lambda _, args, y: save_fn(t, y, args) if save_fn else y)(state(vector))

        try:
            slope(t0, start)
        except NotImplementedError:
            return None
        results = []
        for rtol in _TOLERANCES:
            vectors = jnp.asarray(_dop853(slope, t0, times, np.asarray(start), rtol))
            saves = jax.vmap(kept, out_axes=int(bool(ensemble.members)))(
                jnp.asarray(times), vectors
            )
            results.append(jax.device_get(kept(t1, vectors[0]) if save_at is None else saves))
        return results


def _as_a_solve_sees(x: Any) -> Any:
    return jnp.asarray(x) if is_array(x) or isinstance(x, float | complex) else x


def _dop853(slope: Any, t0: float, times: np.ndarray, start: np.ndarray, rtol: float) -> np.ndarray:
    from scipy.integrate import DOP853

    def field(t: float, y: np.ndarray) -> np.ndarray:
        return np.asarray(slope(float(t), y))

    atol = 0.01 * rtol * (np.abs(start).max() or 1.0)
    solver = DOP853(field, t0, start, times[-1], rtol=rtol, atol=atol)
    rows = []
    for t in times:
        while (t - solver.t) * solver.direction > 0:
            if problem := _obstacle(solver) or solver.step():
                raise RuntimeError(
                    f"No reference could be computed beyond t = {solver.t:.6g}: "
                    f"{problem.rstrip('.')}. Pass reference=, or shorten the span."
                )
        rows.append(solver.y if t == solver.t else solver.dense_output()(t))
    return np.array(rows)


def _obstacle(solver: Any) -> str | None:
    if solver.nfev > _MOST_EVALUATIONS:
        return "the problem is too stiff for an explicit solver"
    return None if np.isfinite(solver.f).all() else "the field is not finite"
