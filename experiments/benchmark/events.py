"""What jumps, events, a stopping condition and noise cost."""

import dataclasses
import pathlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsplit as js

from .measure import Row, clock, compiled, race, require_agreement

STEPS = 1000


def _controlled(count: int) -> js.Problem:
    """Fisher-KPP, harvested at a rate that has `count` jumps."""

    def harvest(t: jax.Array, u: jax.Array, args: Any) -> jax.Array:
        return -args["harvest"][jnp.searchsorted(args["edges"], t)] * u

    problem, chance = js.problems.fisher_kpp(), np.random.default_rng(0)
    more = {
        "edges": np.sort(chance.uniform(0, 2, count)),
        "harvest": chance.uniform(size=count + 1),
    }
    return dataclasses.replace(
        problem, operators=[*problem.operators, harvest], args=problem.args | more
    )


def _end(problem: js.Problem, **keywords: Any) -> Any:
    return compiled(lambda args: problem.solve(args=args, **keywords).y, problem.args)


def _compile_time(count: int, **control: Any) -> float:
    """With the same operators, whatever the `count` of jumps."""
    problem = _controlled(1000)
    jumps = problem.args["edges"][:count].tolist()
    solve = jax.jit(lambda args: problem.solve(args=args, jumps=jumps, **control).y)
    jax.clear_caches()
    return clock(lambda: solve.lower(problem.args).compile())[0]


def _jumps() -> Iterator[Row]:
    for name, control in ("fixed", {"steps": STEPS}), ("adaptive", {"rtol": 1e-6}):
        few, many = np.min([[_compile_time(n, **control) for n in (2, 1000)] for _ in range(4)], 0)
        yield Row(f"Compiling 1000 jumps / 2, {name}", many / few, 1, detail=f"{many:.2g} s")
    problem = _controlled(2)
    choices = {"cut": problem.args["edges"], "plain": []}
    timings = race({name: _end(problem, steps=STEPS, jumps=x) for name, x in choices.items()})
    ratio = timings["cut"].seconds / timings["plain"].seconds
    yield Row("Fisher-KPP, 2 jumps / none", ratio, detail=str(timings["cut"]))


def _events() -> Iterator[Row]:
    def late(t: jax.Array, u: jax.Array, args: Any) -> jax.Array:
        return u.mean() - level

    def cull(t: jax.Array, u: jax.Array, args: object) -> jax.Array:
        return 0.9 * u

    problem = js.problems.fisher_kpp()
    level = float(problem.solve(t_span=(0, 1.999), steps=STEPS).y.mean())
    cases: dict[str, dict[str, object]] = {
        "stopped in its last step": {"stop_when": late},
        "culled at ten times": {"events": [js.Event(np.linspace(0.1234, 1.9, 10), cull)]},
        "culled on a condition": {"events": [js.Event(lambda t, u, args: u.mean() - 0.55, cull)]},
    }
    calls = {name: _end(problem, steps=STEPS, **x) for name, x in cases.items()}
    timings = race({"plain": _end(problem, steps=STEPS), **calls})
    for name in cases:
        ratio = timings[name].seconds / timings["plain"].seconds
        yield Row(f"Fisher-KPP, {name} / plain", ratio, detail=str(timings[name]))


def _baoab(y: Any, key: jax.Array) -> Any:
    h = 100 / STEPS

    def step(y: Any, k: jax.Array) -> tuple[Any, None]:
        p = y["p"] - h / 2 * y["q"]
        q = y["q"] + h / 2 * p
        draws = jax.random.normal(jax.random.fold_in(key, k), p.shape)
        p = np.exp(-h) * p + np.sqrt(1 - np.exp(-2 * h)) * draws
        q = q + h / 2 * p
        return {"q": q, "p": p - h / 2 * q}, None

    return jax.lax.scan(step, y, jnp.arange(STEPS))[0]


def _noise(n: int) -> Row:
    problem, key = js.problems.langevin(n), jax.random.key(0)
    calls = {
        "ours": _end(problem, steps=STEPS, key=key),
        "plain": compiled(_baoab, problem.y0, key),
    }
    timings = race(calls)
    variances = {name: x._replace(result=x.result["q"].var()) for name, x in timings.items()}
    require_agreement(variances, 8 / np.sqrt(n))
    ratio = timings["ours"].seconds / timings["plain"].seconds
    return Row(f"BAOAB on {n} oscillators / plain JAX", ratio, detail=str(timings["ours"]))


def run(folder: pathlib.Path) -> Iterator[Row]:
    yield from _jumps()
    yield from _events()
    yield from map(_noise, (10, 1000))
