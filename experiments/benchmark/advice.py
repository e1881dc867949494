"""What the manual advises for each kind of problem, against Strang's method, which is the default.

Each reaches an error of 1e-6 in the maximum norm with as few steps as it can.
"""

import dataclasses
import pathlib
from collections.abc import Iterator

import jax
import numpy as np

import jaxsplit as js
from jaxsplit._jax.types import PyTree

from .measure import Row, gap, race, solver
from .races import Entrant, climb

ERROR = 1e-6
LADDER = sorted({round(1.06**k) for k in range(260)})
ADVICE = {
    "fisher_kpp": "cstrang3",
    "gray_scott": "exponential-adams-6",
    "kuramoto_sivashinsky": "exponential-adams-6",
    "dirichlet": "cstrang3",
    "adr_exact": "blanes-moan-4-s6",
    "laser": "blanes-moan-4-s6",
    "kepler": "blanes-moan-6-s10",
}


def unbalanced(problem: js.Problem) -> js.Problem:
    """`problem` as one would first write it, with no `js.balanced`."""
    linear, reaction = problem.operators
    return dataclasses.replace(problem, operators=[linear, reaction.operator])


def against_the_default(name: str, method: str) -> Row:
    problem = js.problems.gray_scott(64) if name == "gray_scott" else getattr(js.problems, name)()
    default = unbalanced(problem) if name == "dirichlet" else problem
    exact = jax.block_until_ready(js.convergence(problem, steps=[1], timing=False).reference)

    def judge(y: PyTree) -> float:
        return gap(y, exact)

    solvers = {method: solver(problem, method=method), "strang": solver(default)}
    steps = {
        key: climb(Entrant("jaxsplit", key, solve, LADDER), judge, ERROR, patience=10).setting
        for key, solve in solvers.items()
    }
    work = f"{name}: strang / {method}"
    if None in steps.values():
        return Row(work, np.nan, detail=f"not all reached the error in 10 s: {steps}")
    timings = race({key: solve(steps[key]) for key, solve in solvers.items()})
    detail = "; ".join(f"{steps[k]} steps, {1e3 * timings[k].seconds:.3g} ms" for k in solvers)
    return Row(work, timings["strang"].seconds / timings[method].seconds, detail=detail)


def run(folder: pathlib.Path) -> Iterator[Row]:
    for name, method in ADVICE.items():
        yield against_the_default(name, method)
