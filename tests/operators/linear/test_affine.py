import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.experimental.sparse import BCOO
from jax.flatten_util import ravel_pytree

import jaxsplit as js
from tests.support import gap, matrices, truth

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]
N = 24
Y0, K = 1 + np.sin(np.arange(N) ** 2.0), np.fft.fftfreq(N, 1 / N)
M = matrices(1, N)[0]

AFFINE = {
    "dirichlet": lambda u: 400 * jnp.diff(jnp.pad(u, 1, constant_values=(1.0, 2.0)), 2),
    "reflected": lambda u: 400 * jnp.diff(jnp.pad(u, 1, "reflect"), 2),
    "held ends": lambda u: jnp.zeros(N).at[1:-1].set(400 * (u[2:] - 2 * u[1:-1] + u[:-2])),
    "upwind": lambda u: 30 * (jnp.roll(u, 1) - u) + jnp.where(K > 0, jnp.gradient(u), 1),
    "convolution": lambda u: jnp.convolve(u, jnp.array([9.0, -20, 9]), "same") - u.mean(),
    "spectral": lambda u: jnp.fft.ifft(-0.1 * K**2 * jnp.fft.fft(u)).real,
    "real spectral": lambda u: jnp.fft.irfft(-np.arange(13.0) * jnp.fft.rfft(u)),
    "sparse": lambda u: BCOO.fromdense(M, nse=N * N) @ u,
    "mass matrix": lambda u: jnp.linalg.solve(3 * np.eye(N) + M, -u),
    "scaled entry": lambda u: -(u**1).at[2].multiply(3.0),
    "constant": lambda u: jnp.ones(N),
}


def exact(f, y0):
    """The flow over (0, 1), from the values of `f` on a basis of real vectors."""
    start, unravel = ravel_pytree(jax.tree.map(lambda x: (x.real, x.imag), y0))

    def state(vector):
        pairs = unravel(vector)
        return jax.tree.map(
            lambda x, p: p[0] + 1j * p[1] if x.dtype == complex else p[0], y0, pairs
        )

    def field(vector):
        return ravel_pytree(jax.tree.map(lambda x: (x.real, x.imag), f(state(vector))))[0]

    values = np.array(jax.jit(jax.vmap(field))(np.eye(len(start) + 1, len(start)))).T
    values[:, :-1] -= values[:, -1:]
    flow = scipy.linalg.expm(np.vstack([values, np.zeros(len(start) + 1)]))
    return state((flow @ np.append(start, 1))[:-1])


def end(f, y0, **keywords):
    return js.solve([js.Affine(lambda t, y, args: f(y))], (0, 1), y0, steps=1, **keywords).y


@pytest.mark.sampled
@pytest.mark.parametrize("name", AFFINE)
def test_matches_the_exponential(name):
    assert gap(end(AFFINE[name], Y0), exact(AFFINE[name], Y0)) < 1e-11


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("f", "y0"),
    [
        (lambda y: {"q": y["p"], "p": 1 - 400 * y["q"]}, {"q": Y0, "p": Y0[::-1]}),
        (lambda u: 3j * u + u.conj()[::-1], Y0 + 0.5j),
        (lambda y: (-y[0] + y[1].real, 2j * y[1] + y[0]), (Y0, Y0 + 1j)),
    ],
    ids=["pytree", "conjugate", "mixed"],
)
def test_states(f, y0):
    assert gap(end(f, y0), exact(f, y0)) < 1e-11


def test_a_small_state_beside_a_large_source_keeps_its_digits():
    source = np.array([1e12, 0])
    y = end(lambda y: source - y, np.array([0, 1e-12]))
    np.testing.assert_allclose(y, [-1e12 * np.expm1(-1), 1e-12 * np.exp(-1)], 1e-14)


@jax.custom_jvp
def straight_through(y):
    return 2 * y


straight_through.defjvp(lambda x, t: (straight_through(*x), t[0]))


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (lambda y: y * y, "mul"),
        (lambda y: 1e-30 * jnp.sin(y) - y, "sin"),
        (lambda y: jnp.where(y > 5, 0, y), "gt"),
        (lambda y: y.at[0].multiply(y[1]), "scatter-mul"),
        (lambda y: 1 / y, "div"),
        (lambda y: y.astype(int).astype(float), "convert_element_type"),
        (lambda y: jnp.linalg.solve(jnp.diag(y), Y0), "lu|mul|custom_linear_solve"),
        (lambda y: jax.lax.fori_loop(0, 2, lambda _, x: x * y, y), "mul"),
        (lambda y: y.at[:].apply(jnp.sin), "scatter|sin"),
        (lambda y: jax.lax.cond(y[0] > 5, jnp.negative, jnp.positive, y), "gt"),
        (jax.lax.stop_gradient, "stop_gradient"),
        (straight_through, "a custom derivative"),
    ],
)
def test_any_other_function_is_refused(f, cause):
    with pytest.raises(ValueError, match=f"operator 1 .* is not affine in y.*({cause})"):
        end(f, Y0)


def test_a_real_fft_takes_complex_steps():
    operators = [js.Affine(lambda t, u, args: AFFINE["spectral"](u)), lambda t, u, args: -u * u]
    exact = truth(lambda t, u: AFFINE["spectral"](u) - u * u, (0, 0.1), Y0)
    assert gap(js.solve(operators, (0, 0.1), Y0, method="cstrang3", steps=32).y, exact) < 1e-7


@pytest.mark.exhaustive
def test_a_time_that_goes_unread_sets_no_limit():
    operators = [js.Affine(jax.jit(lambda t, u, args: 1 - u)), lambda t, u, args: -u * u]
    assert js.solve(operators, (0, 1), 1.0, rtol=1e-3).steps < 30
