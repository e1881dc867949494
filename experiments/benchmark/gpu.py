"""Launches and waits on a T4, beside a plain loop and Diffrax. A real GPU also times them."""

import dataclasses
import functools
import pathlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxsplit as js

from . import plain
from .launches import GpuProgram, missing_compiler
from .measure import Row, compiled, race, require_agreement

STEPS = 128
_TSIT5_STAGES = 6  # Diffrax runs them in a loop whose length XLA does not know.
Solve = Callable[[Any, Any], Any]  # From (y0, args) to the final state.


class Work(NamedTuple):
    title: str
    problem: js.Problem
    keywords: dict[str, Any]
    by_hand: Solve
    most_launches: float
    differentiated: bool = False

    def ours(self, tune_for: str) -> Solve:
        keywords = {"steps": STEPS, "tune_for": tune_for, **self.keywords}
        return self._measured(lambda y0, args: self.problem.solve(y0=y0, args=args, **keywords).y)

    def plain(self) -> Solve:
        return self._measured(self.by_hand)

    def diffrax(self) -> Solve:
        """Tsit5 on the summed field, with as many steps. It is for scale: its errors differ."""
        fields = [f if callable(f) else f.field for f in self.problem.operators]
        term: Any = diffrax.ODETerm(lambda t, y, args: sum(f(t, y, args) for f in fields))
        end = self.problem.t_span[1]

        def solve(y0: Any, args: Any) -> Any:
            call = term, diffrax.Tsit5(), 0.0, end, end / STEPS, y0, args
            adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=STEPS)
            with warnings.catch_warnings(action="ignore"):  # It calls complex states experimental.
                return diffrax.diffeqsolve(*call, max_steps=STEPS, adjoint=adjoint, throw=False).ys

        return self._measured(solve)

    def _measured(self, solve: Solve) -> Solve:
        if not self.differentiated:
            return solve
        return jax.grad(lambda y0, args: jnp.sum(solve(y0, args) ** 2), argnums=1)


def works() -> list[Work]:
    adr, fisher, ode = js.problems.adr(), js.problems.fisher_kpp(), js.problems.complex_ode()
    ode = dataclasses.replace(ode, t_span=(0.0, 10.0), y0=jnp.linspace(0.05, 0.15, 4096) + 0j)

    def work(
        title: str, problem: js.Problem, flows: Any, most: float, unroll: int = 1, **keywords: Any
    ) -> Work:
        method = keywords["method"]
        by_hand = plain.scan_for_a_gpu(flows, method, problem.t_span[1] / STEPS, STEPS, unroll)
        return Work(f"{title}, {method}", problem, keywords, by_hand, most)

    def by(stage: Any, f: Any) -> Any:
        return lambda h, args: functools.partial(stage, lambda y: f(0.0, y, args), h)

    def react(h: Any, args: Any) -> Any:
        decay = jnp.exp(-args["rate"] * h)
        return lambda u: u / (u + (1 - u) * decay)

    def diffuse(h: Any, args: Any) -> Any:
        factors = jnp.exp(h * fisher.operators[1].symbol(args))
        return lambda u: jnp.fft.ifft(factors * jnp.fft.fft(u))

    stencils = [by(plain.linear_rk4_with_barriers, f) for f in adr.operators[:3]]
    stencils.append(by(plain.rk4, adr.operators[3]))
    pointwise = [by(plain.kutta, f) for f in ode.operators]
    on_adr = [work("ADR", adr, stencils, 32, method=m, subsolver="rk4") for m in ("strang", "clt2")]
    return [
        *on_adr,
        *(
            w._replace(title=f"Gradient of {w.title}", most_launches=150, differentiated=True)
            for w in on_adr
        ),
        work("Fisher-KPP", fisher, [react, diffuse], 13, method="cstrang3"),
        work("4096 complex ODEs", ode, pointwise, 0.6, 16, method="clt2", subsolver="rk3"),
    ]


def counts(work: Work) -> Iterator[Row]:
    solves = {
        "tuned for a GPU": work.ours("gpu"),
        "tuned for a CPU": work.ours("cpu"),
        "plain loop": work.plain(),
        "Diffrax Tsit5": work.diffrax(),
    }
    for name, solve in solves.items():
        program = GpuProgram(solve, work.problem.y0, work.problem.args)
        launches, waits = (count / STEPS for count in program.cost(STEPS, _TSIT5_STAGES))
        detail = (
            f"{waits:.3g} waits a step, {program.temporary_megabytes:.2g} MB, "
            f"{program.compile_seconds:.2g} s to compile"
        )
        target = work.most_launches if name == "tuned for a GPU" else None
        yield Row(f"Launches a step, {work.title}: {name}", launches, target, detail=detail)


def slowest_compile() -> Row:
    problem, seconds = js.problems.adr(), {}
    for name in js.list_methods(4):
        keywords: dict[str, Any] = {"method": name, "tune_for": "gpu", "save_at": [0.033]}
        # A traced count and a save between steps make the largest forward program.
        program = GpuProgram(lambda n, k=keywords: problem.solve(steps=n, **k), STEPS)
        seconds[name] = program.compile_seconds
    slowest = max(seconds, key=seconds.__getitem__)
    detail = f"{slowest}; median {np.median(list(seconds.values())):.2g} s"
    return Row("Compiling ADR, slowest catalogue method (s)", seconds[slowest], 10, detail=detail)


def times(work: Work) -> Iterator[Row]:
    solves = {"gpu": work.ours("gpu"), "cpu": work.ours("cpu"), "plain": work.plain()}
    inputs = work.problem.y0, work.problem.args
    timings = race({name: compiled(solve, *inputs) for name, solve in solves.items()})
    size = max(float(abs(x).max()) for x in jax.tree.leaves(timings["gpu"].result))
    require_agreement(timings, 1e-9 * size)
    for name, label in ("cpu", "tuned for a CPU"), ("plain", "plain loop"):
        ratio = timings[name].seconds / timings["gpu"].seconds
        yield Row(f"Time, {work.title}: {label} / for a GPU", ratio, detail=str(timings["gpu"]))


def run(folder: pathlib.Path) -> Iterator[Row]:
    if jax.default_backend() != "cpu":
        for work in works():
            yield from times(work)
    if remedy := missing_compiler():
        yield Row("Launches and waits", np.nan, detail=remedy)
        return
    for work in works():
        yield from counts(work)
    yield slowest_compile()
