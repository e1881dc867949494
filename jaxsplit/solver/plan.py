"""A checked call of `solve`, as one pytree that can cross `jit` and `vmap`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .._checks import require_signature, whole_number
from .._tracing import is_traced, under_transformation
from .._trees import PyTree, real_dtype
from ..methods.catalogue import as_method
from ..methods.method import Method
from ..operators.base import Operator
from ..operators.field import as_operator, is_diffrax
from ..operators.tableau import as_tableau
from .grid import MOST_STEPS, Grid, make_grid
from .state import as_state, warn_if_truncated
from .times import checked_span, warn_if_unresolved
from .tolerance import Tolerance, make_tolerance


@dataclasses.dataclass(frozen=True)
class Options:
    """What shapes the compiled program."""

    saves: int  # The number of saves.
    short_end: bool  # The last step may be shorter than the others.
    traced_span: bool
    transformed: bool  # Without a surrounding transformation, no derivative can be asked for.
    bound: int | None  # The most steps that a derivative has to cover.
    checkpoint: int | None
    progress: bool
    in_batch: bool = False


class Plan(NamedTuple):
    operators: tuple[Any, ...]
    y0: PyTree
    args: PyTree
    clock: Grid | Tolerance
    method: Any
    subsolver: Any
    save_fn: Callable[..., PyTree] | None
    after_step: Callable[..., PyTree] | None
    options: Options


@dataclasses.dataclass(frozen=True)
class _Held:
    method: Method
    name: str


def hold(method: Method) -> Any:
    """Hide concrete coefficients from `jit`, so that they compile as constants."""
    return method if is_traced(method) else _Held(method, method.name)


def release(held: Any) -> Method:
    return held.method if isinstance(held, _Held) else held


def listed(operators: Sequence[Any]) -> tuple[Any, ...]:
    if not isinstance(operators, list | tuple):
        raise TypeError(f"operators must be a list, got {operators!r}. Write [operator] for one.")
    if not operators:
        raise ValueError("There are no operators. Give at least one function f(t, y, args).")
    for k, operator in enumerate(operators):
        if not (callable(operator) or isinstance(operator, Operator)):
            raise TypeError(
                f"operator {k + 1} must be a function f(t, y, args) or an operator such as "
                f"js.Linear(matrix), got {type(operator).__name__}."
            )
    return tuple(operators)


def as_operators(operators: Sequence[Any]) -> tuple[Operator, ...]:
    return tuple(map(as_operator, listed(operators)))


def make_plan(
    operators: Sequence[Any],
    t_span: Any,
    y0: PyTree,
    *,
    method: str | Method = "strang",
    steps: Any = None,
    dt: Any = None,
    rtol: Any = None,
    atol: Any = None,
    args: PyTree = None,
    subsolver: Any = None,
    save_at: Any = None,
    save_fn: Callable[..., PyTree] | None = None,
    after_step: Callable[..., PyTree] | None = None,
    max_steps: int | None = None,
    checkpoint: int | None = None,
    progress: bool = False,
) -> tuple[Plan, int | None]:
    """The plan, and the most steps it can take if that is known."""
    operators = listed(operators)
    method = as_method(method, len(operators))
    require_one_control(steps=steps, dt=dt, rtol=rtol)
    if atol is not None and rtol is None:
        raise ValueError("atol applies to adaptive steps only. Give rtol too, or leave it out.")
    if subsolver is not None and not is_diffrax(subsolver):
        as_tableau(subsolver)
    _check_callbacks(save_at, save_fn, after_step)
    if max_steps is not None:
        max_steps = min(whole_number("max_steps", max_steps), MOST_STEPS)
    if checkpoint is not None:
        checkpoint = whole_number("checkpoint", checkpoint, least=0)
    warn_if_truncated((y0, args, operators))
    y0 = as_state(y0)

    span, valid = checked_span(t_span, None if isinstance(save_at, str) else save_at)
    warn_if_unresolved(span, real_dtype(y0))
    clock: Grid | Tolerance
    if rtol is None:
        clock, count = make_grid(span, valid, steps, dt, max_steps, real_dtype(y0))
    else:
        clock, count = make_tolerance(span, valid, rtol, atol, max_steps, real_dtype(y0)), None
    count = count or max_steps
    transformed = under_transformation() or is_traced((operators, y0, args, clock, method))
    options = Options(
        saves=_count_saves(save_at, span.saves, count, clock),
        short_end=dt is not None,
        traced_span=is_traced((span.t0, span.t1)),
        transformed=transformed,
        bound=count if transformed else None,
        checkpoint=checkpoint,
        progress=bool(progress),
    )
    plan = Plan(operators, y0, args, clock, hold(method), subsolver, save_fn, after_step, options)
    return plan, count


def require_one_control(**controls: Any) -> str:
    given = [name for name, value in controls.items() if value is not None]
    if len(given) != 1:
        raise ValueError(
            f"Give exactly one of steps, dt and rtol; got {' and '.join(given) or 'none'}."
        )
    return given[0]


def _check_callbacks(save_at: Any, save_fn: Any, after_step: Any) -> None:
    if isinstance(save_at, str) and save_at != "steps":
        raise ValueError(f"save_at must be a list of times or 'steps', got {save_at!r}.")
    if save_fn is not None and save_at is None:
        raise ValueError("save_fn needs save_at: a list of times, or 'steps'.")
    for name, function in ("save_fn", save_fn), ("after_step", after_step):
        if function is not None:
            require_signature(name, function, "t, y, args")


def _count_saves(save_at: Any, times: Any, count: int | None, clock: Grid | Tolerance) -> int:
    if not isinstance(save_at, str):
        return 0 if times is None else len(times)
    if count is None:
        raise ValueError(
            "save_at='steps' needs max_steps here, because the number of steps is traced or "
            "adaptive and JAX needs the size of the result. Unused saves are NaN."
        )
    empty = isinstance(clock, Grid) and not is_traced(clock.total) and clock.total == 0
    return 1 if empty else count + 1
