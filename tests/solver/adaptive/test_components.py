"""Which entries share a tolerance: those of a grid, and no others, however many they are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.jaxprs.mixing import mixing_of
from tests.support import ONCE

pytestmark = [ONCE, pytest.mark.quick_compile, pytest.mark.standard_promotion]


def rates(count):
    return np.array([10] + [-0.1] * (count - 1))


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("count", "field"),
    [
        (17, lambda y: rates(17) * y),
        (500, lambda y: (-0.1 * y).at[0].set(10 * y[0])),
        (20, lambda y: jnp.stack([rate * y[k] for k, rate in enumerate(rates(20))])),
        (40, lambda y: (np.diag(rates(40)) + np.eye(40, k=-3)) @ y),
    ],
    ids=["product", "one set apart", "by index", "matrix"],
)
def test_a_small_entry_among_many_gets_its_digits(count, field):
    y0 = np.append(1e-12, np.ones(count - 1))
    y = js.solve([lambda t, y, args: field(y)], (0, 3), y0, rtol=1e-6).y
    assert y[0] == pytest.approx(1e-12 * np.exp(30), rel=3e-5)


@pytest.mark.exhaustive
def test_a_stencil_as_a_matrix_takes_the_steps_of_a_grid():
    x, matrix = np.linspace(-1, 1, 32), np.eye(32, k=-1) - np.eye(32)

    def steps(diffusion):
        terms = [lambda t, y, args: diffusion(y), lambda t, y, args: y * (1 - y)]
        return js.solve(terms, (0, 1), np.exp(-100 * x**2), rtol=1e-6).steps.item()

    by_slices = steps(lambda y: -jnp.diff(jnp.pad(y, (1, 0))))
    assert steps(lambda y: matrix @ y) == pytest.approx(by_slices, rel=0.1)


@pytest.mark.exhaustive
def test_entries_that_are_mere_rounding_cost_no_steps():
    x, k = 2 * np.pi * np.arange(64) / 64, np.fft.fftfreq(64, 1 / 64)
    modes = np.fft.fft(np.cos(x))
    spin = js.solve([lambda t, y, args: -1j * abs(k) * y], (0, 1), modes, rtol=1e-5)
    waves = js.solve([lambda t, y, args: jnp.sin(x + t) + jnp.sin(x - t)], (0, 1), 0 * x, rtol=1e-5)
    assert np.allclose(spin.y, np.exp(-1j) * modes, atol=1e-3) and spin.steps < 100
    assert np.allclose(waves.y, 2 * np.sin(x) * np.sin(1), atol=1e-5) and waves.steps < 120


@pytest.mark.parametrize(
    ("function", "grids", "others"),
    [
        (lambda y: jnp.sin(y) * y.mean() + y[0][None], set(), set()),
        (lambda y: jnp.roll(y, 1, 1), {100}, set()),
        (lambda y: jnp.fft.fft(y.T), {20}, set()),
        (lambda y: y @ np.eye(100), {100}, set()),
        (lambda y: np.eye(20) @ y, set(), {20}),
        (lambda y: y.ravel(), {20, 100}, set()),
    ],
)
def test_the_axes_that_are_mixed(function, grids, others):
    mixing = mixing_of(jax.make_jaxpr(function)(np.ones((20, 100))).jaxpr, 1)
    assert mixing.grids & {20, 100} == grids and mixing.lengths - mixing.grids == others
