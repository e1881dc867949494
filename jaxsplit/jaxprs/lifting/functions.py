"""Smooth functions of real values that JAX lacks for complex ones, or evaluates unsafely."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import wofz

from ..._jax.unstable.tracing import is_traced
from . import switches
from .values import Real, Value, as_complex, by_parts, times_i

_ERF_SERIES = [
    2 / math.sqrt(math.pi) * (-1) ** k / math.factorial(k) / (2 * k + 1) for k in range(7)
]


def whole_power(x: Real, n: int) -> Real:
    """x^n. An even power goes by the square, if that is known."""
    base, power = (x.square(), n // 2) if x.square and n % 2 == 0 else (x.value, n)
    result = jax.lax.integer_pow(base, power)
    return Real(_with_pole(base == 0, result) if n < 0 else result)


def quotient(x: Value, y: Real) -> Real:
    """x / y, written to be linear in x, which may be a tangent."""
    z, pole = as_complex(x), y.value == 0
    infinite = z.real / jnp.where(pole, y.value.real, 1)
    return Real(jnp.where(pole, infinite.astype(z.dtype), z / y.value))


def _with_pole(pole: jax.Array, z: jax.Array) -> jax.Array:
    """`z`, infinite at a `pole`. exp(-1 / x) counts on that, but a complex 1 / 0 is NaN."""
    return jnp.where(pole, jnp.inf, z)


def _power(x: Value, y: Value) -> Real:
    known = not (isinstance(y, Real) or is_traced(y)) and np.ndim(y) == 0
    if known and float(y).is_integer() and abs(float(y)) <= 64:
        return whole_power(x, int(y))
    x, y = as_complex(x), as_complex(y)
    return Real(_with_pole((x == 0) & (y.real < 0), jax.lax.pow(x, y)))


def _logistic(x: Real) -> Real:
    """1 / (1 + exp(-x)), written so that no overflow makes a complex number NaN."""
    positive = x.value.real >= 0
    small = jnp.exp(jnp.where(positive, -x.value, x.value))
    return Real(jnp.where(positive, 1, small) / (1 + small))


def _erfc(x: Real) -> Real:
    positive = x.value.real >= 0
    z = jnp.where(positive, x.value, -x.value)
    tail = jnp.exp(-z * z) * wofz(times_i(z))
    return Real(jnp.where(positive, tail, 2 - tail))


def _erf(x: Real) -> Real:
    """The error function. Near 0 it is a series, because 1 - erfc would lose its digits."""
    near = abs(x.value) < 0.1
    z = jnp.where(near, x.value, 0)
    series = sum(a * z ** (2 * k + 1) for k, a in enumerate(_ERF_SERIES))
    return Real(jnp.where(near, series, 1 - _erfc(x).value))


def normal_distribution(x: Real) -> Real:
    """`ndtr`. Newer JAX computes it from the bits of its argument."""
    return Real(_erfc(Real(-math.sqrt(0.5) * x.value)).value / 2)


def _cube_root(x: Real) -> Real:
    side = switches.sign(x)
    return Real(by_parts(lambda part: side * part, switches.absolute(x).value ** (1 / 3)))


def _angle(y: Value, x: Value) -> Real:
    """atan2(y, x): the angle of the real parts, plus the small angle from there."""
    y, x = as_complex(y), as_complex(x)
    base = jax.lax.stop_gradient(jnp.arctan2(y.real, x.real))
    c, s = as_complex(jnp.cos(base)), as_complex(jnp.sin(base))
    along, across = x * c + y * s, y * c - x * s
    return Real(as_complex(base) + jnp.arctan(across / jnp.where(along == 0, 1, along)))


RULES: dict[str, Callable[..., Real]] = {
    "sqrt": lambda x: Real(jnp.sqrt(x.value), lambda: x.value),
    "rsqrt": lambda x: Real(_with_pole(x.value == 0, jax.lax.rsqrt(x.value))),
    "square": lambda x: whole_power(x, 2),
    "pow": _power,
    "logistic": _logistic,
    "erf": _erf,
    "erfc": _erfc,
    "cbrt": _cube_root,
    "atan2": _angle,
}
