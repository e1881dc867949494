"""Running an Optax optimiser, and telling a minimum from a standstill."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..._display import bar
from ..._jax.types import PyTree
from ...staging.cache import Jit
from ..convergence.norms import host_vector

if TYPE_CHECKING:
    import optax

# A minimum is checked in at most so many groups: each unknown, or else each array, or else all.
_MOST_GROUPS = 16


class Outcome(NamedTuple):
    """The best unknowns that were seen, the loss of each iterate, and why the run ended."""

    best: PyTree
    history: np.ndarray
    converged: bool
    message: str


class Minimiser:
    """Minimises `loss(x, constants)` over real unknowns x of size about 1, with one compilation.

    `optimizer` is L-BFGS if None, and `eps` is the machine epsilon of the loss's precision.
    `jit` compiles an update.
    """

    def __init__(
        self,
        loss: Callable[[PyTree, PyTree], jax.Array],
        x: PyTree,
        optimizer: "optax.GradientTransformation | None",
        eps: float,
        jit: Jit = jax.jit,
    ) -> None:
        import optax

        optimizer = optax.with_extra_args_support(optimizer or optax.lbfgs())
        self.initial_state, self.eps = _strongly_typed(optimizer.init(x)), eps
        # A line search has already evaluated the point that it accepts.
        stores_gradient = optax.tree_utils.tree_get(self.initial_state, "grad") is not None

        @jit
        def update(
            x: PyTree, state: PyTree, constants: PyTree, moves: bool
        ) -> tuple[PyTree, PyTree, jax.Array, PyTree]:
            """The next x and state, or zeros unless `moves`, and the loss and gradient at `x`."""

            def loss_at(x: PyTree) -> jax.Array:
                return loss(x, constants)

            if stores_gradient:
                value, gradient = optax.value_and_grad_from_state(loss_at)(x, state=state)
            else:
                value, gradient = jax.value_and_grad(loss_at)(x)

            def moved() -> tuple[PyTree, PyTree]:
                extras = {"value": value, "grad": gradient, "value_fn": loss_at}
                changes, new_state = optimizer.update(gradient, state, x, **extras)
                return _strongly_typed((optax.apply_updates(x, changes), new_state))

            # This serves `loss_and_gradient` too, as the gradient of a solve is slow to compile.
            like = jax.eval_shape(moved)
            idle = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)
            return *jax.lax.cond(moves, moved, lambda: idle), value, gradient

        self.update = update

    def loss_and_gradient(self, x: PyTree, constants: PyTree) -> tuple[float, PyTree]:
        outputs = self.update(_strongly_typed(x), self.initial_state, constants, False)
        value, gradient = jax.device_get(outputs[2:])
        return float(value), gradient

    def run(
        self,
        x: PyTree,
        constants: PyTree,
        iterations: int,
        floor: float,
        unit: float,
        progress: bool,
    ) -> Outcome:
        """Update `x` until it rests at a minimum, diverges, is interrupted or `iterations` end.

        A loss below `floor` is taken for rounding. Losses are reported multiplied by `unit`.
        """
        x, state, history = _strongly_typed(x), self.initial_state, list[float]()
        best, next_check, message = x, 1, f"Stopped after {iterations} iterations."
        with bar("fit", iterations + 1, progress) as shown:
            try:
                for k in range(iterations + 1):
                    following, state, value, _ = self.update(x, state, constants, True)
                    if float(value) < min(history, default=np.inf):
                        best = x
                    history.append(float(value))
                    shown.set_postfix(loss=f"{history[-1] * unit:.3e}", refresh=False)
                    shown.update()
                    change = np.abs(host_vector(following, float) - host_vector(x, float)).max()
                    if not np.isfinite([value, change]).all():
                        message = f"Iterate {k} diverged, so the best earlier one is returned."
                        break
                    # An optimiser may also pause, as one that accumulates gradients does.
                    if change <= self.eps**0.7 and k >= min(next_check, iterations):
                        small = max(floor, self.eps ** (2 / 3) * history[0])
                        if not (doubt := self._why_no_minimum(best, constants, small)):
                            message = f"The parameters came to rest in {k} iterations."
                            return Outcome(best, unit * np.array(history), True, message)
                        next_check = k + 1 + k // 2
                        message = f"Stopped after {iterations} iterations. {doubt}"
                    x = following
            except KeyboardInterrupt:
                if not history:
                    raise
                message = "Interrupted, so the best iterate so far is returned."
        return Outcome(best, unit * np.array(history), False, message)

    def _why_no_minimum(self, x: PyTree, constants: PyTree, small: float) -> str | None:
        """A sentence on why `x` is no minimum, or None if it is one.

        Each group of unknowns is probed down its gradient. A loss below `small` is negligible.
        """
        with jax.numpy_dtype_promotion("standard"):
            leaves, (packed, unravel) = jax.tree.leaves(x), ravel_pytree(x)

        def evaluate(vector: np.ndarray) -> tuple[float, np.ndarray]:
            unknowns = unravel(jnp.asarray(vector, packed.dtype))
            value, gradient = self.loss_and_gradient(unknowns, constants)
            return value, host_vector(gradient, float)

        point, ends = np.asarray(packed, float), np.cumsum([leaf.size for leaf in leaves])
        value, slopes = evaluate(point)
        group_of = np.searchsorted(ends, np.arange(len(point)), "right")
        group_of *= len(leaves) <= _MOST_GROUPS
        group_of = np.arange(len(point)) if len(point) <= _MOST_GROUPS else group_of
        masks = (group_of == k for k in np.unique(group_of))
        shapes = {self._loss_shape(evaluate, point, value, slopes, mask, small) for mask in masks}
        if "falling" in shapes:
            return (
                "The optimiser stood still short of a minimum. Give it more iterations, a larger "
                "learning rate or a better start, or give the solve a tighter rtol."
            )
        if shapes == {"flat"} and value > small:
            return "The loss is flat here. Start where the parameters have a smooth effect."
        return None

    def _loss_shape(
        self,
        evaluate: Callable[[np.ndarray], tuple[float, np.ndarray]],
        point: np.ndarray,
        value: float,
        slopes: np.ndarray,
        mask: np.ndarray,
        small: float,
    ) -> str:
        """Whether the loss at `point` is "least", "flat" or "falling" in the unknowns of `mask`.

        `evaluate` gives the loss and its gradient, which are `value` and `slopes` at `point`.
        """
        slopes, size = slopes * mask, max(1, np.abs(point * mask).max())
        direction = size * (slopes / np.abs(slopes).max() if slopes.any() else mask)
        reach, steepness = max(1e-4, self.eps ** (1 / 3)), slopes @ direction
        # At a minimum the slope turns within reach, with little to gain on the way.
        beyond = evaluate(point - reach * direction)[1] @ direction
        if beyond < -(self.eps**0.8) * value:
            # A Newton step gains slope^2 / (2 curvature), with the curvature from the two slopes.
            gain = reach * steepness**2 / (2 * (steepness - beyond))
            return "least" if gain <= max(1e-3 * value, small) else "falling"
        # A gradient does not see a jump, nor the way down from a saddle. And an unknown that
        # starts far too small matters only as far off as its slope says.
        noise = self.eps**0.5 * value + small
        far = [-10 * noise / steepness] if steepness > 1e-30 * noise else []
        lowest = min(evaluate(point + step * direction)[0] for step in (-0.1, 0.1, *far))
        return "falling" if steepness > noise or lowest < value - noise else "flat"


def _strongly_typed(tree: PyTree) -> PyTree:
    """Drop JAX's weak types, which would change after one update and so compile it again."""
    return jax.tree.map(lambda x: jnp.asarray(x).astype(jnp.result_type(x)), tree)
