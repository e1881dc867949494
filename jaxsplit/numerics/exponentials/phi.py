"""The phi functions, which carry a polynomial source through a linear flow.

phi(0, z) = exp(z), and phi(k + 1, z) = (phi(k, z) - 1 / k!) / z. If y' = Ay + s(x) at the time
x h, then y(h) = exp(hA) y + the sum over k of phi(k + 1, hA) times h times the k-th derivative of
s at 0. Those last products are called the *sources* of a flow.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.derivatives import frozen
from ..._jax.trees import combination, scale
from ..._jax.types import PyTree
from . import magnus

Source = Callable[[jax.Array], PyTree]  # From a time to a pytree like the state.


def phis(z: jax.Array, count: int) -> list[jax.Array]:
    """The list of phi(k, z) for k from 0 to `count`, taken entry by entry."""
    values = [jnp.exp(z)]
    if not count:
        return values
    size = frozen(abs(z))
    small, large = jnp.where(size < _reach(count), z, 0), jnp.where(size < _reach(1), 1, z)
    series = [jnp.zeros_like(z)]
    for k in range(_terms(count, z.dtype), 0, -1):
        series.append(1 + scale(np.float64(1 / (k + 1)), small * series[-1]))  # k! phi(k, z)
    unit = 1 / jnp.maximum(size, 1)  # The derivative of 1 / z would square z, which can overflow.
    far, inverse = jnp.exp(large), scale(unit, 1 / scale(unit, large))
    for k in range(1, count + 1):
        far = (far - 1 / math.factorial(k - 1)) * inverse
        near = scale(np.float64(1 / math.factorial(k)), series[-k])
        values.append(jnp.where(size < _reach(k), near, far))
    return values


def exp_less_one_where(keeps: jax.Array, z: jax.Array) -> jax.Array:
    """exp(z), less 1 where `keeps` holds."""
    return jnp.where(keeps, jnp.expm1(z), jnp.exp(z))


def decays_little(z: jax.Array) -> jax.Array:
    """Whether exp(z) is large enough for 1 + (exp(z) - 1) to have all its digits."""
    return frozen(z.real) > -0.5


def _reach(k: int) -> int:
    """For phi(k, z), the recurrence cancels below this |z|, and Taylor's series above it."""
    return max(2, k)


def _terms(count: int, dtype: np.dtype) -> int:
    """The k at which the series may stop, with the last phi function and its derivatives exact."""
    k, term = count, 1.0
    while term > 0.01 * np.finfo(dtype).eps:
        k += 1
        term *= _reach(count) / k
    return k


def sources_of(source: Source | None, t: jax.Array, h: jax.Array, count: int) -> list[PyTree]:
    """The sources of the flow from `t` over `h`, or an empty list if `source` is None.

    `source` is replaced by the polynomial through its values at `count` Gauss nodes. With a `count`
    of 1 it is taken to be constant.
    """
    if source is None:
        return []
    if count == 1:
        terms = [source(t)]
    else:
        nodes = magnus.gauss(count)[0].astype(h.dtype)
        values = [source(t + node * h) for node in nodes]
        middle = values[count // 2]  # Subtracted first, so that a constant source is exact.
        changes = [jax.tree.map(jnp.subtract, value, middle) for value in values]
        terms = [
            combination(jnp.asarray(row, h.real.dtype), changes)
            for row in magnus.derivatives(count)
        ]
        terms[0] = jax.tree.map(jnp.add, terms[0], middle)
    return [jax.tree.map(functools.partial(scale, h), term) for term in terms]
