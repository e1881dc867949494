import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skfem
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.spatial import Delaunay
from scipy.special import j0, jnp_zeros
from skfem.models import poisson

import jaxsplit as js
from tests.support import gap, order_of, truth


def derivative(u, length, power):
    k = 2 * np.pi * np.fft.fftfreq(u.shape[-1], length / u.shape[-1])
    return np.fft.ifft((1j * k) ** power * np.fft.fft(u))


@pytest.mark.exhaustive
def test_fisher_kpp():
    problem = js.problems.fisher_kpp()
    second = sum(w * np.roll(np.eye(1024), s, 0) for s, w in [(-1, 1), (0, -2), (1, 1)]) * 1024**2

    def field(t, u):
        # Differences of differences lose fewer digits than the three-point formula.
        return 0.01 * 1024**2 * np.diff(u, 2, prepend=u[-1], append=u[0]) + u * (1 - u)

    assert (
        gap(
            field(0, np.asarray(problem.y0)),
            0.01 * second @ problem.y0 + problem.y0 * (1 - problem.y0),
        )
        < 1e-9
    )
    y = problem.solve(method="bccm-8-s15", steps=5).y
    assert y.dtype == float and gap(y, truth(field, (0, 2), problem.y0)) < 1e-12
    with pytest.raises(js.SolveError, match="'triple-jump-4' takes backward steps.*positive real"):
        problem.solve(method="triple-jump-4", steps=16)


def test_exact_flows_solve_the_same_adr_equations():
    plain = js.problems.adr(21).solve(method="cstrang3", steps=800).y
    assert gap(js.problems.adr_exact(21).solve(method="bccm-6-s7", steps=50).y, plain) < 1e-9


def test_gray_scott():
    problem = js.problems.gray_scott(16)

    def field(t, y):
        u, v = y = y.reshape(2, 16, 16)
        lap = (derivative(y, 1, 2) + derivative(y.swapaxes(1, 2), 1, 2).swapaxes(1, 2)).real
        return np.ravel(
            [2e-5 * lap[0] - u * v * v + 0.04 * (1 - u), 1e-5 * lap[1] + u * v * v - 0.1 * v]
        )

    exact = truth(field, (0, 100), problem.y0.ravel())
    assert gap(problem.solve(method="cstrang3", steps=200).y.ravel(), exact) < 1e-7


@pytest.mark.exhaustive
def test_brusselator_under_a_tolerance():
    problem = js.problems.brusselator(15)

    def field(t, y):
        u, v, w = y = y.reshape(3, 15)
        reaction = [0.6 - (w + 1) * u + u * u * v, w * u - u * u * v, 1e3 * (2 - w) - w * u]
        return np.ravel(reaction + (0.01 * derivative(y, 1, 2) - 0.1 * derivative(y, 1, 1)).real)

    exact = solve_ivp(field, (0, 1), problem.y0.ravel(), "Radau", rtol=1e-11, atol=1e-12).y[:, -1]
    for rtol in (1e-3, 1e-6):
        assert gap(problem.solve(method="cstrang3", rtol=rtol).y.ravel(), exact) < 10 * rtol


@pytest.mark.standard_promotion
def test_cahn_hilliard():
    problem = js.problems.cahn_hilliard(16)

    def laplacian(u):
        return (derivative(u, 2 * np.pi, 2) + derivative(u.T, 2 * np.pi, 2).T).real

    def field(t, u):
        u = u.reshape(16, 16)
        return laplacian(u**3 - u - 0.01 * laplacian(u)).ravel()

    u = problem.solve(method="exponential-adams-6", steps=1000).y
    assert gap(u.ravel(), truth(field, (0, 0.5), problem.y0.ravel())) < 1e-9 < u.max() - 0.8


@pytest.mark.exhaustive
def test_kdv_solitons_pass_through_each_other():
    x = np.arange(512) / 8 - 32
    u = js.problems.kdv().solve(method="exponential-adams-6", steps=4000).y
    fast, slow = np.exp(2 * (x + 12 - 24)), np.exp(1.2 * (x + 6 - 8.64))
    # Hirota's function and its first two derivatives.
    f = [0**k + 2**k * fast + 1.2**k * slow + 3.2**k * fast * slow / 16 for k in range(3)]
    assert gap(u, 2 * (f[2] / f[0] - (f[1] / f[0]) ** 2)) < 1e-8


def test_the_soliton_keeps_its_norm_and_shape():
    problem = js.problems.soliton()
    keywords = {"save_at": "steps", "save_fn": lambda t, u, args: jnp.linalg.norm(u)}
    sol = problem.solve(method="blanes-moan-4-s6", steps=100, **keywords)
    x = np.linspace(-30, 30, 512, endpoint=False)
    assert gap(sol.ys / sol.ys[0], 1) < 1e-12 and gap(sol.y, np.exp(1j * x) / np.cosh(x - 2)) < 1e-8


def test_ginzburg_landau():
    problem = js.problems.ginzburg_landau(64)

    def field(t, u):
        return u + (1 + 0.5j) * derivative(u, 50, 2) - (1 - 1.5j) * abs(u) ** 2 * u

    exact = truth(field, (0, 5), problem.y0)
    found = order_of(
        lambda n: gap(problem.solve(method="complex-triple-jump-4", steps=n).y, exact), 100
    )
    assert found == pytest.approx(4, abs=0.2)


def test_the_energy_of_kepler_does_not_drift():
    def energy(t, y, args):
        return y["p"] @ y["p"] / 2 - 1 / jnp.linalg.norm(y["q"])

    problem = js.problems.kepler(orbits=1000)
    sol = problem.solve(method="blanes-moan-4-s6", steps=100_000, save_at="steps", save_fn=energy)
    errors = np.abs(sol.ys + 0.5)
    assert errors[-10_000:].max() < 1.1 * errors[:10_000].max() < 1e-4


@pytest.mark.sampled
@pytest.mark.parametrize("method", ["cstrang3", "kahan-li-6-s9"])
def test_kepler_returns_within_a_steady_multiple_of_the_tolerance(method):
    problem = js.problems.kepler()
    ratios = [
        gap(problem.solve(method=method, rtol=r).y, problem.y0) / r for r in (1e-4, 1e-7, 1e-10)
    ]
    assert max(ratios) < 100


@pytest.mark.exhaustive
def test_monodomain():
    problem, centres = js.problems.monodomain(32), (np.arange(32) + 0.5) / 32 - 0.5
    ring = np.pad(abs(np.hypot(centres[:, None], centres) - 0.35) < 0.15, 1)

    def field(t, y):
        (v, w), grid = y.reshape(2, -1), np.zeros(ring.shape)
        grid[ring] = v
        moves = [(shift, axis) for shift in (-1, 1) for axis in (0, 1)]
        flux = sum(np.roll(ring, *move) * (np.roll(grid, *move) - grid) for move in moves)[ring]
        return np.append(5e-4 * 32**2 * flux + v * (1 - v) * (v - 0.1) - w, 0.005 * (v - 2 * w))

    exact = truth(field, (0, 40), np.append(problem.y0["v"], problem.y0["w"])).reshape(2, -1)
    y = problem.solve(method="bccm-6-s7", steps=40).y
    assert gap([y["v"], y["w"]], list(exact)) < 1e-6
    assert (exact[0] > 0.5).sum() > 3 * (problem.y0["v"] > 0.5).sum()  # The wave has travelled.


def disc_by_scikit_fem(n):
    """The nodes as the docstring places them, and M and K from another library."""
    polar = [(j / n, np.pi * k / (2 * j)) for j in range(1, n + 1) for k in range(4 * j)]
    z = np.array([0, *(r * np.exp(1j * angle) for r, angle in polar)])
    points = np.stack([z.real, z.imag])
    basis = skfem.Basis(skfem.MeshTri(points, Delaunay(points.T).simplices.T), skfem.ElementTriP1())
    return z, poisson.mass.assemble(basis).toarray(), poisson.laplace.assemble(basis).toarray()


@pytest.mark.exhaustive
def test_the_disc():
    problem, (z, mass, stiffness) = js.problems.disc(6, "radau-5"), disc_by_scikit_fem(6)
    matrix = np.linalg.solve(mass, -0.05 * stiffness)
    end = truth(lambda t, u: matrix @ u + 2 * u * (1 - u), (0, 2), np.exp(-20 * abs(z - 0.4) ** 2))
    assert gap(problem.solve(method="extrapolated-4", steps=100).y, end) < 1e-7


@pytest.mark.exhaustive
def test_a_bessel_mode_on_the_disc_decays_at_its_rate():
    root, z = jnp_zeros(0, 1)[0], disc_by_scikit_fem(16)[0]
    mode, args = j0(root * abs(z)), {"diffusion": 0.05, "rate": 0.0}
    y = js.problems.disc().solve(y0=mode, args=args, steps=2).y
    assert gap(y, np.exp(-0.1 * root**2) * mode) < 5e-3


@pytest.mark.exhaustive
def test_dirac():
    problem, x = js.problems.dirac(128), np.linspace(-20, 20, 129)[:-1]
    momentum, eye = -1j * derivative(np.eye(128), 40, 1).T, np.eye(128)
    potential = np.diag(4 * np.exp(-((x / 4) ** 4)))
    hamiltonian = np.block([[potential + eye / 2, momentum], [momentum, potential - eye / 2]])
    exact = (expm(-15j * hamiltonian) @ np.ravel(problem.y0)).reshape(2, -1)
    assert gap(problem.solve(method="blanes-moan-6-s10", steps=100).y, exact) < 1e-8
    assert np.sum(abs(exact[:, x > 0]) ** 2) * 40 / 128 > 0.5  # Most of it has tunnelled.


def test_the_laser_drives_a_coherent_state():
    def classical(t, y):
        q, p, _ = y
        field = 0.5 * np.sin(np.pi * t / 20) ** 2 * np.cos(0.8 * t)
        return p, -q - field, (p * p - q * q - 1) / 2 - q * field

    (q, p, phase), x = truth(classical, (0, 20), np.zeros(3)), np.linspace(-12, 12, 257)[:-1]
    exact = np.pi**-0.25 * np.exp(-((x - q) ** 2) / 2 + 1j * (p * (x - q) + phase))
    y = js.problems.laser().solve(method="blanes-moan-6-s10", steps=200).y
    assert np.hypot(q, p) > 1 and gap(y, exact) < 1e-8


def test_landau_damping():
    def amplitude(t, f, args):
        return abs(jnp.fft.fft(f.sum(0))[1])

    sol = js.problems.landau().solve(steps=1500, save_at="steps", save_fn=amplitude)
    t, size = np.asarray(sol.ts), np.log(sol.ys)
    peaks = 1 + np.flatnonzero((size[1:-1] > size[:-2]) & (size[1:-1] > size[2:]) & (t[1:-1] > 6))
    assert np.polyfit(t[peaks], size[peaks], 1)[0] == pytest.approx(-0.1533, abs=1e-3)
    assert np.pi / np.diff(t[peaks]).mean() == pytest.approx(1.4156, abs=5e-3)


def test_the_heisenberg_chain():
    spins = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
    pair = sum(weight * np.kron(s, s) for weight, s in zip([1, 1, 0.7], spins, strict=True))
    whole = sum(np.kron(np.kron(np.eye(2**k), pair), np.eye(2 ** (4 - k))) for k in range(5))
    problem, args = js.problems.heisenberg(6), {"coupling": 1.0, "anisotropy": 0.7}
    y = problem.solve(args=args, method="kahan-li-6-s9", steps=20).y
    assert gap(y.ravel(), expm(-2j * whole)[:, 0b010101]) < 1e-9


@pytest.mark.sampled
@pytest.mark.parametrize("name", js.problems.__all__)
def test_every_problem_pickles(name):
    make = getattr(js.problems, name)
    problem = make() if name in ("kepler", "complex_ode") else make(8)
    copy = pickle.loads(pickle.dumps(problem))
    first, second = (
        p.solve(t_span=(0, 1e-3), steps=2, jumps=[], key=jax.random.key(0)).y
        for p in (problem, copy)
    )
    assert gap(first, second) == 0 < gap(first, problem.y0)


def test_kuramoto_sivashinsky():
    problem, modes = js.problems.kuramoto_sivashinsky(64), np.fft.fftfreq(64, 1 / 64)

    def field(t, u):
        flux = np.fft.ifft((abs(modes) <= 21) * np.fft.fft(u * u / 2))
        return -sum(derivative(x, 32 * np.pi, n) for x, n in [(u, 2), (u, 4), (flux, 1)]).real

    exact = truth(field, (0, 30), problem.y0)
    for method in "bccm-6-s7", "extrapolated-6":
        assert gap(problem.solve(method=method, steps=300).y, exact) < 1e-7


@pytest.mark.exhaustive
def test_vorticity():
    problem, k = js.problems.vorticity(16), np.fft.fftfreq(16, 1 / 16)
    squares = k[:, None] ** 2 + k[None] ** 2

    def smooth(w, factor=1):
        return np.fft.ifft2(np.outer(abs(k) <= 5, abs(k) <= 5) * factor * np.fft.fft2(w)).real

    def gradient(w, power=1):
        return derivative(w.T, 2 * np.pi, power).T.real, derivative(w, 2 * np.pi, power).real

    def field(t, w):
        w = w.reshape(16, 16)
        (p, q), (a, b) = gradient(smooth(w, 1 / np.maximum(squares, 1))), gradient(smooth(w))
        return np.ravel(1e-3 * sum(gradient(w, 2)) - smooth(q * a - p * b))

    exact = truth(field, (0, 10), problem.y0.ravel())
    for method in "cstrang3", "extrapolated-4":
        assert gap(problem.solve(method=method, steps=100).y.ravel(), exact) < 1e-7
