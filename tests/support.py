"""Problems with independent solutions, and measurements that tests share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxsplit as js


def matrices(count, size=3, seed=0):
    """Matrices that do not commute."""
    return np.random.default_rng(seed).normal(size=(count, size, size)) / np.sqrt(size * count)


def product(matrix):
    return lambda t, y, args: jnp.asarray(matrix, y.dtype) @ y


def truth(field, t_span, y0, times=None):
    """SciPy's solution at `times`, or at the end."""
    result = solve_ivp(field, t_span, y0, "DOP853", times, rtol=1e-13, atol=1e-14)
    return result.y[:, -1] if times is None else result.y.T


def gap(a, b):
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return np.max([np.abs(np.asarray(x) - np.asarray(y)).max() for x, y in pairs])


def order_of(error, steps):
    """The slope of `error(steps)` from `steps` to twice as many."""
    return np.log2(error(steps) / error(2 * steps))


def central_difference(f, x, h=1e-3):
    """A fourth-order estimate of f'(x)."""
    values = [np.asarray(f(x + k * h)) for k in (-2, -1, 1, 2)]
    return (values[0] - 8 * values[1] + 8 * values[2] - values[3]) / (12 * h)


def decay(t, y, args):
    return -y


# The same term in the other forms. Stored pickles refer to these by name.
def decay_flow(t, h, y, args):
    return y * jnp.exp(-h)


def decay_with_key(t, h, y, args, key):
    return y * jnp.exp(-h)


def decay_of_pair(t, u, ubar, args):
    return -u


def forcing(t, y, args):
    return jnp.cos(t).astype(y.dtype)


def forced_solution(t):
    """The solution of y' = -y + cos t from y(0) = 0."""
    return (np.cos(t) + np.sin(t) - np.exp(-t)) / 2


def square(t, y, args):
    return y * y


# The square, with a derivative in reverse mode only.
squared = jax.custom_vjp(jnp.square)
squared.defvjp(lambda x: (x * x, x), lambda x, cotangent: (2 * x * cotangent,))


def rate(t, y, args):
    return -args["a"].astype(y.dtype) * y


FORCED = js.Problem((decay, forcing), (0.0, 1.0), 0.0)
RICCATI = js.Problem((rate, square), (0.0, 1.0), 0.5, {"a": 1.0})


def riccati_solution(t, y0=0.5, a=1.0):
    """The solution of y' = -a y + y^2."""
    return a / (1 + (a / y0 - 1) * np.exp(a * t))


ONCE = pytest.mark.parametrize("tuning", ["cpu"], indirect=True)  # Where the tuning plays no part.
