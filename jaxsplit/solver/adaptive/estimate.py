"""A trial step with an estimate of its error."""

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.control import checkpointed, scan_flows
from ..._jax.trees import is_huge, select, take
from ..._jax.types import PyTree
from ..._status import Flowed
from ..loop.state import Point
from ..schemes.preparing import for_each_size
from ..schemes.scheme import Scheme, Step, checked_step


class Estimator:
    """Takes a step with the scheme's own error estimate, or else by step doubling.

    Either way the result is of higher order than the error that is estimated. That makes the global
    error proportional to the tolerance.
    """

    def __init__(self, scheme: Scheme, y0: PyTree, args: PyTree, tune_for: str) -> None:
        self.scheme, self.y0, self.args, self.tune_for = scheme, y0, args, tune_for
        if not scheme.order:
            raise ValueError("Adaptive steps need a method whose order is known and at least 1.")
        self.estimate = scheme.estimate(y0)
        if not self.estimate and scheme.has_history(y0, args):
            # Halving a step leaves its history as it is, so the error does not fall by 2^order.
            raise ValueError(
                f"{type(scheme).__name__} has a memory but no error estimate, so it cannot take "
                "rtol. Give steps or dt, or use a one-step method such as 'strang'."
            )
        self.order: int = self.estimate.order if self.estimate else scheme.order
        self.prepare = jax.jit(self._prepare, inline=True)

    def of(self, scheme: Scheme) -> "Estimator":
        """The estimator of a variant of the scheme."""
        return Estimator(scheme, self.y0, self.args, self.tune_for)

    def _prepare(self, h: jax.Array) -> PyTree:
        def prepare(h: jax.Array) -> PyTree:
            return self.scheme.prepare(h, self.y0, self.args)

        if self.estimate:
            return prepare(h)
        return for_each_size(prepare, jnp.stack([h, h / 2]), self.tune_for)

    def __call__(
        self, t: jax.Array, h: jax.Array, start: Point, prepared: PyTree
    ) -> tuple[Step, PyTree]:
        """The step and its error."""
        if self.estimate:
            step, error = self.estimate.step(t, h, start.y, self.args, prepared, start.memory)
            return checked_step(self.scheme, step, *start), error

        def one(carry: tuple[PyTree, PyTree, PyTree], k: jax.Array) -> Flowed:
            """A whole step, and then its two halves. The scan compiles one step."""
            latest, whole, memory = carry
            time, size = jnp.where(k == 2, t + h / 2, t), jnp.where(k == 0, h, h / 2)
            for_size = take(prepared, jnp.minimum(k, 1))
            step = self.scheme.step(time, size, latest, self.args, for_size, memory)
            new, status, memory = checked_step(self.scheme, step, *start)
            return (*select(k == 0, (start.y, new), (new, whole)), memory), status

        # Reverse mode would otherwise keep the stages of all three steps at once.
        each = checkpointed(one) if is_huge(start.y) else one
        (halves, whole, memory), status = scan_flows(each, (start.y, *start), np.arange(3))
        error = jax.tree.map(jnp.subtract, halves, whole)
        y = jax.tree.map(lambda x, e: x + e / (2**self.order - 1), halves, error)
        return Step(y, status, memory), error


def steps_in_a_trial(scheme: Scheme, y: PyTree) -> int:
    return 1 if scheme.estimate(y) else 3
