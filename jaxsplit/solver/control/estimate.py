"""A trial step with an estimate of its error."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...tracing.control import scan_flows, stacked
from ...tracing.trees import PyTree, select, take
from ..step.splitting import Splitting


class Estimator:
    """Either way the result is of higher order than the error that is estimated.

    That makes the global error proportional to the tolerance.
    """

    def __init__(self, splitting: Splitting, y0: PyTree, args: PyTree) -> None:
        self.splitting, self.y0, self.args = splitting, y0, args
        order, model = splitting.flow_order or splitting.method_order, splitting.method._stand_in()
        if not order:
            raise ValueError("Adaptive steps need a method whose order is known and at least 1.")
        # What a projection drops estimates the error, if it is of lower order than what remains.
        # A sub-solver's leading error is real, so the dropped part can stand for exact flows only.
        exact = all(operator.exact for operator in splitting.operators)
        self.free, self.order = False, order
        if model and exact and splitting.method_order != model.order:
            self.free, self.order = True, model.order
        self.prepare = jax.jit(self._prepare, inline=True)

    def _prepare(self, h: jax.Array) -> Any:
        def prepare(h: jax.Array) -> Any:
            return self.splitting.prepare(h, self.y0, self.args)

        if self.free:
            return prepare(h)
        return stacked(prepare, jnp.stack([h, h / 2]), self.splitting.tune_for)

    def __call__(
        self, t: jax.Array, h: jax.Array, y: PyTree, prepared: Any
    ) -> tuple[PyTree, Any, PyTree]:
        """The step, its status and its error."""
        if self.free:
            return self.splitting.step_and_dropped(t, h, y, self.args, prepared)

        def one(carry: Any, k: Any) -> tuple[Any, Any]:
            """A whole step, and then its two halves. The scan compiles one step."""
            latest, whole = carry
            start, size = jnp.where(k == 2, t + h / 2, t), jnp.where(k == 0, h, h / 2)
            own = take(prepared, jnp.minimum(k, 1))
            new, status = self.splitting.flow_with_status(start, size, latest, self.args, own)
            return select(k == 0, (y, new), (new, whole)), status

        (halves, whole), status = scan_flows(one, (y, y), np.arange(3))
        error = jax.tree.map(jnp.subtract, halves, whole)
        return jax.tree.map(lambda x, e: x + e / (2**self.order - 1), halves, error), status, error
