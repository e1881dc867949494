"""Sweeps and ensembles."""

import dataclasses
import pathlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

import jaxsplit as js

from . import plain
from .measure import Row, race, require_agreement


def over_steps() -> Iterator[Row]:
    problem, counts = js.problems.adr(), [25, 50, 100, 200, 400, 800]
    keywords: dict[str, Any] = {"method": "strang", "subsolver": "rk4"}
    compiled: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration_secs, **_: compiled.append(event)
    )
    js.sweep(problem, steps=counts, **keywords)
    programs = sum(event.endswith("backend_compile_duration") for event in compiled)
    yield Row("Programs compiled by a sweep", programs, 1)
    timings = race(
        {
            "singles": lambda: jnp.stack([problem.solve(steps=n, **keywords).y for n in counts]),
            "default": lambda: js.sweep(problem, steps=counts, **keywords).y,
            "parallel": lambda: js.sweep(problem, steps=counts, schedule="parallel", **keywords).y,
            "vmap": lambda: jax.vmap(lambda n: problem.solve(steps=n, **keywords).y)(
                jnp.array(counts)
            ),
        }
    )
    require_agreement(timings)
    for name, target in ("default", 1.2), ("parallel", None), ("vmap", None):
        ratio = timings[name].seconds / timings["singles"].seconds
        yield Row(
            f"25 to 800 steps, {name} / single solves", ratio, target, detail=str(timings[name])
        )


def over_members() -> Iterator[Row]:
    problem, steps = dataclasses.replace(js.problems.complex_ode(), t_span=(0.0, 10.0)), 400
    small, large = (jnp.linspace(0.05, 0.15, n) + 0j for n in (4096, 40960))
    loops = [plain.loop(problem, "clt2", steps, plain.kutta, switch) for switch in (False, True)]

    def ours(y0: jax.Array, **keywords: Any) -> jax.Array:
        return js.sweep(problem, y0=y0, steps=steps, method="clt2", subsolver="rk3", **keywords).y

    timings = race(
        {
            "ours": lambda: ours(small),
            "written out": lambda: loops[0](small, problem.args),
            "switch": lambda: loops[1](small, problem.args),
        }
    )
    require_agreement(timings)
    ratio = timings["ours"].seconds / min(timings["written out"].seconds, timings["switch"].seconds)
    yield Row("4096 trajectories / hand-batched loop", ratio, 1.15, detail=str(timings["ours"]))
    calls = {"small": lambda: ours(small), "large": lambda: ours(large)}
    if (devices := jax.device_count()) > 1:
        calls["shared"] = lambda: ours(large, mesh=jax.make_mesh((devices,), ("batch",)))
    timings = race(calls)
    yield Row("Ten times the batch", timings["large"].seconds / timings["small"].seconds, 12)
    if devices > 1:
        yield Row(
            f"Speed-up from {devices} devices", timings["large"].seconds / timings["shared"].seconds
        )


def run(folder: pathlib.Path) -> Iterator[Row]:
    yield from over_steps()
    yield from over_members()
