"""The cost of a step, against plain JAX, C and SUNDIALS."""

import dataclasses
import functools
import importlib.util
import pathlib
import shutil
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxsplit as js

from . import native, plain
from .measure import Row, compiled, race, require_agreement, solver

STENCIL_SHAPES = {
    "switch, stages in a scan": (plain.rk4_in_a_scan, True),
    "switch, barriers": (plain.rk4_with_barriers, True),
    "written out, stages in a scan": (plain.rk4_in_a_scan, False),
}
SCALAR_SHAPES = {"switch": (plain.kutta, True), "written out": (plain.kutta, False)}


def compare(
    title: str, problem: js.Problem, method: str, steps: int, c_target: float
) -> Iterator[Row]:
    subsolver, shapes = ("rk4", STENCIL_SHAPES) if problem.y0.ndim else ("rk3", SCALAR_SHAPES)
    calls: dict[str, Any] = {"ours": solver(problem, method=method, subsolver=subsolver)(steps)}
    for shape, options in shapes.items():
        loop = plain.loop(problem, method, steps, *options)
        calls[shape] = functools.partial(loop, problem.y0, problem.args)
    if shutil.which("cc"):
        calls["C"] = native.c_loop(problem, method, steps)
    with_sundials = method == "strang" and problem.y0.shape == (41, 41)
    if with_sundials and importlib.util.find_spec("sundials4py"):
        calls["SUNDIALS"] = native.sundials_strang(problem, steps)
    timings = race(calls)
    require_agreement(timings)
    step = {name: 1e6 * timing.seconds / steps for name, timing in timings.items()}
    best, c, sundials = (
        min(shapes, key=step.__getitem__),
        step.get("C", np.nan),
        step.get("SUNDIALS", np.nan),
    )

    work, ours = f"{title}, {method}", step["ours"]
    detail = f"{ours:.3g} us (first call {timings['ours'].first:.2g} s) against {step[best]:.3g} us"
    yield Row(f"{work} / best plain JAX", ours / step[best], 1.15, detail=f"{detail}: {best}")
    yield Row(f"{work} / C", ours / c, c_target, detail=f"C takes {c:.3g} us")
    if with_sundials:
        yield Row(f"SUNDIALS / {work}", sundials / ours, at_least=5, detail=f"{sundials:.3g} us")


def fourier() -> Iterator[Row]:
    problem, steps = js.problems.soliton(1024), 500
    k = 2 * np.pi * np.fft.fftfreq(1024, 60 / 1024)
    by_hand = plain.split_step(-0.5j * k**2, 2 / steps, steps)
    jitted = jax.jit(lambda y0, args: problem.solve(y0=y0, args=args, steps=steps).y)
    timings = race(
        {
            "hand": lambda: by_hand(problem.y0),
            "under jit": lambda: jitted(problem.y0, problem.args),
            "plain call": lambda: problem.solve(steps=steps).y,
        }
    )
    require_agreement(timings)
    for name in "under jit", "plain call":
        ratio = timings[name].seconds / timings["hand"].seconds
        yield Row(
            f"Fourier step, {name} / hand-written loop", ratio, 1.15, detail=str(timings[name])
        )


def against_ffts(title: str, problem: js.Problem, method: str, most: float) -> Row:
    """A step with one pair of transforms, as Strang's has once its linear flows are joined."""
    steps = 100

    def pair(_: int, y: jax.Array) -> jax.Array:
        return jax.numpy.fft.irfft2(jax.numpy.fft.rfft2(y), y.shape[1:])

    bare = compiled(lambda y: jax.lax.fori_loop(0, steps, pair, y), problem.y0)
    timings = race(
        {"ours": solver(problem, method=method, subsolver="rk4")(steps), "bare": bare}, 2
    )
    ours, ffts = (1e3 * timing.seconds / steps for timing in timings.values())
    detail = f"{ours:.3g} ms against {ffts:.3g} ms"
    return Row(f"{title}, {method}, RK4 / its bare FFTs", ours / ffts, most, detail=detail)


def three_species(n: int = 192) -> js.Problem:
    """May and Leonard's competition, with diffusion."""
    k, rates = np.fft.fftfreq(n, 1 / n), np.array([1e-3, 5e-4, 2e-4])[:, None, None]

    def compete(t: jax.Array, y: jax.Array, a: jax.Array) -> jax.Array:
        u, v, w = y
        trios = (u, v, w), (v, w, u), (w, u, v)
        return jax.numpy.stack([x * (1 - x - a * rival - other / 2) for x, rival, other in trios])

    operators = [compete, js.Fourier(-rates * (k[:, None] ** 2 + k**2), ndim=2)]
    return js.Problem(
        operators, (0.0, 1.0), np.random.default_rng(0).uniform(0.2, 0.4, (3, n, n)), 1.2
    )


def high_order_over_rk4(title: str, problem: js.Problem, subsolver: str, stages: int) -> Row:
    """Whether a sub-solver costs more than its stages, as it does if XLA lays it out badly."""
    calls = {name: solver(problem, subsolver=name)(50) for name in (subsolver, "rk4")}
    timings = race(calls)
    ratio = timings[subsolver].seconds / timings["rk4"].seconds
    return Row(f"{title}, strang: {subsolver} / rk4", ratio, stages / 4)


def run(folder: pathlib.Path) -> Iterator[Row]:
    large = dataclasses.replace(js.problems.adr(257), t_span=(0.0, 0.004))
    for method in "strang", "clt2":
        yield from compare("ADR 41 x 41", js.problems.adr(), method, 400, 2)
        yield from compare("ADR 257 x 257", large, method, 20, 1.25)
    yield from compare("Complex ODE", js.problems.complex_ode(), "clt2", 200_000, 1.5)
    yield from fourier()
    yield against_ffts("Gray-Scott 256 x 256", js.problems.gray_scott(), "strang", 1.5)
    yield against_ffts("Three fields 192 x 192", three_species(), "lie", 1.6)
    yield high_order_over_rk4("Gray-Scott 256 x 256", js.problems.gray_scott(), "rk6", 7)
    yield high_order_over_rk4("Three fields 48 x 48", three_species(48), "rk8", 11)
