"""Fitting parameters to observations."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._checks import whole_number
from .._display import bar
from ..solver import Problem
from ..tracing.trees import PyTree, complexify, is_complex, real_dtype
from .comparison import arrays_like
from .parameters import split_parameters


@dataclasses.dataclass(frozen=True)
class Fit:
    """What `fit` returns.

    Attributes:
        args: The problem's `args` with the best parameters that were seen.
        loss: Their mean squared error.
        history: The loss of each iterate, from the start on.
        converged: Whether the parameters came to rest.
        message: Why the fit stopped.
    """

    args: PyTree
    loss: float
    history: np.ndarray = dataclasses.field(repr=False)
    converged: bool
    message: str


def fit(
    problem: Problem,
    times: Any,
    observations: PyTree,
    parameters: Mapping[str, Any] | Sequence[str] | str | None = None,
    *,
    optimizer: Any = None,
    iterations: int = 100,
    progress: bool = True,
    **keywords: Any,
) -> Fit:
    """Minimise the mean squared gap between the saves at `times` and `observations`.

    Args:
        observations: Shaped like the saves (see `save_fn`). NaN or a NumPy mask marks a gap.
        parameters: The keys of `problem.args` to fit, or a dict of them with starting values.
            By default, every float in `args`.
        optimizer: Any Optax optimiser, and L-BFGS by default. It sees each parameter divided by
            its starting size, so a learning rate is relative.
        iterations: The most updates.
        keywords: Passed on to `solve`.

    >>> problem = js.Problem([lambda t, y, args: -args["k"] * y], (0, 1), 1.0, {"k": 1.0})
    >>> t = jnp.array([0.5, 1.0])
    >>> print(f"{js.fit(problem, t, jnp.exp(-2 * t), steps=500, progress=False).args['k']:.4f}")
    2.0000
    """
    iterations = whole_number("iterations", iterations)
    args = keywords.pop("args", problem.args)
    if isinstance(parameters, Mapping) and isinstance(args, dict):
        args = {key: parameters.get(key, value) for key, value in args.items()}
    start, rest = split_parameters(args, parameters)
    x, restore = _scaled(start)
    first = problem.solve(args=eqx.combine(start, rest), save_at=times, **keywords)
    squared_error = _squared_error(observations, first.ys)
    if not jnp.isfinite(squared_error(first.ys)):
        raise ValueError("The saves are not finite at the starting parameters. Start elsewhere.")

    def loss(x: PyTree) -> jax.Array:
        solution = problem.solve(args=eqx.combine(restore(x), rest), save_at=times, **keywords)
        value = squared_error(solution.ys)
        return jnp.where(solution.ok & jnp.isfinite(value), value, jnp.inf)

    best, history, converged, message = _minimise(loss, x, optimizer, iterations, progress)
    fitted = jax.tree.map(lambda x, old: x.item() if old.weak_type else x, restore(best), start)
    return Fit(eqx.combine(fitted, rest), float(np.nanmin(history)), history, converged, message)


def _scaled(start: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """Real unknowns of size about 1, and the way back to parameters."""
    sizes = jax.tree.map(lambda x: float(jnp.abs(x).max()) or 1.0, start)

    def scale(x: jax.Array, size: float) -> Any:
        return (x.real / size, x.imag / size) if is_complex(x) else x / size

    def unscale(like: jax.Array, size: float, x: Any) -> jax.Array:
        return size * (jax.lax.complex(*x) if is_complex(like) else x)

    return jax.tree.map(scale, start, sizes), lambda x: jax.tree.map(unscale, start, sizes, x)


def _filled(x: Any) -> np.ndarray:
    return np.ma.filled(x + 0.0, np.nan) if np.ma.isMaskedArray(x) else np.asarray(x)


def _squared_error(observations: PyTree, saves: PyTree) -> Callable[[PyTree], Any]:
    message = (
        "observations have shape {}, but the saves have {}: one row for each time. Use save_fn to "
        "observe a part of the state."
    )
    observations = arrays_like(observations, saves, _filled, message)
    arrays = jax.tree.leaves(observations)
    count = sum(int(np.isfinite(x).sum()) for x in arrays)
    if not count or any(np.isinf(x).any() for x in arrays):
        raise ValueError("observations need a finite value, and no infinity. NaN marks a gap.")
    dtype = real_dtype(saves)

    def total(y: jax.Array, observed: np.ndarray) -> jax.Array:
        y = complexify(y) if is_complex(observed) else y
        gap = jnp.where(np.isfinite(observed), y, 0) - np.nan_to_num(observed).astype(y.dtype)
        return jnp.sum(gap.real**2 + gap.imag**2).astype(dtype)

    return lambda ys: sum(jax.tree.leaves(jax.tree.map(total, ys, observations))) / count


def _minimise(
    loss: Callable[[PyTree], jax.Array], x: PyTree, optimizer: Any, iterations: int, progress: bool
) -> tuple[PyTree, np.ndarray, bool, str]:
    import optax

    optimizer = optax.with_extra_args_support(optimizer or optax.lbfgs())
    state = optimizer.init(x)
    # A line search has already evaluated the point that it accepts.
    reuses = optax.tree_utils.tree_get(state, "grad") is not None

    @jax.jit
    def update(x: PyTree, state: Any) -> Any:
        if reuses:
            value, gradient = optax.value_and_grad_from_state(loss)(x, state=state)
        else:
            value, gradient = jax.value_and_grad(loss)(x)
        changes, state = optimizer.update(
            gradient, state, x, value=value, grad=gradient, value_fn=loss
        )
        largest = jnp.max(
            jnp.array([jnp.abs(c).max().astype(float) for c in jax.tree.leaves(changes)])
        )
        return *_strong((optax.apply_updates(x, changes), state)), value, largest

    x, state = _strong((x, state))
    best, history = x, list[float]()
    rest = float(np.finfo(real_dtype(x)).eps) ** 0.7
    converged, message = False, f"Stopped after {iterations} iterations."
    with bar("fit", iterations + 1, progress) as shown:
        try:
            for k in range(iterations + 1):
                following, state, value, largest = update(x, state)
                if float(value) < min(history, default=np.inf):
                    best = x
                history.append(float(value))
                shown.set_postfix(loss=f"{history[-1]:.3e}", refresh=False)
                shown.update()
                if not np.isfinite([value, largest]).all():
                    message = f"Iterate {k} diverged, so the best earlier one is returned."
                    break
                if k and largest <= rest:
                    converged, message = True, f"The parameters came to rest in {k} iterations."
                    break
                x = following
        except KeyboardInterrupt:
            if not history:
                raise
            message = "Interrupted, so the best iterate so far is returned."
    return best, np.array(history), converged, message


def _strong(tree: PyTree) -> PyTree:
    """Without weak types, which would change after one update and compile it again."""
    return jax.tree.map(lambda x: jnp.asarray(x).astype(jnp.result_type(x)), tree)
