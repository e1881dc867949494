"""The time and memory of a gradient on ADR."""

import functools
import pathlib
from collections.abc import Iterator
from typing import Any

import diffrax
import jax
import jax.numpy as jnp

import jaxsplit as js

from .measure import Row, gap, race, temporary_megabytes


def run(folder: pathlib.Path) -> Iterator[Row]:
    problem = js.problems.adr()

    def ours(args: Any, steps: int = 400) -> jax.Array:
        return jnp.sum(problem.solve(args=args, method="clt2", subsolver="rk4", steps=steps).y ** 2)

    def theirs(args: Any) -> jax.Array:
        term: Any = diffrax.ODETerm(lambda t, u, a: sum(f(t, u, a) for f in problem.operators))
        call = term, diffrax.Tsit5(), 0.0, 0.1, 0.1 / 400, problem.y0, args
        return jnp.sum(diffrax.diffeqsolve(*call, max_steps=400).ys ** 2)  # type: ignore[operator]

    gradients = []
    for name, loss, target in ("clt2", ours, 6), ("Diffrax Tsit5", theirs, None):
        compiled = {"forward": jax.jit(loss), "gradient": jax.jit(jax.grad(loss))}
        timings = race({key: functools.partial(f, problem.args) for key, f in compiled.items()}, 2)
        ratio = timings["gradient"].seconds / timings["forward"].seconds
        gradients.append(timings["gradient"].result)
        yield Row(
            f"Gradient / forward solve, {name}", ratio, target, detail=str(timings["gradient"])
        )
        if target:
            yield Row("Seconds to compile that gradient", timings["gradient"].first, 3)
    if not gap(jax.tree.map(jnp.divide, *gradients), dict.fromkeys(problem.args, 1)) < 1e-3:
        raise RuntimeError(f"The gradients disagree: {gradients}.")
    short, long = (
        temporary_megabytes(jax.grad(functools.partial(ours, steps=n)), problem.args)
        for n in (400, 40000)
    )
    yield Row("Temporary memory at 400 steps (MB)", short, 25)
    yield Row("100 times the steps, memory", long / short, 15)
