"""Symbols with a matrix for each mode, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxsplit as js
from tests.support import central_difference, gap, order_of, truth

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]
X, K = 2 * np.pi * np.arange(7) / 7, np.fft.fftfreq(7, 1 / 7)
Y0 = np.stack([0.5 + 0.3 * np.sin(X), 0.4 + 0.2 * np.cos(2 * X)])
WAVE = np.array([[0 * K, 1 + 0 * K], [-(K**2), 0 * K]])  # Its mode 0 is defective.
CROSS = -0.1 * np.array([[1.0, 0.6], [0, 1]])[..., None] * K**2  # All of its modes are.
CROSS = CROSS + 0.3j * np.array([[0, 1], [1, 0]])[..., None] * K * (K**2 > 1)


def product(symbol, y):
    return np.fft.ifft(np.einsum("ijk,jk->ik", symbol, np.fft.fft(y)))


def exponential(symbol):
    return np.moveaxis(scipy.linalg.expm(np.moveaxis(symbol, -1, 0)), 0, -1)


def reaction(t, y, args):
    return y[::-1] * (1 - y)


@pytest.mark.parametrize("speed", [1.0, 1e18, 1e-18])
def test_a_wave_as_a_first_order_system_in_any_units(speed):
    units = np.array([[1], [speed]])
    operator = js.Fourier(units[..., None] ** 2 * WAVE, coupled=True)
    y = js.solve([operator], (0, 30 / speed), units * Y0, steps=1).y
    u = 0.5 + 12 + 0.3 * np.sin(X) * np.cos(30) + 0.1 * np.cos(2 * X) * np.sin(60)
    assert y.dtype == float and gap(y[0], u) < 1e-13


@pytest.mark.sampled
@pytest.mark.parametrize("stiffness", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("fields", [1, 3])
def test_defective_and_stiff_matrices(fields, stiffness, tuning):
    """A Jordan block has a closed form. It is complex, so the real state turns complex."""
    rates, shift = -stiffness * K**2 + 1j, np.eye(fields, k=1)[..., None]
    symbol, y0 = (
        np.eye(fields)[..., None] * rates + shift,
        np.cos(np.arange(fields)[:, None] + X) + 1,
    )
    series = np.eye(fields)[..., None] + shift + np.eye(fields, k=2)[..., None] / 2
    y = js.solve([js.Fourier(symbol, coupled=True)], (0, 1), y0, steps=1).y
    assert gap(y, product(np.exp(rates) * series, y0)) < 1e-14


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("method", "order", "variant"),
    [
        ("clt2", 2, "balanced"),
        ("complex-triple-jump-4", 4, "plain"),
        ("complex-triple-jump-4", 4, "timed"),
        ("etdrk4", 4, "summed"),
        ("lawson-4", 4, "plain"),
        ("exponential-adams-4", 4, "summed"),
    ],
)
def test_cross_diffusion_keeps_the_order(method, order, variant):
    own = -np.array([[0.05], [0.2]]) * K**2
    whole = CROSS + np.eye(2)[..., None] * own

    def symbol(t, args):
        return whole + 0.3 * t * WAVE * (variant == "timed")

    terms = {
        "summed": [js.Fourier(own, axes=1), js.Fourier(CROSS, coupled=True)],
        "timed": [js.Fourier(symbol, coupled=True)],
    }.get(variant, [js.Fourier(whole, coupled=True)])
    terms.append(js.balanced(reaction) if variant == "balanced" else reaction)

    def field(t, y):
        y = y.reshape(2, 7)
        return np.ravel(product(symbol(t, None), y).real + reaction(t, y, None))

    end, problem = truth(field, (0, 1), Y0.ravel()).reshape(2, 7), js.Problem(terms, (0, 1), Y0)
    found = order_of(lambda n: gap(problem.solve(method=method, steps=n).y, end), 32)
    assert found == pytest.approx(order, abs=0.2)


def test_an_exponential_method_takes_all_fourier_terms_exactly(compilations):
    for factor in 1e3, 2e3:
        terms = [js.Fourier(CROSS, coupled=True), js.Fourier(-factor * K**2)]
        compilations.clear()
        y = js.solve(terms, (0, 1), Y0 + 0j, method="lawson-4", steps=1).y
    expected = product(exponential(CROSS - factor * np.eye(2)[..., None] * K**2), Y0)
    assert not compilations and gap(y, expected) < 1e-14


@pytest.mark.exhaustive
def test_a_gradient_at_a_defective_matrix_between_walls(tuning):
    """The symbol varies along the last axis only, and the state has another before it."""
    k, x = np.arange(5.0), np.pi * (np.arange(5) + 0.5) / 5
    y0 = np.ones((2, 3, 1)) * np.cos(2 * x)

    def matrix(a, xp):
        return -0.1 * xp.array([[1.0, 1], [a, 1]])

    def corner(a):
        operator = js.Fourier(
            matrix(a, jnp)[..., None] * k[None, None] ** 2, transform="dct", coupled=True
        )
        return js.solve([operator], (0, 1), y0, steps=2).y[0, 1, 0]

    def expected(a):
        return (scipy.linalg.expm(4 * matrix(a, np)) @ y0[:, 1, 0])[0]

    value, slope = jax.jit(jax.value_and_grad(corner))(0.0)
    assert gap(value, expected(0)) < 1e-14 and gap(slope, central_difference(expected, 0)) < 1e-10


@pytest.mark.parametrize(
    ("keywords", "state", "message"),
    [
        ({}, (2, 7), "pass coupled=True"),
        ({"coupled": True}, (3, 7), r"shape \(m, m, \*grid\)"),
        ({"coupled": True}, (7, 2), r"shape \(m, m, \*grid\)"),
        ({"coupled": True}, (2, 8), "one wavenumber for each"),
        ({"coupled": True, "axes": (0, 1)}, (2, 7), "The first holds the fields"),
    ],
)
def test_bad_shapes(keywords, state, message):
    with pytest.raises(ValueError, match=message):
        js.solve([js.Fourier(WAVE, **keywords)], (0, 1), np.ones(state), steps=1)
