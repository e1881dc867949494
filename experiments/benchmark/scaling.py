"""Compile time, the overhead of a call, and growth with the size of the work."""

import dataclasses
import functools
import pathlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsplit as js

from .measure import Row, clock, race, solver, temporary_megabytes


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


def overhead(title: str, problem: js.Problem, method: str) -> Row:
    """What a direct call costs beyond one trace of each operator and the compiled step."""
    brief = dataclasses.replace(problem, t_span=(0.0, 1e-3))
    t, y = np.float64(0), problem.y0

    def trace() -> None:
        for f in problem.operators:
            jax.make_jaxpr(lambda *inputs, f=f: f(*inputs))(t, y, problem.args)

    call = functools.partial(brief.solve, method=method, steps=1)
    timings = race({"call": call, "trace": trace, "program": solver(brief, method=method)(1)}, 2)
    call_ms, trace_ms, program_ms = (1e3 * timing.seconds for timing in timings.values())
    detail = f"the call takes {call_ms:.2g} ms, and the trace {trace_ms:.2g} ms"
    work = f"A direct call less one trace, {title} (ms)"
    return Row(work, call_ms - trace_ms - program_ms, 2, detail=detail)


def tenfold(what: str, call: Callable[[int], Callable[[], Any]]) -> Row:
    timings = race({"1": call(1), "10": call(10)})
    ratio = timings["10"].seconds / timings["1"].seconds
    return Row(f"Ten times the {what}", ratio, 12, detail=f"from {timings['1']}")


def implicit_reaction(cells: int) -> js.Problem:
    problem = js.problems.brusselator(cells)
    return dataclasses.replace(problem, operators=problem.operators[2:], t_span=(0.0, 0.01))


def run(folder: pathlib.Path) -> Iterator[Row]:
    yield from first_calls()
    adr = js.problems.adr()
    yield overhead("complex ODE", js.problems.complex_ode(), "clt2")
    yield overhead("ADR, strang", adr, "strang")
    yield overhead("ADR, clt2", adr, "clt2")  # A real state is traced under real steps too.
    brief = dataclasses.replace(adr, t_span=(0.0, 1e-3))
    yield tenfold("steps", lambda k: solver(adr)(200 * k))
    yield tenfold("saves", lambda k: solver(adr, save_at=np.linspace(0, 0.1, 101 * k))(50))
    for n in 41, 129:
        sides = {1: n, 10: round(n * 10**0.5)}
        grids = {k: dataclasses.replace(brief, y0=js.problems.adr(m).y0) for k, m in sides.items()}
        calls = {k: solver(grid)(40) for k, grid in grids.items()}
        yield tenfold(f"cells, from {n} x {n}", calls.__getitem__)
    yield tenfold(
        "operators",
        lambda k: solver(dataclasses.replace(brief, operators=[*adr.operators] * k))(200),
    )
    yield tenfold("cells of an implicit reaction", lambda k: solver(implicit_reaction(1000 * k))(4))

    def memory(problem: js.Problem, **keywords: Any) -> float:
        return temporary_megabytes(lambda y: problem.solve(y0=y, **keywords), problem.y0)

    small, large = (memory(implicit_reaction(cells), steps=4) for cells in (1000, 10000))
    yield Row("The same, memory", large / small, 12, detail=f"from {small:.2g} MB")
    output = 1001 * adr.y0.nbytes / 1e6
    extra = memory(adr, steps=50, save_at=jnp.linspace(0, 0.1, 1001))
    yield Row("Temporary memory / output, 1001 saves", extra / output, 1, detail=f"{extra:.2g} MB")
