"""Convergence and work-precision studies."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, SupportsFloat

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..._display import bar
from ..._interrupts import interruptible
from ..._jax.deadlock import shapes_of
from ..._jax.trees import real_dtype
from ..._jax.types import Numeric, PyTree
from ..._warnings import warn
from ...methods.method import Method
from ...solver import (
    Call,
    Integrator,
    Outline,
    Problem,
    Program,
    Solution,
    as_integrator,
    as_operators,
    as_state,
    checked,
    evaluations_of,
    outline,
    require_one_control,
)
from ..listing import listed_methods
from ..sweeps.ensemble import Ensemble, make_ensemble
from ..sweeps.sweep import listed_values, sweep_program
from .comparison import checked_reference, compared, error_by, measured, on_host
from .march import TooStiffError
from .norms import as_norm, size_of, worst_member
from .reference import Reference, unsplit_reference
from .slopes import fit_order
from .split_reference import refined_reference, split_reference
from .study import Run, Study

_TIMING_BUDGET = 0.2  # Seconds. A short solve is repeated within it, and its best time is kept.


@interruptible
def convergence(
    problem: Problem,
    methods: Sequence[str | Method] | str | Method = ("strang",),
    *,
    steps: ArrayLike | None = None,
    dt: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    norm: str | Callable[[PyTree, PyTree], SupportsFloat] = "l2",
    reference: PyTree = None,
    timing: bool = True,
    progress: bool | None = None,
    on_run: Callable[[Study], None] | None = None,
    **keywords: Any,
) -> Study:
    """Measure the error, order and time of each method over a list of step sizes or tolerances.

    Args:
        methods: Names or `Method`s.
        steps, dt, rtol: Exactly one, as a list.
        norm: "l2", "max", "rms", "mrms" or a function `(y, reference)`. It is taken over the saves
            if there are any, and over the final state if not. An ensemble shows its worst member.
            With a real `stop_when`, the error is the larger of that and the gap in `sol.t`.
        reference: The exact saves or final state, or a `Solution`. By default it comes from an
            unsplit solve, or from a much finer split one if a field is missing, if the problem is
            large and stiff, or with `after_step`, `stop_when` or events.
        timing: Whether to time each run by itself. Without it, a method takes a single sweep.
        progress: Whether to show progress bars. By default they appear after a few seconds.
        on_run: Called with the study so far after each run, for instance to store it.
        keywords: Passed on to `sweep`, and from there to `solve`.

    >>> study = js.convergence(js.problems.kepler(), ["strang"], steps=[400, 800, 1600])
    >>> round(study.orders["strang"], 1)
    2.0
    """
    controls = {"steps": steps, "dt": dt, "rtol": rtol}
    control = require_one_control(**controls)
    values, _ = listed_values(control, controls[control])
    if isinstance(keywords.get("save_at"), str):
        raise ValueError("A study compares saves at the same times. Give save_at a list of times.")
    ensemble = make_ensemble(problem, *map(keywords.get, ("y0", "args", "key")))
    operators, throw = as_operators(problem.operators), keywords.pop("throw", False)
    chosen = listed_methods(methods, as_integrator, len(operators))
    norm_of_values = as_norm(norm)

    def program(method: Integrator, value: Numeric) -> Program:
        call, run = sweep_program(problem, method=method, **{control: value}, **keywords)
        return (lambda: checked(run(), call)) if throw else run

    def first_run(method: Integrator) -> Solution:
        return program(method, values[0])()

    # Tracing alone finds a wrong call, before any time goes into a reference.
    call, _ = sweep_program(problem, **{**keywords, "method": chosen[0], control: values})
    shapes = [shapes_of(partial(first_run, method)) for method in chosen]
    outlined = outline(call)  # Slow, since it binds every operator.
    error_of = error_by(norm_of_values, outlined.crossing)
    error_of = worst_member(error_of) if ensemble.members else error_of
    reference_error, solver = np.nan, "given"
    if reference is None:
        finer = partial(refined_reference, program, call, outlined.may_pulse, chosen, values)
        split = partial(split_reference, problem, keywords, error_of, 0, progress)
        reference, rougher, solver = _reference(call, outlined, ensemble, finer, split, progress)
        reference_error = error_of(rougher, reference)
    reference = checked_reference(reference, compared(shapes[0]), outlined.crossing)
    size = size_of(error_of, reference)
    y0_size = max(float(abs(x).max(initial=0)) for x in jax.tree.leaves(as_state(ensemble.y0)))
    with_order = partial(_with_order, size, y0_size, reference_error)

    name = norm if isinstance(norm, str) else getattr(norm, "__name__", "custom")
    study = Study((), name, reference.values, reference_error, solver)
    with bar("study", len(chosen) * len(values), progress) as shown:
        for method, shape in zip(chosen, shapes, strict=True):
            earlier, runs, counts = study.runs, [], []
            one_run = call._replace(method=method, **{control: values[0]})
            order = (outlined if method is chosen[0] else outline(one_run)).order or 0
            evaluations = evaluations_of(one_run)
            solves = (_timed if timing else _swept)(partial(program, method), values)
            for value, (solution, seconds) in zip(values, solves, strict=True):
                count, h = _resolution(solution, call, value)
                error = error_of(measured(solution), reference) if solution.ok.all() else np.nan
                run_rtol = float(value) if control == "rtol" else np.nan
                runs.append(Run(method.name, count, h, run_rtol, error, seconds, "", order, np.nan))
                fitted = with_order(runs, method.roundings, real_dtype(shape.y))
                counts.append(evaluations(int(np.max(solution.steps + solution.rejected))))
                work = study.evaluations | {method.name: np.array(counts)}
                study = dataclasses.replace(study, runs=earlier + fitted, evaluations=work)
                shown.update()
                if on_run:
                    on_run(study)
    return study


def _reference(
    call: Call,
    outlined: Outline,
    ensemble: Ensemble,
    finer: Callable[[], Reference],
    split: Callable[[], Reference],
    progress: bool | None,
) -> Reference:
    """Compute an unsplit reference, or fall back on `finer` where none applies.

    A problem that is too stiff for SciPy gets `split`. If that fails too, SciPy is given longer.
    """
    if outlined.noisy:
        warn(
            "Each step size draws its own path of the noise, so these errors do not fall, and show "
            "no order. To study a statistic, pass its exact value as reference=, and a norm."
        )
    try:
        return unsplit_reference(call, outlined, ensemble, progress) or finer()
    except TooStiffError:
        with contextlib.suppress(RuntimeError):
            return split()
    return unsplit_reference(call, outlined, ensemble, progress, patient=True) or finer()


def _swept(
    program: Callable[[Numeric], Program], values: list[Numeric]
) -> Iterator[tuple[Solution, float]]:
    """Solve for all `values` in one sweep, and yield each solution with NaN for its seconds."""
    solutions = on_host(program(values)())
    for k in range(len(values)):
        yield jax.tree.map(lambda x, k=k: x[k], solutions), np.nan


def _timed(
    program: Callable[[Numeric], Program], values: list[Numeric]
) -> Iterator[tuple[Solution, float]]:
    """Solve for each value by itself, and yield the solution with its best time in seconds.

    Tracing is not timed, nor is the compilation, which all the values share.
    """
    jax.block_until_ready(program(values[0])())
    for run in map(program, values):
        times: list[float] = []
        # Processes have to agree on the number of runs, so they cannot go by their own clocks.
        while len(times) < 2 or (
            len(times) < 7 and sum(times) < _TIMING_BUDGET and jax.process_count() == 1
        ):
            start = time.perf_counter()
            solution = jax.block_until_ready(run())
            times.append(time.perf_counter() - start)
        yield on_host(solution), min(times)


def _resolution(solution: Solution, call: Call, value: Numeric) -> tuple[int, float]:
    """The number and the size of the steps of a run whose steps, dt or rtol is `value`."""
    count = int(value) if call.control == "steps" else int(np.max(solution.steps))
    length = abs(float(call.t_span[1]) - float(call.t_span[0]))
    return count, abs(float(value)) if call.control == "dt" else length / max(count, 1)


def _with_order(
    size: float,
    y0_size: float,
    reference_error: float,
    runs: list[Run],
    flows: int,
    dtype: DTypeLike,
) -> tuple[Run, ...]:
    """Fit the order of one method's runs, and return them with it and with their notes.

    `size` is the norm of the reference, and `flows` the number of flows in a step. Rounding is
    taken to add up as a random walk, to 2 eps size sqrt(steps flows).
    """
    steps, h, errors = np.array([(run.steps, run.dt, run.error) for run in runs]).T
    rounding = 2 * np.finfo(dtype).eps * size * np.sqrt(steps * flows)
    order, notes = fit_order(h, errors, max(size, min(y0_size or 1, 1)), rounding, reference_error)
    pairs = zip(runs, notes, strict=True)
    return tuple(run._replace(note=note, observed_order=order) for run, note in pairs)
