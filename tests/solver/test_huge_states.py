"""From 2^18 entries, a solve takes other ways that spare memory, and give the same answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from experiments.benchmark import memory
from tests.support import ONCE, gap

pytestmark = pytest.mark.standard_promotion
N, COPIES = 64, 64**2  # A problem on a line of N points, repeated, is huge.
X, K = 2 * np.pi * np.arange(N) / N, np.fft.fftfreq(N, 1 / N)
LINE = 0.3 + 0.2 * np.sin(X) * np.exp(np.cos(X) - 1)


def on_copies(solve, y0=LINE):
    """The results for the line, and for one of its many copies."""
    return solve(y0), solve(np.repeat(y0[..., None, :], COPIES, -2))[..., 7, :]


@ONCE
@pytest.mark.sampled
@pytest.mark.parametrize("name", list(memory.fisher_solves("cpu", N))[:4])
def test_the_memory_in_states(name):
    solve, most = memory.fisher_solves("cpu", N)[name]
    grid = jax.ShapeDtypeStruct((N, N, N), float)
    assert round(memory.states_of(solve, grid, 1.0, "cpu")) <= most


@pytest.mark.sampled
@pytest.mark.parametrize("method", ["cstrang3", "clt3"])
@pytest.mark.parametrize("speed", [0, 1j], ids=["even", "odd"])
def test_conjugate_steps_share_their_exponentials(method, speed):
    terms = [js.Fourier(-0.1 * K**2 + speed * K), memory.growth, js.Diagonal(np.cos(X))]
    assert (
        gap(*on_copies(lambda y: js.solve(terms, (0, 1), y, args=2.0, steps=2, method=method).y))
        < 1e-14
    )


@ONCE
@pytest.mark.parametrize("symbol", [-2, -0.5, 0.5j - 1])
def test_a_symbol_that_is_a_python_number(symbol):
    terms = [js.Fourier(symbol, axes=-1)]
    for y in on_copies(lambda y: js.solve(terms, (0, 1), y, steps=1).y):
        assert gap(y, np.exp(symbol) * LINE) < 1e-14


@ONCE
@pytest.mark.exhaustive
def test_adaptive_steps_and_their_gradient():
    terms = [js.Fourier(lambda a: -0.1 * a * K**2), memory.growth]

    def value_and_slope(y, **keywords):
        def end(a):
            return js.solve(terms, (0, 0.3), y, args=a, **keywords).y.reshape(-1, N)[0, 3]

        return jax.value_and_grad(end)(1.0)

    found = value_and_slope(np.tile(LINE, (COPIES, 1)), rtol=1e-4, max_steps=64)
    np.testing.assert_allclose(found, value_and_slope(LINE, steps=50, method="cstrang3"), 1e-4)


def second_difference(u):
    return jnp.roll(u, 1, -1) - 2 * u + jnp.roll(u, -1, -1)


AFFINE = {
    "advection and diffusion": lambda t, u, a: (
        9 * second_difference(u) + 40 * (jnp.roll(u, 1, -1) - u) + 1
    ),
    "Schroedinger": lambda t, u, a: 20j * second_difference(u),
    "a wave": lambda t, y, a: jnp.stack([y[1], 400 * second_difference(y[0])]),
    "two rates": lambda t, u, a: -u * np.broadcast_to(1 + 99.0 * (X > 3), u.shape),
}


@ONCE
@pytest.mark.sampled
@pytest.mark.parametrize("name", AFFINE)
@pytest.mark.exhaustive
def test_an_affine_flow_finds_its_spectrum_by_three_terms(name):
    y0 = np.stack([LINE, LINE**2]) if name == "a wave" else LINE
    assert (
        gap(*on_copies(lambda y: js.solve([js.Affine(AFFINE[name])], (0, 0.5), y, steps=1).y, y0))
        < 1e-11
    )


@ONCE
@pytest.mark.exhaustive
def test_a_symbol_that_is_odd_at_the_highest_modes_is_still_mended():
    k, u = np.fft.fftfreq(512), np.random.default_rng(0).normal(size=(512, 512))
    symbol = -(k[:, None] ** 2 + 1.6 * k[:, None] * k + k**2)
    mended = (symbol + np.roll(symbol[::-1, ::-1], 1, (0, 1))) / 2
    expected = np.fft.ifft2(np.exp(mended) * np.fft.fft2(u))
    assert gap(js.solve([js.Fourier(symbol)], (0, 1), u, steps=1).y, expected) < 1e-13
