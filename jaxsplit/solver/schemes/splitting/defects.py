"""How far some flows are from exact, for an error estimate that takes them to be."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ...._jax.transforms import vary_like
from ...._jax.trees import complexify, select
from ...._jax.types import Numeric, PyTree
from ....operators.bound import Bound
from .complex_steps import Widening


def defects_of(
    operators: Sequence[Bound],
    widening: Widening,
    t: jax.Array,
    h: jax.Array,
    y: PyTree,
    args: PyTree,
) -> list[PyTree]:
    """For each operator: its flow over `h` less two flows over half of it, which is 0 if exact."""
    t, h, start = complexify(t), complexify(h), widening.widened(y)

    def defect(operator: Bound) -> PyTree:
        def one(carry: tuple[PyTree, PyTree], k: Numeric) -> tuple[tuple[PyTree, PyTree], None]:
            """The whole flow, and then its halves. The scan compiles one flow."""
            (latest, whole), size = carry, jnp.where(k == 0, h, h / 2)
            time, prepared = jnp.where(k == 2, t + size, t), operator.prepare(size, start, args)
            new = operator.flow(time, size, latest, args, prepared)
            return select(k == 0, (start, new), (new, whole)), None

        halves, whole = jax.lax.scan(one, vary_like((start, start), (start, h)), np.arange(3))[0]
        return widening.projected(jax.tree.map(jnp.subtract, whole, halves), y)[0]

    return list(map(defect, operators))
