"""The time of a first call, which traces and compiles, for the programs that take longest."""

import functools
import pathlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp

import jaxsplit as js

from .measure import Row, Timing, clock, require_agreement

Function = Callable[[Any], Any]
FOUR = 0.1, 0.4, 0.7, 1.0


def first_calls(functions: Mapping[str, Function], x: Any) -> dict[str, Timing]:
    """For each function of `x`: the shorter of two first calls. All caches are emptied for each."""

    def first(function: Function) -> Timing:
        jax.clear_caches()
        call = functools.partial(jax.jit(lambda x: function(x)), x)
        seconds, result = clock(call)
        return Timing(min(clock(call)[0] for _ in range(5)), seconds, result)

    turns = [{name: first(function) for name, function in functions.items()} for _ in range(2)]
    return {name: min((x[name] for x in turns), key=lambda x: x.first) for name in functions}


def gradient_of(solve: Function) -> Function:
    return jax.grad(lambda x: sum(map(jnp.sum, jax.tree.leaves(solve(x)))))


def long_methods(tune_for: str) -> Iterator[Row]:
    terms = [lambda t, y, a: a * jnp.sin(y), lambda t, y, a: jnp.sin(2 * y + 1)]
    problem = js.Problem(terms, (0, 1), jnp.array(FOUR))

    def gradient(method: str) -> Function:
        return gradient_of(
            lambda a: problem.solve(args=a, method=method, steps=100, tune_for=tune_for).y
        )

    names = "extrapolated-6", "blanes-moan-4-s6"
    timings = first_calls({name: gradient(name) for name in ("strang", *names)}, 1.0)
    for name in names:
        ratio = timings[name].first / timings["strang"].first
        yield Row(f"Gradient of {name} / Strang's, {tune_for}", ratio, 3, detail=str(timings[name]))


def many_arrays(tune_for: str) -> Iterator[Row]:
    """One term treats the arrays alike, and the other couples each to the one before."""
    terms = [
        lambda t, y, a: [-x * x for x in y],
        lambda t, y, a: [jnp.sin(x) for x in y[-1:] + y[:-1]],
    ]

    def solve(count: int, x: jax.Array) -> list[jax.Array]:
        y0 = [x + k / 9 for k in range(count)]
        return js.solve(terms, (0, 1), y0, rtol=1e-6, tune_for=tune_for).y

    timings = first_calls(
        {f"{n}": functools.partial(solve, n) for n in (1, 10, 30)}, jnp.array(FOUR)
    )
    one, ten, thirty = (timing.first for timing in timings.values())
    detail = f"{one:.2g} s for one, {ten:.2g} s for ten; {timings['30']}"
    yield Row(f"Adaptive solve of 30 arrays, {tune_for} (s)", thirty, 6, detail=detail)
    yield Row(f"The same over that of 10, {tune_for}", thirty / ten, 3)


def interrupted(tune_for: str) -> Iterator[Row]:
    problem = js.Problem([js.Diagonal(lambda a: -a), js.Diagonal(-0.5)], (0, 1), jnp.array(FOUR))
    keywords = {"rtol": 1e-6, "max_steps": 100, "jumps": [0.3], "tune_for": tune_for}

    def solve(a: jax.Array) -> jax.Array:
        return problem.solve(args=a, stop_when=lambda t, y, a: y[0] - 0.05, **keywords).y

    (timing,) = first_calls({"ours": gradient_of(solve)}, 1.0).values()
    work = f"Gradient with rtol, jumps and stop_when, {tune_for} (s)"
    yield Row(work, timing.first, 8, detail=str(timing))


def many_scalars(tune_for: str) -> Iterator[Row]:
    scalars = {f"x{k}": jnp.array(1 + k / 40) for k in range(40)}

    def ring(t: Any, y: Any, args: Any) -> Any:
        values = list(y.values())
        return {key: -x * values[k - 1] for k, (key, x) in enumerate(y.items())}

    cases: dict[str, tuple[Any, Function]] = {
        "the state": (lambda t, y, args: jax.tree.map(lambda x: -x * x, y), lambda x: (x, None)),
        "a coupled state": (ring, lambda x: (x, None)),
        "args": (
            lambda t, y, args: -jnp.stack(list(args.values())) * y * y,
            lambda x: (jnp.ones(40), x),
        ),
    }

    def ours(f: Any, y0: Any, args: Any) -> Any:
        return js.solve(
            [f], (0, 1), y0, args=args, steps=100, subsolver="heun", tune_for=tune_for
        ).y

    def bare(f: Any, y0: Any, args: Any) -> Any:
        def heun(y: Any, _: None) -> tuple[Any, None]:
            first = f(0, y, args)
            second = f(0, jax.tree.map(lambda x, a: x + 0.01 * a, y, first), args)
            return jax.tree.map(lambda x, a, b: x + 0.005 * (a + b), y, first, second), None

        return jax.lax.scan(heun, y0, length=100)[0]

    def gradient(solve: Any, place: str) -> Function:
        f, inputs = cases[place]
        return gradient_of(lambda x: solve(f, *inputs(x)))

    for place in cases:
        timings = first_calls(
            {"ours": gradient(ours, place), "bare": gradient(bare, place)}, scalars
        )
        require_agreement(timings)
        ratio = timings["ours"].first / timings["bare"].first
        work = f"Gradient by 40 scalars in {place} / bare, {tune_for}"
        yield Row(work, ratio, 2, detail=str(timings["ours"]))


def traces() -> Iterator[Row]:
    calls: list[None] = []

    def counted(t: Any, y: Any, args: Any) -> Any:
        calls.append(None)
        return jnp.sin(y)

    js.solve([counted, js.Diagonal(-1.0)], (0, 1), jnp.array(FOUR), rtol=1e-6)
    yield Row("Traces of a function in an adaptive solve's first call", len(calls))


def run(folder: pathlib.Path) -> Iterator[Row]:
    yield from traces()
    for tune_for in "cpu", "gpu":
        for rows in long_methods, many_arrays, interrupted, many_scalars:
            yield from rows(tune_for)
