"""The arguments of a solve, and the checks that need no trace."""

import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._checks import MOST_STEPS, require_signature, whole_number
from .._jax.devices import as_tuning, require_cpu_backend
from .._jax.types import Numeric, PyTree, StateFunction
from ..methods.method import Method
from ..operators.field import as_operator
from ..operators.protocol import Operator
from ..operators.subsolvers.lookup import as_subsolver
from .events.event import Event
from .initial_state import as_state, warn_if_truncated
from .keys import as_one_key
from .schemes.lookup import as_integrator
from .schemes.scheme import Integrator

_FRAMES_OF_A_WRAPPER, _FRAMES_OF_A_SPLIT = 6, 27  # About what one level takes of the stack.


class Call(NamedTuple):
    """The arguments of `solve`, which explains them. For a sweep, steps, dt or rtol is a list."""

    operators: Sequence[PyTree]
    t_span: PyTree
    y0: PyTree
    method: str | Method | Integrator = "strang"
    steps: Numeric = None
    dt: Numeric = None
    rtol: Numeric = None
    atol: PyTree = None
    args: PyTree = None
    subsolver: object = None
    save_at: Numeric | str = None
    save_fn: StateFunction | None = None
    after_step: StateFunction | None = None
    max_steps: int | None = None
    checkpoint: int | str | None = None
    progress: bool = False
    tune_for: str | None = None
    max_dt: Numeric = None
    jumps: Numeric | Callable[[PyTree], Numeric] = None
    stop_when: StateFunction | None = None
    key: jax.Array | None = None
    nonnegative: bool = False
    events: Sequence[Event] | None = None
    max_events: int | None = None

    @property
    def control(self) -> str:
        """Which of steps, dt and rtol is given."""
        return require_one_control(steps=self.steps, dt=self.dt, rtol=self.rtol)

    @property
    def integrator(self) -> Integrator:
        return as_integrator(self.method, len(self.operators))

    @property
    def saves_every_step(self) -> bool:
        return isinstance(self.save_at, str)

    @property
    def acts_between_steps(self) -> bool:
        """Whether something besides the operators shapes the solution."""
        return bool(self.events) or self.after_step is not None or self.stop_when is not None

    @property
    def is_reversible(self) -> bool:
        return isinstance(self.checkpoint, str) and self.checkpoint == "reversible"

    def checked(self) -> "Call":
        """This call with `Operator`s, an `Integrator`, floating arrays in `y0` and a tuning."""
        operators, max_steps = as_operators(self.operators), None
        method = as_integrator(self.method, len(operators))
        if self.control == "rtol" and method.why_not_adaptive:
            raise ValueError(method.why_not_adaptive)
        for name in () if self.control == "rtol" else ("atol", "max_dt"):
            if getattr(self, name) is not None:
                raise ValueError(
                    f"{name} applies to adaptive steps only. Give rtol too, or leave it out."
                )
        if self.subsolver is not None:
            as_subsolver(self.subsolver)
        self._check_callbacks()
        if not isinstance(self.nonnegative, bool | np.bool_):
            raise TypeError(f"nonnegative must be True or False, got {self.nonnegative!r}.")
        if self.progress:
            require_cpu_backend("progress=True")
        if self.max_steps is not None:
            max_steps = min(whole_number("max_steps", self.max_steps), MOST_STEPS)
        warn_if_truncated((self.y0, self.args, operators))
        return self._replace(
            operators=operators,
            y0=as_state(self.y0),
            method=method,
            max_steps=max_steps,
            checkpoint=self._checked_checkpoint(),
            tune_for=as_tuning(self.tune_for),
            key=None if self.key is None else as_one_key(self.key),
        )

    def _checked_checkpoint(self) -> int | str | None:
        given = self.checkpoint
        if given is None or self.is_reversible:
            return given
        if isinstance(given, str):
            raise TypeError(f"checkpoint must be a whole number or 'reversible', got {given!r}.")
        return whole_number("checkpoint", given, least=0)

    def _check_callbacks(self) -> None:
        if isinstance(self.save_at, str) and self.save_at != "steps":
            raise ValueError(f"save_at must be a list of times or 'steps', got {self.save_at!r}.")
        if self.save_fn is not None and self.save_at is None:
            raise ValueError("save_fn needs save_at: a list of times, or 'steps'.")
        if self.max_events is not None and self.events is None:
            raise ValueError("max_events needs events. Give some, or leave it out.")
        for name in "save_fn", "after_step", "stop_when":
            if (function := getattr(self, name)) is not None:
                require_signature(name, function, "t, y, args")


def as_operators(operators: Sequence[Operator | StateFunction]) -> tuple[Operator, ...]:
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
    checked = tuple(map(as_operator, operators))
    _require_shallow(checked)
    return checked


def _require_shallow(operators: Sequence[Operator]) -> None:
    """Refuse a nesting so deep that binding or tracing would run out of Python's stack.

    A `RecursionError` inside JAX's pytrees can leave the interpreter unusable, so none is caught.
    """
    depth, frames = 0, 0
    while operators:
        fields = [x for holder in operators for x in vars(holder).values()]
        listed = [x for field in fields if isinstance(field, tuple) for x in field]
        operators = list({id(x): x for x in fields + listed if isinstance(x, Operator)}.values())
        depth += 1
        is_a_split = any(isinstance(x, Operator) for x in listed)
        frames += _FRAMES_OF_A_SPLIT if is_a_split else _FRAMES_OF_A_WRAPPER
        if frames > sys.getrecursionlimit():
            raise ValueError(
                f"Operators are nested at least {depth} deep, which is too much for Python's "
                "stack. One list, or one js.Split, takes any number of them side by side."
            )


def require_one_control(**controls: object) -> str:
    given = [name for name, value in controls.items() if value is not None]
    if len(given) != 1:
        raise ValueError(
            f"Give exactly one of steps, dt and rtol; got {' and '.join(given) or 'none'}."
        )
    return given[0]
