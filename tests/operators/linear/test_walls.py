"""Cosine and sine transforms, against SciPy's and against matrices of differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.linalg

import jaxsplit as js
from tests.support import central_difference, gap, order_of, truth

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]
WALLS = ["dct", "dst", "dct1", "dst1"]


def angles(name, n):
    """The wavenumbers times the spacing of the grid."""
    j = np.arange(n)
    cells = {"dct1": n - 1, "dst1": n + 1, "fft": n / 2}.get(name, n)
    return np.pi * (j + name.startswith("dst")) / cells


def second_differences(name, n):
    """With the ghost values that each condition implies."""
    matrix = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    ghosts = {"dct": (0, 1), "dst": (0, -1), "dct1": (1, 1), "dst1": (0, 0), "fft": (n - 1, 1)}
    place, sign = ghosts[name]
    matrix[0, place] += sign
    matrix[-1, -1 - place] += sign
    return matrix


def laplacian(names, shape):
    """The symbol of the five-point Laplacian, and its matrix."""
    first, second = (2 * np.cos(angles(*pair)) - 2 for pair in zip(names, shape, strict=True))
    a, b = map(second_differences, names, shape)
    return first[:, None] + second, np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b)


@pytest.mark.parametrize("name", WALLS)
def test_the_modes_are_those_of_scipy(name):
    rng, kind = np.random.default_rng(0), {"type": 1 if name.endswith("1") else 2}
    forward, inverse = getattr(scipy.fft, name[:3]), getattr(scipy.fft, "i" + name[:3])
    lengths = range(1 + (name == "dct1"), 6)
    pairs = [(rng.normal(size=n), rng.normal(size=(2, n)) + (1j if n == 5 else 0)) for n in lengths]
    fields = jax.jit(
        lambda: [js.Fourier(s, transform=name).field(0.0, y, None) for s, y in pairs]
    )()
    assert gap(fields, [inverse(s * forward(y, **kind), **kind) for s, y in pairs]) < 1e-14


@pytest.mark.sampled
@pytest.mark.parametrize("method", ["strang", "complex-triple-jump-4", "etdrk4"])
@pytest.mark.parametrize(
    "names", [("dct", "dct"), ("dst", "fft"), ("fft", "dct1"), ("dst1", "dst")], ids="-".join
)
def test_reaction_and_diffusion_between_walls(names, method):
    (symbol, matrix), y0 = laplacian(names, (5, 6)), 0.5 + 0.3 * np.sin(np.arange(30.0))
    end = truth(lambda t, y: 0.3 * matrix @ y + y * (1 - y), (0, 1), y0).reshape(5, 6)
    operator = js.Fourier(0.3 * symbol, axes=(1, 0), transform=names[::-1])
    problem = js.Problem([operator, lambda t, y, args: y * (1 - y)], (0, 1), y0.reshape(5, 6))
    found = order_of(lambda n: gap(problem.solve(method=method, steps=n).y, end), 16)
    assert found == pytest.approx(2 if method == "strang" else 4, abs=0.2)
    assert problem.solve(method=method, steps=1).y.dtype == float


@pytest.mark.sampled
@pytest.mark.parametrize("name", WALLS)
def test_gradients_of_a_particle_in_a_box(name, tuning):
    (symbol, matrix), y0 = laplacian((name, name), (4, 3)), np.cos(np.arange(12.0))

    def first_entry(a):
        operator = js.Fourier(lambda a: 1j * a * symbol, transform=name)
        return js.solve([operator], (0, 1), y0.reshape(4, 3), args=a, steps=2).y[0, 0].imag

    def expected(a):
        return (scipy.linalg.expm(1j * a * matrix) @ y0)[0].imag

    a = np.array([0.5, 1.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(first_entry)))(a)
    assert gap(values, np.array([expected(x) for x in a])) < 1e-14
    assert gap(slopes, np.array([central_difference(expected, x) for x in a])) < 1e-8


def test_drift_along_a_channel_stays_real_in_single_precision():
    x, y = 2 * np.pi * np.arange(8)[:, None] / 8, np.pi * (np.arange(5) + 0.5) / 5
    symbol = -1j * np.fft.fftfreq(8, 1 / 8)[:, None] - np.arange(1, 6) ** 2
    operator, y0 = js.Fourier(symbol, transform=("fft", "dst")), np.cos(x) * np.sin(2 * y)
    end = js.solve([operator], (0, 0.3), y0.astype(np.float32), steps=3).y
    assert (
        end.dtype == np.float32 and gap(end, np.exp(-1.2) * np.cos(x - 0.3) * np.sin(2 * y)) < 1e-6
    )


def test_operators_with_other_walls_are_not_summed():
    (cosines, a), (sines, b) = (laplacian((name, name), (3, 3)) for name in ("dct", "dst"))
    terms = [js.Fourier(cosines, transform="dct"), js.Fourier(sines, transform="dst")]
    y = js.solve(terms, (0, 0.2), jnp.eye(3), method="etdrk4", steps=40).y
    assert gap(y.ravel(), scipy.linalg.expm(0.2 * (a + b)) @ np.eye(3).ravel()) < 1e-8


def test_periodic_wavenumbers_get_a_warning():
    operator = js.Fourier(-(np.fft.fftfreq(8) ** 2), transform="dst")
    with pytest.warns(UserWarning, match="seems to come from fftfreq.*rising from 1"):
        jax.eval_shape(lambda: js.solve([operator], (0, 1), np.ones(8), steps=1).y)


@pytest.mark.parametrize(
    ("transform", "error", "message"),
    [
        ("dct2", ValueError, "Did you mean 'dct'"),
        (("dct", "fft", "dst"), ValueError, "transforms 2 axes"),
        (scipy.fft.dct, TypeError, "a name such as"),
        ("dct1", ValueError, "two points or more"),
    ],
)
def test_bad_transforms(transform, error, message):
    with pytest.raises(error, match=message):
        js.solve(
            [js.Fourier(np.ones((1, 4)), transform=transform)], (0, 1), np.ones((1, 4)), steps=1
        )
