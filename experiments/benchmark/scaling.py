"""Compile time, the overhead of a call, and growth with the size of the work."""

import dataclasses
import functools
import pathlib
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxsplit as js

from .measure import Row, clock, race, temporary_megabytes


def first_calls() -> Iterator[Row]:
    problem = js.problems.adr(40)  # A size of its own, so that nothing is compiled yet.
    seconds, _ = clock(lambda: js.get_method("kahan-li-8-s17", 20).order)
    yield Row("get_method and its order, order 8, N = 20 (s)", seconds, 0.2)
    times = {
        name: clock(functools.partial(problem.solve, method=name, steps=50))[0]
        for name in js.list_methods(4)
    }
    slowest = max(times, key=times.__getitem__)
    detail = f"{slowest}; median {np.median(list(times.values())):.2g} s"
    yield Row("First call on ADR, slowest catalogue method (s)", times[slowest], 2, detail=detail)
    for steps in 100, 10**7:
        seconds, size = clock(
            functools.partial(
                temporary_megabytes,
                lambda y, n=steps: problem.solve(y0=y, method="clt2", steps=n).y,
                problem.y0,
            )
        )
        detail = f"{size:.3f} MB of temporary memory"
        yield Row(f"Compiling {steps} steps of clt2 on ADR (s)", seconds, 3, detail=detail)


def overhead() -> Row:
    problem = js.problems.complex_ode()
    call = functools.partial(js.solve, problem.operators, (0, 0.1), problem.y0, args=problem.args)
    timing = race({"call": lambda: call(method="clt2", steps=1)})["call"]
    return Row("A warmed call of one step outside jit (ms)", 1e3 * timing.seconds, 0.5)


def tenfold(what: str, call: Callable[[int], Callable[[], Any]]) -> Row:
    timings = race({"1": call(1), "10": call(10)})
    ratio = timings["10"].seconds / timings["1"].seconds
    return Row(f"Ten times the {what}", ratio, 12, detail=f"from {timings['1']}")


def solver(problem: js.Problem, **keywords: Any) -> Callable[[], Any]:
    return functools.partial(problem.solve, **keywords)


def implicit_reaction(cells: int) -> js.Problem:
    problem = js.problems.brusselator(cells)
    return dataclasses.replace(problem, operators=problem.operators[2:], t_span=(0.0, 0.01))


def run(folder: pathlib.Path) -> Iterator[Row]:
    yield from first_calls()
    yield overhead()
    adr = js.problems.adr()
    brief = dataclasses.replace(adr, t_span=(0.0, 1e-3))
    yield tenfold("steps", lambda k: solver(adr, steps=200 * k))
    yield tenfold("saves", lambda k: solver(adr, steps=50, save_at=np.linspace(0, 0.1, 101 * k)))
    for n in 41, 129:
        sides = {1: n, 10: round(n * 10**0.5)}
        grids = {k: dataclasses.replace(brief, y0=js.problems.adr(m).y0) for k, m in sides.items()}
        calls = {k: solver(grid, steps=40) for k, grid in grids.items()}
        yield tenfold(f"cells, from {n} x {n}", calls.__getitem__)
    yield tenfold(
        "operators",
        lambda k: solver(dataclasses.replace(brief, operators=[*adr.operators] * k), steps=200),
    )
    yield tenfold(
        "cells of an implicit reaction", lambda k: solver(implicit_reaction(1000 * k), steps=4)
    )

    def memory(problem: js.Problem, **keywords: Any) -> float:
        return temporary_megabytes(lambda y: problem.solve(y0=y, **keywords), problem.y0)

    small, large = (memory(implicit_reaction(cells), steps=4) for cells in (1000, 10000))
    yield Row("The same, memory", large / small, 12, detail=f"from {small:.2g} MB")
    output = 1001 * adr.y0.nbytes / 1e6
    extra = memory(adr, steps=50, save_at=jnp.linspace(0, 0.1, 1001))
    yield Row("Temporary memory / output, 1001 saves", extra / output, 1, detail=f"{extra:.2g} MB")
