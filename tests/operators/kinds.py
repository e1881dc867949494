"""One example of each kind of operator, for the tests that every kind has to pass.

Each takes a parameter a, acts on a real state of shape (2, 6), and comes with its field in NumPy.
"""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxsplit as js
from tests.support import matrices

M = matrices(1, size=6)[0]
K = np.fft.fftfreq(6, 1 / 6)
SYMBOL = -0.1 * K**2 + 0.5j * K * (abs(K) < 3)
Y0 = 0.5 + 0.3 * np.sin(np.arange(12.0)).reshape(2, 6)
WEIGHTS = np.linspace(0.5, 1.5, 12).reshape(2, 6)


def like(x, y):
    return jnp.asarray(x).astype(y.dtype)


def partner(t, y, args):
    """Commutes with none of the examples."""
    return like(WEIGHTS, y) * y[::-1] * like(jnp.cos(t), y) / 2


def partner_field(t, y):
    return WEIGHTS * y[::-1] * np.cos(t) / 2


def quadratic(t, y, args):
    return -like(args["a"], y) * y * y


def quadratic_flow(t, h, y, args):
    return y / (1 + like(args["a"], y) * like(h, y) * y)


def coupling(t, y, args):
    return y @ like(M, y).T


class Damping(js.Operator):
    rate: jax.Array

    def prepare(self, h, y, args):
        return jnp.exp(-like(self.rate, y) * like(args["a"], y) * like(h, y))

    def flow(self, t, h, y, args, prepared):
        return prepared * y


class Neural(eqx.Module):
    weight: jax.Array

    def __call__(self, t, y, args):
        return like(args["a"], y) * jnp.tanh(y @ like(self.weight, y).T)


def squared(y):
    return -y * y


def kinds(method):
    """name -> (operator, field for a = 1)."""
    implicit = js.Field(quadratic, diffrax.Kvaerno5())
    paired = js.with_conjugate(lambda t, u, ubar, args: -like(args["a"], u) * u * ubar)
    return {
        "function": (quadratic, squared),
        "field": (js.Field(quadratic, "rk4", substeps=2), squared),
        "exact": (js.Exact(quadratic_flow), squared),
        "flow": (js.Flow(quadratic_flow, order=8), squared),
        "wrapper": (js.Wrapper(quadratic), squared),
        "linear": (js.Linear(lambda args: args["a"] * like(M, args["a"])), lambda y: y @ M.T),
        "fourier": (
            js.Fourier(lambda args: like(args["a"], SYMBOL) * SYMBOL),
            lambda y: np.fft.ifft(SYMBOL * np.fft.fft(y)).real,
        ),
        "sparse": (
            js.Linear(
                scipy.sparse.csr_array(M + M.T), source=lambda args: args["a"] * like(K, args["a"])
            ),
            lambda y: y @ (M + M.T) + K,
        ),
        "affine": (
            js.Affine(lambda t, y, args: like(args["a"], y) * coupling(t, y, args) + 1),
            lambda y: y @ M.T + 1,
        ),
        "diagonal": (
            js.Diagonal(lambda args: -args["a"] * like(WEIGHTS, args["a"])),
            lambda y: -WEIGHTS * y,
        ),
        "part": (js.Part(1, quadratic), lambda y: squared(y) * [[0], [1]]),
        "split": (js.Split([quadratic, coupling], method, 2), lambda y: squared(y) + y @ M.T),
        "conjugate": (paired, squared),
        "custom": (Damping(jnp.float32(0.5)), lambda y: -0.5 * y),
        "module": (Neural(jnp.asarray(M)), lambda y: np.tanh(y @ M.T)),
        "pointwise implicit": (js.Pointwise(implicit), squared),
        "rosenbrock": (js.Pointwise(js.Field(quadratic, "rodas4")), squared),
        "adaptive rosenbrock": (js.Pointwise(js.Field(quadratic, "rodas4", rtol=1e-11)), squared),
        "adaptive diffrax": (js.Field(quadratic, diffrax.Tsit5(), rtol=1e-12), squared),
    }


NAMES = list(kinds("strang"))
