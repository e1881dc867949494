"""Bind a function of the user's: trace it, and lift it if complex steps need that."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from ..._jax.trees import all_complex
from ..._jax.types import PyTree
from ...jaxprs.dataflow import Marks
from ...jaxprs.lifting.values import UnliftableError
from ...staging.analytic import (
    CONSTANT,
    OF_STATE,
    OF_TIME,
    OVERRIDE,
    check_analytic,
    follows_the_dtype,
    has_analytic_rules,
    reads_a_table,
)
from ...staging.cache import Unkeyed
from ...staging.state_use import state_use
from ...staging.traced import Trace
from ..context import Context
from .confined import timed, unconfined
from .lifted import LiftedFunction, lifted_function, refusal

Tracing = Callable[[Context], Trace]  # Traces one function for the times and states of a context.
_MARKS = {"t": OF_TIME, "h": OF_TIME, "args": CONSTANT}


def bind_function(
    context: Context, function: Callable[..., PyTree], parameters: str, vouched: bool = False
) -> Callable[..., PyTree]:
    """A `function` that returns a state, in a form that a bound operator may hold and call.

    Its `parameters` are some of "t, h, y, args". One that is `vouched` for is not checked.
    """
    return bind_tracing(
        context, lambda context: context.trace_on_state(function, parameters), parameters, vouched
    )


def bind_tracing(
    context: Context, tracing: Tracing, parameters: str, vouched: bool = False
) -> Callable[..., PyTree]:
    """`bind_function` for a function that returns anything, and that `tracing` traces."""
    if context.complex_steps:
        function, trace = _for_complex_steps(context, tracing, parameters, vouched)
    else:
        function, trace = (trace := tracing(context)).function, trace
    return timed(context, function, trace, parameters)


def is_lifted_form(function: Callable[..., PyTree]) -> bool:
    """Whether a bound function runs by lifting, so that its own code sees real steps."""
    return isinstance(unconfined(function), LiftedFunction)


def marks_of(parameters: str) -> list[Marks]:
    """What each of these comma-separated parameters depends on."""
    return [_MARKS.get(name, OF_STATE) for name in parameters.split(", ")]


class _AsItStands(NamedTuple):
    """The outcome of trying a function on complex values."""

    trace: Trace | None  # None if it is known to be of no use.
    doubt: str = ""  # Why the trace may not be analytic.
    error: Exception | None = None  # What the function raised.


def _for_complex_steps(
    context: Context, tracing: Tracing, parameters: str, vouched: bool
) -> tuple[Callable[..., PyTree], Trace]:
    """The function as it stands if that is sure to be analytic, and else its continuation.

    If there is none, a function that is only in doubt runs as it stands, with a warning.
    """
    tried = _AsItStands(None) if context.paired else _try(context, tracing, parameters, vouched)
    if tried.trace and not tried.doubt:
        return tried.trace.function, tried.trace
    real = tracing(context.for_real_steps())
    try:
        lifted = lifted_function(context, real, tuple(parameters.split(", ")))
    except UnliftableError as error:
        if not tried.trace:
            raise refusal(context.label, error) from tried.error or error.__cause__
        context.warn(tried.doubt)
        return tried.trace.function, tried.trace
    if (context.order or 3) > 2 and reads_a_table(real, *marks_of(parameters)):
        context.warn(
            f"{context.label} looks up a table by the state. Complex steps see only the piece at "
            "the real part, so a fine table of linear pieces lowers the order to 2. Use "
            "jnp.interp, or a real method such as 'extrapolated-4'."
        )
    return lifted, real


def _try(context: Context, tracing: Tracing, parameters: str, vouched: bool) -> _AsItStands:
    try:
        trace = tracing(context)
    except Exception as error:
        # Code for real values may turn down complex ones in any way, even by an `assert`. A fault
        # that is not about them is raised again by the trace for real steps.
        return _AsItStands(None, error=error)
    if vouched:
        return _AsItStands(trace)
    verdict = check_analytic(trace, *marks_of(parameters))
    if verdict.faults:
        return _AsItStands(None)
    if verdict.unknown:
        return _AsItStands(trace, verdict.warning(context.label))
    return _AsItStands(trace, _hidden_doubt(context, trace, tracing, parameters))


def _hidden_doubt(context: Context, trace: Trace, tracing: Tracing, parameters: str) -> str:
    """Why a trace of analytic primitives may still not be the continuation of the real code."""
    remedy = f"and it cannot be lifted. Use a real method. {OVERRIDE}"
    if context.differentiated and trace.function.key.has_rules and not has_analytic_rules(trace):
        return f"A custom derivative in {context.label} might not be analytic, {remedy}"
    if state_use(trace, tuple(parameters.split(", "))).domain.is_tested:
        return f"{context.label} looks for a NaN that complex values never give, {remedy}"
    real = None if all_complex(context.y) else tracing(context.for_real_steps())
    if real and follows_the_dtype(real, trace, *marks_of(parameters)):
        return f"{context.label} computes something else for a complex dtype, {remedy}"
    return ""


def refuses_complex_values(error: Exception) -> bool:
    """Whether this is how JAX, or code for real values, turns down a complex input."""
    is_refusal = isinstance(error, TypeError | ValueError | NotImplementedError)
    return is_refusal and not isinstance(error, jax.dtypes.TypePromotionError)


class UntracedField(Unkeyed):
    """A field that the scheme does not call, and that binding therefore spends no trace on.

    Only a user's wrapper can call it, and that is traced whole. It is not checked, so it refuses
    complex steps. The wrapper is then bound for real ones, and lifted.
    """

    @classmethod
    def of(cls, context: Context, function: Callable[..., PyTree] | None) -> "UntracedField":
        return cls(None if context.complex_steps else function)

    def __call__(self, *inputs: PyTree) -> PyTree:
        if self.value is None:
            raise NotImplementedError("This operator has no vector field for these steps.")
        return self.value(*inputs)
