"""The fastest way to reach an error."""

import contextlib
import math
import numbers
import time
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, SupportsFloat

import jax
import numpy as np

from ..._display import bar
from ..._interrupts import interruptible
from ..._jax.trees import real_dtype
from ..._jax.types import Numeric, PyTree
from ..._jax.unstable.tracing import under_transformation
from ...methods.catalogue import as_method, list_methods
from ...methods.method import Method
from ...solver import Call, Outline, Problem, as_operators, as_state, outline, program_for
from ..convergence.comparison import Measured, checked_reference, compared, error_by, measured
from ..convergence.march import TooStiffError
from ..convergence.norms import Norm, as_norm, size_of
from ..convergence.reference import Reference, unsplit_reference
from ..convergence.split_reference import rounding_error, split_reference
from ..listing import listed_methods
from ..sweeps.ensemble import Ensemble, make_ensemble
from .choice import Choice
from .search import Search
from .trial import Goal, Patience, Trial, clock, program, try_method

if TYPE_CHECKING:
    from tqdm import tqdm

_BUDGET = 45.0  # Seconds, after which variations end unless the solves themselves are long.
# Until a method reaches the error, a run may take these seconds, or as long as the reference did.
_PATIENCE = 2.0
_SLOWER = 2.5  # After that, a run may take this many times as long as the fastest.
_BRIEF = 0.02  # Seconds. A run this short is always allowed, since noise may be all of its time.
_MORE_FLOWS = 10  # A method that still fails with this many times the leader's flows is unstable.
_FINALISTS = 5  # So many of the fastest trials are timed again.
_NOT_OPTIONS = {"method", "steps", "dt", "rtol", "atol", "max_dt", "max_steps", "throw"}
_NOT_OPTIONS |= {"y0", "args", "t_span"}


@interruptible
def choose(
    problem: Problem,
    error: float,
    *,
    norm: str | Callable[[PyTree, PyTree], SupportsFloat] = "l2",
    methods: Sequence[str | Method] | str | Method | None = None,
    reference: PyTree = None,
    progress: bool = True,
    **keywords: Any,
) -> Choice:
    """Search methods, orderings of the operators and steps for the fastest way to reach `error`.

    Args:
        norm, reference: As for `convergence`.
        methods: Names or `Method`s, each of which is tried. By default, the catalogue with its
            sums and exponential methods.
        progress: Whether to show a progress bar.
        keywords: Passed on to `solve`, such as `jumps` or `save_at`, and kept in `options`.

    Raises:
        ValueError: Nothing reached the error. The message names the best that was found.

    >>> problem = js.problems.kepler()
    >>> choice = js.choose(problem, 1e-6, methods=["blanes-moan-4-s6"], progress=False)
    >>> choice.error <= 1e-6, bool(problem.solve(**choice.options).ok)
    (True, True)
    """
    ensemble = make_ensemble(problem, None, None)
    call, outlined = _checked_call(problem, error, keywords)
    measure = error_by(as_norm(norm), outlined.crossing)
    count = len(call.operators)
    catalogue = list_methods(count, sums=True, exponential=True)
    chosen = listed_methods(catalogue if methods is None else methods, as_method, count)
    search = Search(chosen, count, methods is not None, _is_projected(call))

    start, reference_error = time.perf_counter(), 0.0
    if reference is None:
        show = None if progress else False  # With None, a bar appears only if the work takes long.
        reference, rougher, _ = _unsplit(call, outlined, ensemble, show) or split_reference(
            problem, keywords, measure, error / 50, show
        )
        reference_error = measure(rougher, reference)
    with warnings.catch_warnings(action="ignore"):
        like = compared(jax.eval_shape(program_for(call)))
    reference = checked_reference(reference, like, outlined.crossing)
    goal = _goal(call, error, measure, reference, reference_error)

    with bar("choose", search.most_trials, progress) as shown:
        ranking = _searched(search, goal, start, shown)
    if ranking[0].note or not error >= reference_error:
        raise ValueError(_failure_message(ranking, error, reference_error, call))
    ranking = _timed_again(goal, ranking)
    method, steps, _, seconds, *_ = ranking[0]
    options = keywords | {"method": method, "steps": steps}
    reached = goal.error_of(measured(jax.device_get(problem.solve(**options))))
    if not reached <= error:
        raise RuntimeError(
            f"{method.name} reached {error:g} with {steps} steps, but erred by {reached:.2e} when "
            "it ran again. The operators and the norm must give the same values in every call."
        )
    return Choice(method, steps, reached, seconds, options, tuple(ranking))


def _checked_call(
    problem: Problem, error: Numeric, keywords: dict[str, Any]
) -> tuple[Call, Outline]:
    """Check the arguments of `choose`, and return a call of one step and its outline."""
    if under_transformation():
        raise TypeError("choose times real solves, so call it outside jit, vmap and grad.")
    number = error.item() if getattr(error, "ndim", None) == 0 else error
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"error must be one number, got {error!r}.")
    if not 0 < float(number) < math.inf:
        raise ValueError(f"error must be positive and finite, got {error!r}.")
    for name in keywords:
        if name in _NOT_OPTIONS or name not in Call._fields:
            raise TypeError(
                f"choose takes no {name}=. It finds the method and the steps itself, among "
                "methods=. dataclasses.replace changes a problem's span, state or args."
            )
    if isinstance(keywords.get("save_at"), str):
        raise ValueError("choose compares saves at the same times. Give save_at a list of times.")
    operators = as_operators(problem.operators)
    call = Call(operators, problem.t_span, problem.y0, steps=1, args=problem.args, **keywords)
    with warnings.catch_warnings(action="ignore"):
        if (outlined := outline(call)).noisy:
            raise ValueError(
                "Each step size draws its own path of the noise, so no error can be reached. "
                "Choose on the problem without its js.Noise."
            )
    return call, outlined


def _unsplit(
    call: Call, outlined: Outline, ensemble: Ensemble, progress: bool | None
) -> Reference | None:
    """The unsplit reference, or None if none applies or the problem is too stiff for it."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(TooStiffError):
        return unsplit_reference(call, outlined, ensemble, progress)
    return None


def _goal(
    call: Call, error: float, measure: Norm, reference: Measured, reference_error: float
) -> Goal:
    size = max(size_of(measure, reference), 100 * error)
    # The reference's own error counts against the goal, so that the true error meets it too.
    has_room = 2 * reference_error < error
    aim = error - reference_error if has_room else max(error / 2, reference_error)
    floor = max(rounding_error(real_dtype(as_state(call.y0)), size), 10 * reference_error)
    return Goal(call, float(aim), lambda y: measure(y, reference), size, floor)


def _is_projected(call: Call) -> bool:
    """Whether a complex step is followed by a projection, which can raise its order."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(TypeError, ValueError):
        return outline(call._replace(method="cstrang3")).order == 4
    return False


def _searched(search: Search, goal: Goal, start: float, shown: "tqdm") -> list[Trial]:
    """Run the search and return its ranking. If every method is refused, raise the first refusal.

    `start` is the clock's reading before the reference was computed.
    """
    refusals: list[Exception] = []
    seconds = max(_PATIENCE, time.perf_counter() - start)

    def attempt(method: Method) -> Trial:
        shown.set_postfix_str(method.name)
        try:
            # The user gets the winner's warnings from its last run, and needs no others.
            with warnings.catch_warnings(action="ignore"):
                return try_method(goal, method, _patience(search.ranking, seconds))
        except (TypeError, ValueError) as refusal:  # Such as code that takes no complex step.
            refusals.append(refusal)
            return Trial(method, 0, math.inf, math.inf, "does not apply", math.inf)
        finally:
            shown.update()

    def is_late() -> bool:
        return time.perf_counter() - start > max(_BUDGET, 200 * search.ranking[0].seconds)

    search.run(attempt, is_late)
    shown.total = shown.n
    shown.set_postfix_str("")
    if len(refusals) == len(search.ranking):
        raise refusals[0]
    return search.ranking


def _patience(ranking: list[Trial], seconds: float) -> Patience:
    """What the next method's runs may cost: `seconds`, until a leader's time sets the limit."""
    if ranking and not ranking[0].note:
        ranking, seconds = ranking[:1], max(_SLOWER * ranking[0].seconds, _BRIEF)
    flows = [x.steps * x.method.n_flows for x in ranking if math.isfinite(x.error)]
    return Patience(seconds, _MORE_FLOWS * max(flows, default=math.inf))


def _timed_again(goal: Goal, ranking: list[Trial]) -> list[Trial]:
    """Time the fastest few again, in turns so that they share the machine's noise, and re-rank."""
    finalists = [trial for trial in ranking[:_FINALISTS] if not trial.note]
    with warnings.catch_warnings(action="ignore"):
        runs = [program(goal, trial.method, trial.steps) for trial in finalists]
    turns = int(np.clip(1 / sum(trial.seconds for trial in finalists), 1, 50))
    times = np.min([[min(clock(run)[0], clock(run)[0]) for run in runs] for _ in range(turns)], 0)
    timed = [
        x._replace(seconds=s, outlook=s) for x, s in zip(finalists, times.tolist(), strict=True)
    ]
    return sorted(timed, key=lambda trial: trial.seconds) + ranking[len(finalists) :]


def _failure_message(ranking: list[Trial], error: float, reference_error: float, call: Call) -> str:
    best = min(ranking, key=lambda trial: trial.error)
    if not math.isfinite(best.error):
        return (
            f"No method reached an error of {error:g}: every solve failed. Give a stiff operator "
            "an exact or implicit flow."
        )
    # A run can meet the reference to the last bit, but is then no better than that is.
    least = np.fmax(best.error, reference_error)
    summary = (
        f"No method reached an error of {error:g}. The best found is {least:.2e}, by "
        f"{best.method.name} with {best.steps} steps."
    )
    if error < reference_error:
        return f"{summary} The reference itself is good to about {reference_error:.0e} only."
    if best.note == "stalled":
        single = real_dtype(as_state(call.y0)) != np.float64
        return f"{summary} More steps only add rounding{', so use double precision' * single}."
    return f"{summary} More steps took too long; js.convergence shows whether the order is lost."
