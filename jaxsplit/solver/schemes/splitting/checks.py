"""Two faults that complex steps would hide: leaving a real domain, and a flow that is not exact."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ...._jax.derivatives import frozen
from ...._jax.transforms import vary_like
from ...._jax.trees import complexify, is_complex, scale, select
from ...._jax.types import Numeric, PyTree
from ...._status import Status, StatusCode, status_unless
from ....numerics.sizes import rounding_of
from ....operators.bound import Bound
from .complex_steps import Widening

# Tails that rounding or ringing takes just below 0 do no harm. So an imaginary change counts only
# beyond this share of the largest change in its array.
_HARMLESS = 0.01


def domain_status(
    operators: Sequence[Bound],
    widening: Widening,
    t: jax.Array,
    h: jax.Array,
    y: PyTree,
    args: PyTree,
) -> StatusCode:
    """A failure if one of the operators is not real at the real `t` and `y`, where a step starts.

    Real steps would give NaN there. Complex ones would drop the imaginary part, and go on.
    """
    if not operators:
        return None
    operators, t, h, y, args = frozen((operators, t, h, y, args))
    is_outside = jnp.asarray(False)
    for operator in operators:
        wide = _change(operator, complexify(t), complexify(h), widening.widened(y), args)
        changes = widening.projected(wide, complexify(y))[0]
        for x, change in zip(jax.tree.leaves(y), jax.tree.leaves(changes), strict=True):
            if x.size and not is_complex(x):
                limit = _HARMLESS * _top(change.real) + 4 * rounding_of(_top(x))
                is_outside |= _top(change.imag) > limit
    return status_unless(~is_outside, Status.OUTSIDE_DOMAIN)


def _change(operator: Bound, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
    """About what a flow of `h` adds to `y`. The field costs less, if the operator has one."""
    try:
        return jax.tree.map(functools.partial(scale, h.real), operator.field(t, y, args))
    except NotImplementedError:
        new = operator.flow(t, h, y, args, operator.prepare(h, y, args))
        return jax.tree.map(jnp.subtract, new, y)


def _top(x: jax.Array) -> jax.Array:
    return abs(x).max()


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
