"""`jnp.interp`, whose table may stand for a smooth curve with many knots in each step.

The piece that holds the real part has no curvature, and that loss would add up to order 2. So the
value at a + ib is that of the parabola through the table at a - b, a and a + b. With no knot
between those, it is the piece itself.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from ..._jax.derivatives import frozen
from ..._jax.trees import is_complex
from ..._jax.unstable.jaxprs import JaxprEqn, called_code, type_of
from .loops import Run
from .values import Pair, Real, Value, by_parts, plain, sides, times_i


def interpolated(run: Run, eqn: JaxprEqn, xs: list[Value]) -> list[Value]:
    code = called_code(eqn)
    result = type_of(eqn.outvars[0])
    if not isinstance(xs[0], Real):
        return run(code, xs)
    a, b, knots = xs[0].value.real, xs[0].value.imag, plain(xs[1])
    unbatched = knots.ndim == 1 and a.shape in ((), result.shape)
    width = _width(*frozen((a, b, knots.astype(a.dtype)))) if unbatched else 1.0
    us, ws = zip(
        *(sides(run(code, [a + k * width * b, *xs[1:]])[0]) for k in (-1, 0, 1)), strict=True
    )

    def parabola(values: Sequence[jax.Array], side: int) -> jax.Array:
        left, middle, right = values
        slope = by_parts(lambda x: x * (side / (2 * width)), right - left)
        bend = by_parts(lambda x: x / (2 * width**2), (right - middle) - (middle - left))
        return middle + times_i(slope) - bend

    u = parabola(us, side=1)
    return [Pair(u, parabola(ws, side=-1)) if is_complex(result) else Real(u)]


def _width(a: jax.Array, b: jax.Array, knots: jax.Array) -> jax.Array:
    """The parabola's half-width as a part of b.

    It narrows near the table's ends, where a span often starts or stops.
    """
    room = jnp.minimum(abs(a - knots[0]), abs(a - knots[-1]))
    return jnp.where(room < abs(b), jnp.maximum(room / abs(b), 0.25), 1)
