"""Finite elements against SciPy's loops, and walls and coupled symbols against plain FFTs."""

import functools
import pathlib
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import skfem
from scipy.sparse import csr_matrix, diags_array
from scipy.sparse.linalg import cg, splu
from skfem.models import poisson

import jaxsplit as js
from jaxsplit._jax.types import Numeric

from .launches import GpuProgram, missing_compiler
from .measure import Row, compiled, race, require_agreement, solver, temporary_megabytes

END, STEPS = 2.0, 100
Calls = dict[str, Callable[[], Numeric]]
Solve = Callable[[np.ndarray], np.ndarray]


class Fisher(NamedTuple):
    """M u' = -K u + 2 M u (1 - u), from a bump."""

    mass: csr_matrix
    stiffness: csr_matrix
    u0: np.ndarray

    @classmethod
    def on(cls, mesh: skfem.Mesh, element: skfem.Element) -> "Fisher":
        basis = skfem.Basis(mesh, element)
        u0 = np.exp(-20 * ((basis.doflocs[0] - 0.4) ** 2 + (basis.doflocs[1:] ** 2).sum(0)))
        return cls(poisson.mass.assemble(basis), 0.05 * poisson.laplace.assemble(basis), u0)

    def problem(self, subsolver: str | None) -> js.Problem:
        diffusion = js.Linear(-self.stiffness, mass=self.mass, subsolver=subsolver)
        return js.Problem([js.Exact(_reaction), diffusion], (0, END), self.u0)

    def by_hand(self, factor: Callable[[csr_matrix], Solve], steps: int) -> np.ndarray:
        """Strang's splitting with Crank-Nicolson, in SciPy."""
        h, u = END / steps, self.u0
        solve, right = (
            factor(self.mass + h / 2 * self.stiffness),
            self.mass - h / 2 * self.stiffness,
        )
        for _ in range(steps):
            u = _logistic(np, h / 2, solve(right @ _logistic(np, h / 2, u)))
        return u


def _logistic(xp: ModuleType, h: Numeric, u: Numeric) -> Numeric:
    return u / (u + (1 - u) * xp.exp(-2 * h))


def _reaction(t: Numeric, h: Numeric, u: Numeric, args: None) -> Numeric:
    return _logistic(jnp, h, u)


def _by_lu(matrix: csr_matrix) -> Solve:
    return splu(matrix.tocsc()).solve


def _by_cg(matrix: csr_matrix) -> Solve:
    jacobi = diags_array(1 / matrix.diagonal())
    return lambda b: cg(matrix, b, b / matrix.diagonal(), rtol=2e-12, M=jacobi)[0]


def against_splu(name: str, fisher: Fisher, at_most: float | None) -> Iterator[Row]:
    """Our time over SciPy's for equal steps, and so equal error. Each call factors M - hA."""
    problem = fisher.problem("crank-nicolson")
    calls: Calls = {
        "SciPy": functools.partial(fisher.by_hand, _by_lu, STEPS),
        "one operator": lambda: problem.solve(steps=STEPS).y,
        "a new one each call": lambda: fisher.problem("crank-nicolson").solve(steps=STEPS).y,
    }
    timings = race(calls, budget=2)
    require_agreement(timings)
    peer = timings.pop("SciPy")
    for title, timing in timings.items():
        title = f"{name}, {len(fisher.u0)}, over splu: {title}"
        yield Row(title, timing.seconds / peer.seconds, at_most, detail=f"{timing}; SciPy {peer}")


def other_flows(fisher: Fisher) -> Iterator[Row]:
    names = "crank-nicolson", "radau-3", "radau-5", None
    timings = race({str(name): solver(fisher.problem(name))(STEPS) for name in names})
    base = timings.pop("crank-nicolson")
    for name, timing in timings.items():
        title = f"Disc, {len(fisher.u0)}, subsolver {name} over crank-nicolson"
        yield Row(title, timing.seconds / base.seconds, detail=str(timing))


def in_three_dimensions() -> Iterator[Row]:
    cube = skfem.MeshTet.init_tensor(*[np.linspace(-1, 1, 47)] * 3)
    fisher, steps = Fisher.on(cube, skfem.ElementTetP1()), 20
    problem = fisher.problem("crank-nicolson")
    calls: Calls = {
        "SciPy": functools.partial(fisher.by_hand, _by_cg, steps),
        "ours": lambda: problem.solve(steps=steps).y,
    }
    timings = race(calls)
    require_agreement(timings, 1e-8)
    title, (peer, ours) = f"Cube, {len(fisher.u0)}", timings.values()
    yield Row(f"{title}, over SciPy's cg", ours.seconds / peer.seconds, detail=str(ours))
    megabytes = temporary_megabytes(lambda y0: problem.solve(y0=y0, steps=steps).y, fisher.u0)
    yield Row(f"{title}: temporary bytes an entry", 1e6 * megabytes / fisher.mass.nnz)


def _flows(operator: js.Operator, y0: Numeric) -> Numeric:
    return js.solve([operator], (0, 1), y0, steps=STEPS).y


def _diffusion(transform: str, cells: int, rank: int) -> Callable[[], Numeric]:
    """Flows on a grid of so many cells along each axis, so that each FFT has a fast length."""
    n = cells + {"dct1": 1, "dst1": -1}.get(transform, 0)
    k = np.fft.fftfreq(n, 1 / n) if transform == "fft" else np.arange(n)
    operator = js.Fourier(-1e-4 * sum(np.ix_(*[k**2] * rank)), transform=transform)
    u0 = np.cos(np.arange(n**rank)).reshape((n,) * rank)
    return compiled(functools.partial(_flows, operator), u0)


def transforms() -> Iterator[Row]:
    for cells, rank in (256, 2), (64, 3):
        names = "fft", "dct", "dst", "dct1", "dst1"
        timings = race({name: _diffusion(name, cells, rank) for name in names})
        plain = timings.pop("fft")
        for name, timing in timings.items():
            title = f"{cells}^{rank} cells, {name} over fft"
            yield Row(title, timing.seconds / plain.seconds, detail=str(timing))


def coupled() -> Iterator[Row]:
    """Dirac's equation in 2D, over two fields that do not couple. Set-up is included."""
    kx, ky = np.meshgrid(*[np.fft.fftfreq(256, 1 / 256)] * 2, indexing="ij")
    symbol = -1j * np.array([[1 + 0 * kx, kx - 1j * ky], [kx + 1j * ky, -1 + 0 * kx]])
    psi0 = np.exp(1j * np.stack([kx, ky]))
    operators = js.Fourier(symbol, coupled=True), js.Fourier(-1j * (kx**2 + ky**2))
    calls = {str(k): compiled(functools.partial(_flows, x), psi0) for k, x in enumerate(operators)}
    ours, plain = race(calls).values()
    yield Row("(2, 256, 256), coupled over not", ours.seconds / plain.seconds, detail=str(ours))


def on_a_gpu() -> Iterator[Row]:
    if remedy := missing_compiler():
        yield Row("Launches of a step", np.nan, detail=remedy)
        return
    walls = js.Problem([js.Fourier(-np.ones((64, 64)), transform="dct")], (0, 1), np.ones((64, 64)))
    problems = {f"disc(32), {x}": js.problems.disc(32, x) for x in ("crank-nicolson", "radau-5")}
    for name, problem in (problems | {"dirac": js.problems.dirac(), "dct, 2D": walls}).items():
        solve = functools.partial(_tuned_for_a_gpu, problem)
        launches, waits = GpuProgram(solve, problem.y0).cost()
        yield Row(f"Launches of a step, {name}", launches / STEPS, detail=f"{waits:g} waits in all")


def _tuned_for_a_gpu(problem: js.Problem, y0: Numeric) -> js.Solution:
    return problem.solve(y0=y0, steps=STEPS, tune_for="gpu")


def run(folder: pathlib.Path) -> Iterator[Row]:
    for refinements in 5, 6:
        disc = Fisher.on(skfem.MeshTri.init_circle(refinements), skfem.ElementTriP1())
        yield from against_splu("Disc", disc, at_most=2)
    yield from other_flows(Fisher.on(skfem.MeshTri.init_circle(5), skfem.ElementTriP1()))
    corner = Fisher.on(skfem.MeshTri.init_lshaped().refined(4), skfem.ElementTriP2())
    yield from against_splu("Quadratic L-shape", corner, at_most=None)
    yield from in_three_dimensions()
    yield from transforms()
    yield from coupled()
    yield from on_a_gpu()
