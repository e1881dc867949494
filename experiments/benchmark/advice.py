"""What the manual advises for each kind of problem, against Strang's method, which is the default.

Each reaches an error of 1e-6 in the maximum norm with as few steps as it can.
"""

import dataclasses
import pathlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import jaxsplit as js
from jaxsplit._jax.types import PyTree

from .measure import Row, gap, race, solver
from .races import Entrant, climb

ERROR = 1e-6
LADDER = sorted({round(1.06**k) for k in range(260)})


class Advice(NamedTuple):
    title: str
    problem: js.Problem
    method: str
    naive: js.Problem | None = None  # The problem as one would first write it, if that differs.


def cases() -> Iterator[Advice]:
    problems, adams = js.problems, "exponential-adams-6"
    yield Advice("fisher_kpp", problems.fisher_kpp(), "cstrang3")
    yield Advice("gray_scott(64)", problems.gray_scott(64), adams)
    yield Advice("kuramoto_sivashinsky", problems.kuramoto_sivashinsky(), adams)
    balanced = problems.dirichlet()
    linear, reaction = balanced.operators
    plain = dataclasses.replace(balanced, operators=[linear, reaction.operator])
    yield Advice("dirichlet", plain, adams)
    yield Advice("dirichlet, balanced", balanced, "cstrang3", naive=plain)
    yield Advice("adr_exact", problems.adr_exact(), "blanes-moan-4-s6")
    yield Advice("laser", problems.laser(), "blanes-moan-4-s6")
    yield Advice("kepler", problems.kepler(), "blanes-moan-6-s10")


def against_the_default(advice: Advice) -> Row:
    title, problem, method, naive = advice
    exact = jax.block_until_ready(js.convergence(problem, steps=[1], timing=False).reference)

    def judge(y: PyTree) -> float:
        return gap(y, exact)

    solvers = {method: solver(problem, method=method), "strang": solver(naive or problem)}
    steps = {
        key: climb(Entrant("jaxsplit", key, solve, LADDER), judge, ERROR, patience=10).setting
        for key, solve in solvers.items()
    }
    work = f"{title}: strang / {method}"
    if None in steps.values():
        return Row(work, np.nan, detail=f"not all reached the error in 10 s: {steps}")
    timings = race({key: solve(steps[key]) for key, solve in solvers.items()})
    detail = "; ".join(f"{steps[k]} steps, {1e3 * timings[k].seconds:.3g} ms" for k in solvers)
    return Row(work, timings["strang"].seconds / timings[method].seconds, detail=detail)


def run(folder: pathlib.Path) -> Iterator[Row]:
    return map(against_the_default, cases())
