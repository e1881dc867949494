"""The gallery's scripts, at a small size, against SciPy and theory."""

import jax
import numpy as np
import pytest
import skfem
from matplotlib import pyplot
from scipy.integrate import solve_ivp
from scipy.signal import argrelmax
from skfem.models import poisson

from experiments.gallery import (
    cardiac,
    condensate,
    control,
    landau,
    learned,
    patterns,
    quantum,
    slab,
    spots,
    turbulence,
)
from tests.support import gap, truth

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]


@pytest.fixture(autouse=True)
def draws_its_picture(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        yield
    pyplot.close("all")
    assert pyplot.imread(request.node.name.removeprefix("test_") + ".png").std() > 0.05


def test_patterns():
    y0, k = np.asarray(patterns.main(48, 0).y[0]), 2 * np.pi * np.fft.fftfreq(48)

    def field(t, y):
        u, v = y = y.reshape(y0.shape)
        lap_u, lap_v = np.fft.ifft2(-(k[:, None] ** 2 + k**2) * np.fft.fft2(y)).real
        made = u * v * v
        return np.ravel([0.2 * lap_u + 0.037 * (1 - u) - made, 0.1 * lap_v + made - 0.097 * v])

    expected = truth(field, (0, 20), y0.ravel()).reshape(y0.shape)
    assert gap(patterns.main(48, 20).y[1], expected) < 0.01 * gap(y0, expected)


def test_cardiac():
    early, later, shocked = np.asarray(cardiac.main(48, (5, 15, 56)).ys["v"])
    fronts = [0.6 * np.flatnonzero(v[0] > 0.5)[-1] for v in (early, later)]
    assert np.diff(fronts) / 10 == pytest.approx(2 * (1 - 2 * 0.15), rel=0.1)  # Nagumo's speed.
    assert np.ptp(later, axis=0).max() < 1e-12 and shocked[0, 0] > 0.5 > shocked[-1, 0]


@pytest.mark.exhaustive
def test_condensate():
    one, four = (np.asarray(condensate.main(32, devices, steps=20).y) for devices in (1, 4))
    u0, x = np.asarray(condensate.ring(32)), np.arange(32) / 2 - 8
    k, trap = 2 * np.pi * np.fft.fftfreq(32, 0.5), np.asarray(condensate.squared(x)) / 2

    def field(t, u):
        u = u.reshape(u0.shape)
        kinetic = np.fft.ifftn(condensate.squared(k) / 2 * np.fft.fftn(u))
        return -1j * np.ravel(kinetic + (trap + 8 * abs(u) ** 2) * u)

    assert gap(one, four) < 1e-13
    assert gap(four.ravel(), truth(field, (0, 0.1), u0.ravel())) < 1e-3 * gap(four, u0)


@pytest.mark.exhaustive
def test_slab():
    # Along this edge, pythOS's reference has three active nodes at 2 ms, and five at 4 ms.
    edge = np.asarray(slab.main(4))[:, 0, 0]
    assert edge[:3].max() < 2 < edge[3] < edge[4] < 4 and np.isnan(edge[5:]).all()


@pytest.mark.exhaustive
def test_spots():
    ys = spots.main(2, (0.001, 0.002)).ys
    start, _, end = np.concatenate([ys["u"], ys["v"]], axis=1)
    basis = skfem.Basis(skfem.MeshTri.init_circle(2), skfem.ElementTriP1())
    mass, stiffness = (form.assemble(basis).toarray() for form in (poisson.mass, poisson.laplace))
    laplacian = -np.linalg.solve(mass, stiffness)

    def field(t, y):
        u, v = y.reshape(2, -1)
        du, dv = 800 * (0.1 - u + u * u * v), 800 * (0.9 - u * u * v)
        return np.concatenate([laplacian @ u + du, 20 * laplacian @ v + dv])

    assert gap(end, truth(field, (0, 0.002), start)) < 0.01 * gap(start, end)


def test_landau():
    sol = landau.main(8, 128)
    size = np.abs(sol.ys).max(axis=1)
    peaks = argrelmax(size)[0][1:]
    assert np.polyfit(sol.ts[peaks], np.log(size[peaks]), 1)[0] == pytest.approx(-0.1533, rel=0.01)


def test_quantum():
    def newton(t, y):  # In a harmonic trap, the mean position obeys it exactly.
        return [y[1], -y[0] - 0.5 * np.sin(np.pi * t / 30) ** 2 * np.cos(t)]

    density, x = abs(quantum.main(96).y) ** 2 / 4, np.arange(96) / 4 - 12
    assert density @ x == pytest.approx(truth(newton, (0, 30), [0, 0])[0], abs=1e-5)


def test_turbulence():
    w, k = np.asarray(turbulence.main(32, (0, 0.1, 0.2)).ys), np.fft.fftfreq(32, 1 / 32)
    power = abs(np.fft.fft2(w)) ** 2
    energy = (power / np.maximum(k[:, None] ** 2 + k**2, 1)).sum(axis=(1, 2))
    assert (energy[2] - energy[0]) / 0.2 == pytest.approx(-2 * 2e-4 * power[1].sum(), rel=1e-3)
    assert gap(w[0], w[2]) > 1


@pytest.mark.exhaustive
def test_learned():
    u, reaction = learned.main(32, 150)
    assert gap(reaction, u - u**3) < 0.05


@pytest.mark.exhaustive
def test_control():
    weights, sol = control.main(10_000)
    pulse = jax.jit(control.pulse)

    def field(t, u):
        return -1j * (control.HAMILTONIAN @ u + control.X * float(pulse(t, weights)) * u)

    end = solve_ivp(
        field, (0, control.END), control.LEVELS[:, 0], "DOP853", rtol=1e-7, atol=1e-9
    ).y[:, -1]
    expected = abs(control.LEVELS.conj().T @ end) ** 2
    assert expected[2] > 0.99 and gap(sol.ys[-1], expected) < 1e-3
