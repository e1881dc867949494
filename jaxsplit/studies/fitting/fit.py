"""Fitting parameters to observations."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ..._checks import whole_number
from ..._interrupts import interruptible
from ..._jax.sharding import inside_mesh_of
from ..._jax.trees import complexify, from_real_parts, is_complex, real_dtype, real_parts, scale
from ..._jax.types import PyTree
from ...solver import Problem, make_plan
from ...staging.cache import Jit
from ..convergence.comparison import arrays_like
from .minimise import Minimiser
from .parameters import split_parameters

if TYPE_CHECKING:
    import optax


@dataclasses.dataclass(frozen=True)
class Fit:
    """What `fit` returns.

    Attributes:
        args: The problem's `args` with the best parameters that were seen.
        loss: The mean squared error with those parameters.
        history: The loss of each iterate, from the start on.
        converged: Whether the parameters came to rest at a minimum, which may be a local one.
        message: Why the fit stopped.
    """

    args: PyTree
    loss: float
    history: np.ndarray = dataclasses.field(repr=False)
    converged: bool
    message: str


@interruptible
def fit(
    problem: Problem,
    times: ArrayLike,
    observations: PyTree,
    parameters: Mapping[str, PyTree] | Sequence[str] | str | None = None,
    *,
    optimizer: "optax.GradientTransformation | None" = None,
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
            its starting size, so a learning rate is relative. Data beyond a factor of 1000 from 1
            are divided by their size too. The default also rescales entries of one array that
            differ in units.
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
    first = problem.solve(args=eqx.combine(start, rest), save_at=times, **keywords)
    observations = _checked_observations(observations, first.ys)
    zeros = jax.tree.map(np.zeros_like, first.ys)
    gap, data_size = (_rms_gap_on_host(ys, observations) for ys in (first.ys, zeros))
    if not np.isfinite(gap):
        cause = f"are lost to the stop at t = {first.t:g}" if first.stopped else "are not finite"
        raise ValueError(f"The saves {cause} at the starting parameters. Start elsewhere.")
    # A user's optimiser sees ordinary data unscaled, so that its learning rate keeps its meaning.
    unit = (gap if optimizer is None else _scale_for(data_size or gap)) or 1.0

    def loss(x: PyTree, sizes: PyTree) -> jax.Array:
        args = eqx.combine(_restored(start, sizes, x), rest)
        solution = problem.solve(args=args, save_at=times, **keywords)
        value = _mean_square_gap(solution.ys, observations, unit)
        return jnp.where(solution.ok & jnp.isfinite(value), value, jnp.inf).astype(real_dtype(x))

    sizes = jax.tree.map(lambda x: np.full(x.shape, abs(x).max() or 1, x.real.dtype), start)
    x = _unknowns(start, sizes)
    eps = max(float(np.finfo(real_dtype(tree)).eps) for tree in (x, first.ys))
    floor = (100 * eps * data_size / unit) ** 2
    with inside_mesh_of(first.y):
        minimiser = Minimiser(loss, x, optimizer, eps, _jit_for(problem, times, args, keywords))
        if optimizer is None:
            sizes = _sizes_from_slopes(start, sizes, minimiser.loss_and_gradient(x, sizes)[1])
            x = _unknowns(start, sizes)
        best, history, converged, message = minimiser.run(
            x, sizes, iterations, floor, unit**2, progress
        )
    fitted = _restored(start, sizes, best)
    fitted = jax.tree.map(lambda x, old: x.item() if old.weak_type else x, fitted, start)
    return Fit(eqx.combine(fitted, rest), float(np.nanmin(history)), history, converged, message)


def _jit_for(problem: Problem, times: ArrayLike, args: PyTree, keywords: dict[str, Any]) -> Jit:
    """What compiles an update. If a single solve is long enough to pause, an update pauses too."""
    given = {name: value for name, value in keywords.items() if name != "throw"}
    return make_plan(problem._call({**given, "args": args, "save_at": times})).jit


def _unknowns(start: PyTree, sizes: PyTree) -> PyTree:
    """What the optimiser sees: each parameter over its size, and a complex one as a real pair."""
    return real_parts(jax.tree.map(lambda x, size: x / size.astype(x.dtype), start, sizes))


def _restored(start: PyTree, sizes: PyTree, x: PyTree) -> PyTree:
    """The parameters that the unknowns `x` stand for: the inverse of `_unknowns`."""
    return jax.tree.map(scale, sizes, from_real_parts(x, start))


def _sizes_from_slopes(start: PyTree, sizes: PyTree, gradient: PyTree) -> PyTree:
    """Improve the parameters' sizes, from the gradient of a loss that starts at 1.

    The reach of an entry, size / |slope|, is the change in it that would remove that loss. An array
    that starts at 0 takes its least reach as its size. An entry whose value and reach are both far
    below the size of its array has other units, and takes the larger of the two.
    """

    @np.errstate(divide="ignore", invalid="ignore")
    def leaf(
        x: jax.Array, size: np.ndarray, slope: np.ndarray | tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        reach = size / np.abs(slope).reshape(-1, *x.shape).max(0)
        if not x.any() and 0 < reach.min() < np.inf:
            size = np.full_like(size, _scale_for(reach.min()))
        entry_size = np.maximum(reach, np.abs(x))
        has_other_units = (entry_size > 0) & (entry_size < 1e-3 * size)
        return np.where(has_other_units, entry_size, size).astype(size.dtype)

    return jax.tree.map(leaf, start, sizes, gradient)


def _scale_for(size: float) -> float:
    """What to divide by: 1 if `size` is within a factor of 1000 of 1, and else `size`."""
    return 1.0 if 1e-3 <= size <= 1e3 else size


def _masked_as_nan(x: PyTree) -> np.ndarray:
    return np.ma.filled(x + 0.0, np.nan) if np.ma.isMaskedArray(x) else np.asarray(x)


def _checked_observations(observations: PyTree, saves: PyTree) -> PyTree:
    message = (
        "observations have shape {}, but the saves have {}: one row for each time. Use save_fn to "
        "observe a part of the state."
    )
    observations = arrays_like(observations, saves, _masked_as_nan, message)
    arrays = jax.tree.leaves(observations)
    if not any(np.isfinite(x).any() for x in arrays) or any(np.isinf(x).any() for x in arrays):
        raise ValueError("observations need a finite value, and no infinity. NaN marks a gap.")
    return observations


def _rms_gap_on_host(ys: PyTree, observations: PyTree) -> float:
    """The root mean square of y - observed over the observed entries, in double precision.

    It sets the unit of the loss. Until there is one, a square could overflow in single precision.
    """
    pairs = zip(jax.tree.leaves(ys), jax.tree.leaves(observations), strict=True)
    gaps = np.concatenate([(np.asarray(y, complex) - x)[np.isfinite(x)] for y, x in pairs])
    return float(np.sqrt(np.mean(abs(gaps) ** 2)))


def _mean_square_gap(ys: PyTree, observations: PyTree, unit: float) -> jax.Array:
    """The loss: mean |(y - observed) / unit|^2 over the observed entries, in the dtype of `ys`."""

    def total(y: jax.Array, observed: np.ndarray) -> jax.Array:
        y = complexify(y) if is_complex(observed) else y
        gap = jnp.where(np.isfinite(observed), y, 0) - np.nan_to_num(observed).astype(y.dtype)
        return jnp.sum((gap.real / unit) ** 2 + (gap.imag / unit) ** 2).astype(real_dtype(ys))

    count = sum(int(np.isfinite(x).sum()) for x in jax.tree.leaves(observations))
    return jnp.asarray(sum(jax.tree.leaves(jax.tree.map(total, ys, observations))) / count)
