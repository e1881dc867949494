"""A matrix exponential that stays accurate for very stiff matrices.

`jax.scipy.linalg.expm` gives NaN at large norms. Letting it square more often is no cure: the
scaled exponential of a slow mode is 1 plus almost nothing, and its digits are rounded away. So
the squaring here stores each diagonal entry minus 1, until it has decayed and needs its own digits.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.transforms import any_lane
from ..._jax.trees import added, full_precision, scale, select
from ..._jax.types import Numeric

_RADIUS = 0.3  # The series below is exact to double precision within this norm.
_GROUP = 8  # Squarings run in 8 groups of 8, so that a gradient stores 16 matrices at most.
# Up to this many rows, a GPU runs all the squarings, masked, and does not wait to skip any.
# A larger product costs more than a wait.
_SMALL = 256


class _Squaring(NamedTuple):
    """The state between squarings. The exponential so far is value + diag(ones)."""

    value: jax.Array
    ones: jax.Array  # 1 for each diagonal entry that is stored minus 1, and 0 once it has decayed.
    left: jax.Array  # The number of squarings still to do.
    phis: list[jax.Array]


_Update = Callable[[_Squaring], _Squaring]


@functools.partial(jax.jit, static_argnames=("tune_for", "count"), inline=True)
def expm(matrix: jax.Array, tune_for: str, count: int) -> list[jax.Array]:
    """The list of phi(k, matrix) for k from 0 to `count`, which starts with the exponential.

    Any axes after the first two hold a grid of small matrices, which each get their own result.
    The exponential is NaN if the norm is so large that 64 squarings do not suffice.
    """
    # jnp.diagonal would trace a branch.
    diagonal = jnp.expand_dims(jnp.eye(len(matrix), dtype=bool), range(2, matrix.ndim))
    squarings = jnp.maximum(0, jnp.ceil(jnp.log2(_norm(matrix) / _RADIUS)))

    def square(carry: _Squaring) -> _Squaring:
        value, ones, left, phis = carry
        decayed = jnp.where(abs(jnp.where(diagonal, value, 0).sum(0) + ones) < 0.5, ones, 0)
        value, ones = value + jnp.where(diagonal, decayed[None], 0), ones - decayed
        factor = jnp.where(left > 0, value, 0)  # A spare squaring must not overflow in a gradient.
        squared = _product(factor, factor) + (ones[:, None] + ones[None]) * factor
        phis = select(left > 0, _doubled(phis, factor, ones), phis)
        return _Squaring(jnp.where(left > 0, squared, value), ones, left - 1, phis)

    def while_needed(update: _Update) -> _Update:
        """`update`, repeated up to `_GROUP` times while squarings are left."""

        def step(_: jax.Array, carry: _Squaring) -> _Squaring:
            if tune_for == "gpu" and matrix.size <= _SMALL**2:
                return update(carry)
            return jax.lax.cond(any_lane((carry.left > 0).any()), update, lambda same: same, carry)

        return lambda carry: jax.lax.fori_loop(0, _GROUP, jax.checkpoint(step), carry)

    small = scale(jnp.ldexp(jnp.ones_like(squarings), -squarings.astype(int)), matrix)
    identity = diagonal.astype(matrix.dtype)
    value, ones = _series(small, identity), jnp.ones_like(small[0])
    start = _Squaring(value, ones, squarings, _phi_series(small, identity, count))
    value, ones, left, phis = while_needed(while_needed(square))(start)
    return [jnp.where(left > 0, jnp.nan, value + jnp.where(diagonal, ones[None], 0)), *phis]


def _phi_series(a: jax.Array, identity: jax.Array, count: int) -> list[jax.Array]:
    """phi(k, a) for k from 1 to `count`, each by Taylor's series through degree 12 or more."""
    if not count:
        return []

    def lower(phi: jax.Array, factor: Numeric) -> tuple[jax.Array, jax.Array]:
        return (factor * identity + _product(a, phi),) * 2

    factors = np.array([1 / math.factorial(k) for k in range(count + 12, 0, -1)], a.dtype)
    last = jax.lax.scan(lambda x, c: (lower(x, c)[0], None), 0 * a, factors[:-count])[0]
    return list(jax.lax.scan(lower, last, factors[-count:])[1][::-1])


def _doubled(phis: list[jax.Array], value: jax.Array, ones: jax.Array) -> list[jax.Array]:
    """The phi functions of 2A, from `phis` of A and from exp(A) = value + diag(ones).

    phi(k, 2A) = (exp(A) phi(k, A) + the sum over j from 1 to k of phi(j, A) / (k - j)!) / 2^k.
    """

    def doubled(k: int, phi: jax.Array) -> jax.Array:
        lower = sum(phis[j] / math.factorial(k - j) for j in range(k + 1))
        return (_product(value, phi) + ones[:, None] * phi + lower) / 2 ** (k + 1)

    return [doubled(k, phi) for k, phi in enumerate(phis)]


def _series(a: jax.Array, identity: jax.Array) -> jax.Array:
    """exp(a) - I through degree 12, by Horner's rule in a^3."""
    a2 = _product(a, a)
    a3 = _product(a2, a)

    def block(k: int) -> jax.Array:
        c = [1 / math.factorial(k + i) for i in range(3)]
        return (c[0] if k else 0.0) * identity + c[1] * a + c[2] * a2

    total = block(9) + a3 / math.factorial(12)
    for k in (6, 3, 0):
        total = block(k) + _product(a3, total)
    return total


def _product(a: jax.Array, b: jax.Array) -> jax.Array:
    if a.ndim > 2:  # XLA takes a grid of tiny products far faster as sums of whole arrays.
        return added(a[:, k, None] * b[None, k] for k in range(len(a)))
    return jnp.matmul(a, b, precision=full_precision(a))


def _norm(a: jax.Array) -> jax.Array:
    """An upper bound on the 1-norm, with no derivative.

    Entries in very different units, as in a wave equation, inflate that beyond all the squarings.
    Products do not depend on the units, so the bound in even ones then serves, with a wide margin.
    """
    moduli = jax.lax.stop_gradient(jnp.abs(a.real) + jnp.abs(a.imag))
    rows, columns = moduli.sum(axis=1), moduli.sum(axis=0)
    units = jnp.sqrt(jnp.sqrt(1 + rows) / jnp.sqrt(1 + columns))
    evened = (moduli / units[:, None]).sum(axis=0) * units
    return jnp.minimum(columns.max(axis=0), 2.0**20 * evened.max(axis=0))[None, None]
