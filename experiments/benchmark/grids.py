"""Whether any ready problem's launches or waits on a GPU grow with the size of its grid."""

import inspect
import itertools
import pathlib
from collections.abc import Iterator

import jax
import numpy as np

import jaxsplit as js

from .launches import MODELS, Cost, GpuProgram, missing_compiler
from .measure import Row

STEPS = 8
_NO_GRID = "heisenberg", "langevin"  # Their size counts particles.


def cost(problem: js.Problem, model: str, method: str) -> Cost:
    """The GPU cost of `STEPS` steps and a save. Loops of unknown length count once."""

    def solve(y0: object, args: object) -> js.Solution:
        start, end = problem.t_span
        keywords = {"steps": STEPS, "save_at": [(start + end) / 2], "key": jax.random.key(0)}
        keywords |= {"jumps": [problem.args["duration"]]} if "duration" in problem.args else {}
        return problem.solve(y0=y0, args=args, method=method, tune_for="gpu", **keywords)

    return GpuProgram(solve, problem.y0, problem.args, model=model).cost()


def _growth(name: str, model: str, method: str) -> tuple[float, Cost]:
    """The larger ratio of the counts on a fine and on a coarse grid, and the fine one's."""
    make = getattr(js.problems, name)
    has_grid = "n" in inspect.signature(make).parameters and name not in _NO_GRID
    problems = [make(32), make(128)] if has_grid else [make()]
    costs = [cost(problem, model, method) for problem in problems]
    pairs = zip(costs[0], costs[-1], strict=True)
    return max((new + 1) / (old + 1) for old, new in pairs), costs[-1]


def run(folder: pathlib.Path) -> Iterator[Row]:
    if remedy := missing_compiler():
        yield Row("Launches and waits", np.nan, detail=remedy)
        return
    for name in js.problems.__all__:
        methods = ["strang"] if name == "langevin" else ["strang", "clt2"]  # Noise is real.
        found = {}
        for model, method, bits in itertools.product(MODELS, methods, (64, 32)):
            with jax.enable_x64(bits == 64):
                found[f"{model}, {method}, {bits} bits"] = _growth(name, model, method)
        worst = max(found, key=found.__getitem__)
        growth, (launches, waits) = found[worst]
        detail = f"{worst}: {launches:g} launches and {waits:g} waits in {STEPS} steps"
        yield Row(f"Counts on 128 points over those on 32, {name}", growth, detail=detail)
