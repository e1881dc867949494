"""References from split solves, for a problem that no unsplit solver can take.

The time grids of two runs are never nested. Otherwise an `after_step` or a boolean stop could act
at the same wrong time in both, and they would agree.
"""

import itertools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike

from ..._display import bar
from ..._jax.trees import real_dtype
from ..._jax.types import Numeric
from ...solver import Call, Integrator, Problem, Program, outline
from ..sweeps.sweep import sweep_program
from .comparison import Measured, measured, on_host
from .norms import Norm, size_of
from .reference import FEWEST_TIMED_STEPS, Reference

_METHOD = "extrapolated-6"  # Its steps are real and positive, so it suits any operator.
_STEPS = [11, 23, 53, 107, 239, 521, 1151, 2503, 5501, 12073, 26561]  # Primes.
_STEPS += [58439, 128551, 282827, 622187, 1368803, 3011369]
_RATIO = 2.19  # Roughly, the ratio between the steps of two runs in a row.
_LONGEST_RUN = 5.0  # Seconds. No run follows one that took longer.
_DROPPED_KEYWORDS = "atol", "max_dt", "max_steps"
_FAILED = "No reference could be computed, so pass reference=."


def split_reference(
    problem: Problem, keywords: dict[str, Any], norm: Norm, enough: float, progress: bool | None
) -> Reference:
    """Solve by a splitting method of order 6 with ever more steps, and return the best run.

    The steps about double until the result changes by `enough` or less, or only by rounding, or
    until a run takes too long.
    """
    keywords = {name: x for name, x in keywords.items() if name not in _DROPPED_KEYWORDS}
    if isinstance(keywords.get("subsolver"), str):  # The default has the method's order.
        del keywords["subsolver"]
    earlier: list[Measured] = []
    best, least_gap = None, math.inf
    with bar("reference", None, progress) as shown, warnings.catch_warnings(action="ignore"):
        call = sweep_program(problem, method=_METHOD, steps=1, **keywords)[0]
        # What acts between steps errs irregularly, so one agreement may be chance.
        agreements = 2 if call.acts_between_steps else 1
        fewest = _fewest_steps(call, outline(call).may_pulse)
        for steps in _STEPS:
            start = time.perf_counter()
            solution = on_host(sweep_program(problem, method=_METHOD, steps=steps, **keywords)[1]())
            values = measured(solution)
            shown.update()
            if solution.ok.all() and len(earlier) >= agreements:
                rougher = max(earlier[-agreements:], key=lambda x: norm(x, values))
                gap = norm(rougher, values)
                rounding = rounding_error(real_dtype(solution.y), size_of(norm, values))
                if not least_gap <= gap <= rounding:  # Else these steps only added rounding.
                    best, least_gap = Reference(values, rougher, _METHOD), gap
                if steps >= fewest and (gap <= max(enough, rounding / 100) or least_gap < gap):
                    break
            # Processes have to agree on the number of runs, so they cannot go by their own clocks.
            slow = time.perf_counter() - start > _LONGEST_RUN and jax.process_count() == 1
            if slow and best is not None:
                break
            earlier = [*earlier[-1:], values] if solution.ok.all() else []
    if best is None:
        raise RuntimeError(f"{_FAILED} {solution.message}")
    return best


def refined_reference(
    program: Callable[[Integrator, Numeric], Program],
    call: Call,
    may_pulse: bool,
    methods: list[Integrator],
    values: list[Numeric],
) -> Reference:
    """Solve by a study's best method, about 16 and 7 times finer than the study's finest run.

    `values` are the study's steps, dt or rtol; an rtol is made 100 and 30 times tighter.
    `program(method, value)` compiles one run.
    """
    best = max(methods, key=lambda method: method.merit)
    fewest = _fewest_steps(call, may_pulse)
    length = abs(float(call.t_span[1]) - float(call.t_span[0]))
    if call.control == "steps":
        steps = max(16 * int(max(values)), fewest)
        fewer = itertools.count(int(steps / _RATIO))
        finer = [steps, next(n for n in fewer if math.gcd(n, steps) == 1)]
    elif call.control == "dt":
        finest = min(values, key=abs)
        dt = finest / max(16, abs(finest) * fewest / (length or math.inf))
        finer = [dt, dt * _RATIO]
    else:
        finer = [min(values) / 100, min(values) / 30]
    solutions = [on_host(program(best, value)()) for value in finer]
    if failed := [solution.message for solution in solutions if not solution.ok.all()]:
        raise RuntimeError(f"{_FAILED} {failed[0]}")
    return Reference(measured(solutions[0]), measured(solutions[1]), f"a finer {best.name}")


def _fewest_steps(call: Call, may_pulse: bool) -> int:
    """The fewest steps that a reference needs so as not to miss a pulse, within `max_steps`."""
    allowed = int(call.max_steps or FEWEST_TIMED_STEPS)
    return min(FEWEST_TIMED_STEPS, allowed) if may_pulse else 1


def rounding_error(dtype: DTypeLike, size: float) -> float:
    """The largest error that rounding may explain, in a solution whose norm is `size`."""
    return 1e4 * float(np.finfo(dtype).eps) * size
