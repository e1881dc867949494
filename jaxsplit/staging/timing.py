"""How traced code uses the time: smoothly, or through switches such as `t < T` and `floor(t)`."""

from typing import NamedTuple

from .._jax.types import Numeric
from .._jax.unstable.jaxprs import Jaxpr, inner_jaxprs, is_logaddexp, name_of
from ..jaxprs.dataflow import STATE, STEP, TIME, Marks, Use, follow, union
from ..jaxprs.primitives import Is, has
from .traced import Trace

_COMPUTED, _SWITCH, _KINK, _LATE = "computed", "switch", "kink", "late switch"
# Each is followed by the place of a value among the trace's constants and inputs.
_VALUE, _AT, _MOVES = "value ", "at ", "moves "
MARK_OF = {"t": TIME, "h": STEP, "y": STATE, "u": STATE, "ubar": STATE}  # By parameter.


class TimeUse(NamedTuple):
    varies: bool  # The result varies with time, also between switches.
    switches: bool
    has_kinks: bool  # Its slope in time may jump, as in `abs(t - T)`.
    looks_ahead: bool  # A switch reads a later time than the flow's start, such as t + h.
    at: frozenset[int]  # The arrays of `args` that the time itself is compared with.
    movers: frozenset[int]  # The arrays of `args` that move a switch in another way.
    held_movers: frozenset[int]  # The `held_arrays` that move a switch in any way.


def held_arrays(trace: Trace) -> list[Numeric]:
    """The arrays that the function reads from closures, and then those of its own pytree."""
    return [*trace.function.captured.arrays, *trace.function.function.data]


def input_names(trace: Trace, parameters: tuple[str, ...]) -> list[str]:
    """The parameter to which each constant and input belongs. `held_arrays` belong to "self"."""
    jaxpr, in_function = trace.jaxpr, len(trace.function.function.data)
    unnamed = len(jaxpr.invars) - sum(trace.counts) - in_function
    names = ["self"] * len(jaxpr.constvars) + [""] * unnamed + ["self"] * in_function
    counts = zip(parameters, trace.counts, strict=True)
    return names + [name for name, count in counts for _ in range(count)]


def time_use(trace: Trace, parameters: tuple[str, ...]) -> TimeUse:
    """How a function of these parameters uses the time. A first one called "self" is held."""
    return trace.fact(("time", parameters), lambda: _time_use(trace, parameters))


def _time_use(trace: Trace, parameters: tuple[str, ...]) -> TimeUse:
    names = input_names(trace, parameters)
    inputs = [Marks({MARK_OF.get(name, f"{_VALUE}{k}")}) for k, name in enumerate(names)]
    marks = union(follow(trace.jaxpr, inputs, _rule, whole=Is.SEALED))

    def among(parameter: str, *prefixes: str) -> frozenset[int]:
        places = enumerate(k for k, name in enumerate(names) if name == parameter)
        return frozenset(n for n, k in places if any(f"{x}{k}" in marks for x in prefixes))

    values = among("args", _AT), among("args", _MOVES), among("self", _AT, _MOVES)
    # A flow that looks ahead misses no pulse.
    has_kinks = _KINK in marks and _LATE not in marks and _has_a_true_kink(trace.jaxpr)
    return TimeUse(TIME in marks, _SWITCH in marks, has_kinks, _LATE in marks, *values)


def _has_a_true_kink(jaxpr: Jaxpr) -> bool:
    return any(
        has(name_of(eqn), Is.KINK) or any(map(_has_a_true_kink, inner_jaxprs(eqn)))
        for eqn in jaxpr.eqns
        if not is_logaddexp(eqn)
    )


def _rule(use: Use) -> Marks:
    marks, discrete = union(use.marks), use.gives in ("b", "i", "u")
    rounds = use.name == "convert_element_type" and discrete
    if use.has(Is.COPY) and not rounds:
        return marks
    if TIME not in marks or STATE in marks:
        return marks | {_COMPUTED}
    deciding = union(use.marks[:2]) if use.name == "jax.interp" else marks
    values = [mark.removeprefix(_VALUE) for mark in deciding if mark.startswith(_VALUE)]
    # A flow with a kink in t + h belongs to a field with a jump.
    if use.has(Is.KINK) and STEP in marks:
        return marks | {_COMPUTED, _LATE, *(_MOVES + k for k in values)}
    if use.has(Is.KINK) and not discrete:
        return marks | {_COMPUTED, _KINK}
    if not use.has(Is.SWITCH) and not rounds:
        return (marks - {TIME} if discrete else marks) | {_COMPUTED}
    is_direct = discrete and Marks({TIME}) in use.marks and _COMPUTED not in marks
    moving = {(_AT if is_direct else _MOVES) + k for k in values}
    rest = marks if use.name == "rem" else marks - {TIME}
    return rest | moving | {_COMPUTED, _SWITCH} | ({_LATE} if STEP in marks else set())
