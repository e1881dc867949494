"""XLA's temporary memory for solves on a large grid, and the cost of reversible gradients."""

import pathlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsplit as js

from .launches import GpuProgram, missing_compiler
from .measure import Row, compiled, gap, race, temporary_megabytes

POINTS = 128
Solve = Callable[[jax.Array, Any], jax.Array]  # From (y0, args) to a result.


def growth(t: jax.Array, u: jax.Array, rate: jax.Array) -> jax.Array:
    return rate * u * (1 - u)


def stencil(t: jax.Array, u: jax.Array, rate: jax.Array) -> jax.Array:
    return sum((jnp.roll(u, shift, axis) for axis in range(3) for shift in (1, -1)), -6 * u)


def gradient_of(solve: Solve) -> Solve:
    return jax.grad(lambda y0, args: (abs(solve(y0, args)) ** 4).sum(), (0, 1))


def fisher_solves(tune_for: str, n: int = POINTS) -> dict[str, tuple[Solve, float]]:
    """Solves of Fisher's equation on n^3 points, each with its target in states."""
    k = np.fft.fftfreq(n, 1 / n)
    spectral = js.Fourier(-0.01 * (k[:, None, None] ** 2 + k[:, None] ** 2 + k**2))

    def solve(diffusion: js.Operator, **keywords: Any) -> Solve:
        problem = js.Problem([diffusion, growth], (0, 1), None)
        return lambda y0, rate: problem.solve(y0=y0, args=rate, tune_for=tune_for, **keywords).y

    complex_steps = solve(spectral, steps=100, method="cstrang3")
    return {
        "Affine with a stencil": (solve(js.Affine(stencil), steps=100), 12),
        "Adaptive steps": (solve(spectral, rtol=1e-6), 10),
        "Their gradient": (gradient_of(solve(spectral, rtol=1e-6, max_steps=100)), 45),
        "cstrang3 on a real state": (complex_steps, 8),
        "Its gradient": (gradient_of(complex_steps), 40),
    }


def states_of(solve: Solve, y0: Any, args: Any, tune_for: str) -> float:
    """The temporary memory in multiples of `y0`, from the compiler for that device."""
    size = y0.size * y0.dtype.itemsize
    if tune_for == "cpu":
        return 1e6 * temporary_megabytes(solve, y0, args) / size
    return 1e6 * GpuProgram(solve, y0, args).temporary_megabytes / size


def condensate() -> js.Problem:
    x, k = (
        np.linspace(-8, 8, POINTS, endpoint=False),
        2 * np.pi * np.fft.fftfreq(POINTS, 16 / POINTS),
    )
    squares = x[:, None] ** 2 + x**2

    def contact(t: jax.Array, h: jax.Array, u: jax.Array, args: jax.Array) -> jax.Array:
        return u * jnp.exp(-1j * h * (args[0] * squares / 2 + args[1] * (u.real**2 + u.imag**2)))

    operators = [js.Fourier(-0.5j * (k[:, None] ** 2 + k**2)), js.Exact(contact)]
    u0 = jnp.exp(-squares / 2) + 0j
    return js.Problem(operators, (0, 1), u0, jnp.array([1.0, 5.0]))


def solver_of(problem: js.Problem, **keywords: Any) -> Solve:
    return lambda y0, args: problem.solve(y0=y0, args=args, **keywords).y


def reversible_time(problem: js.Problem, title: str, steps: int) -> Iterator[Row]:
    inputs = problem.y0, problem.args
    usual, reversible = (
        solver_of(problem, steps=steps, checkpoint=x) for x in (None, "reversible")
    )
    calls = {"forward": usual, "reversible": gradient_of(reversible), "usual": gradient_of(usual)}
    timings = race({name: compiled(call, *inputs) for name, call in calls.items()}, 3)
    forward, ours, stored = timings.values()
    size = gap(stored.result, jax.tree.map(jnp.zeros_like, stored.result))
    if not gap(ours.result, stored.result) < 1e-9 * size:
        raise RuntimeError(f"The two gradients of {title} disagree.")
    detail = f"{ours}; with checkpoints {stored.seconds / forward.seconds:.2g}"
    yield Row(
        f"Reversible gradient / solve, {title}", ours.seconds / forward.seconds, 3.3, detail=detail
    )


def run(folder: pathlib.Path) -> Iterator[Row]:
    problem = condensate()
    yield from reversible_time(problem, "a condensate", 1000)
    yield from reversible_time(js.problems.laser(), "the laser", 10_000)
    grid = jax.ShapeDtypeStruct((POINTS,) * 3, float)
    for tune_for in "cpu", "gpu":
        if tune_for == "gpu" and (remedy := missing_compiler()):
            yield Row("States of memory on a T4", np.nan, detail=remedy)
            return
        for steps, checkpoint in (1000, "reversible"), (10**5, "reversible"), (1000, None):
            solve = solver_of(problem, steps=steps, checkpoint=checkpoint, tune_for=tune_for)
            states = states_of(gradient_of(solve), problem.y0, problem.args, tune_for)
            work = f"States, {checkpoint or 'usual'} gradient of {steps} steps, {tune_for}"
            yield Row(work, states, 12 if checkpoint else None)
        for name, (solve, most) in fisher_solves(tune_for).items():
            yield Row(
                f"States, 128^3: {name}, {tune_for}", states_of(solve, grid, 1.0, tune_for), most
            )
