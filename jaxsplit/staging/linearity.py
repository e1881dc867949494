"""Whether a function of (t, y, args) is affine in y, and which of its parts read the time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._jax.unstable.jaxprs import Jaxpr, run_jaxpr
from ..jaxprs.dataflow import STATE, TIME, Marks, Use, follow, union
from ..jaxprs.primitives import Is
from ..jaxprs.structure import is_linear, reads_first_input
from .traced import Trace

_PARTS = "a real or imaginary part"


class Linearity(NamedTuple):
    faults: tuple[str, ...]  # The uses of y that are not known to be linear.
    takes_parts: bool  # It may be linear over the real numbers only.
    reads_time: bool
    timed: bool  # The linear part reads the time too.


def linearity(trace: Trace) -> Linearity:
    """How a traced f(t, y, args) depends on y.

    A custom derivative is a fault, because the linear part is taken as the derivative.
    """

    def answer() -> Linearity:
        jaxpr = trace.jaxpr
        time = len(jaxpr.invars) - sum(trace.counts)
        state = range(time + 1, time + 1 + trace.counts[1])
        inputs = [Marks({STATE} if k in state else ()) for k in range(len(jaxpr.invars))]
        marks = union(follow(jaxpr, inputs, _rule, whole=Is.CUSTOM_RULE))
        faults = tuple(sorted(marks - {STATE, TIME, _PARTS}))
        reads = (False, False) if faults else _reads_time(jaxpr, time, state)
        return Linearity(faults, _PARTS in marks, *reads)

    return trace.fact("linearity", answer)


def _rule(use: Use) -> Marks:
    marks = union(use.marks)
    if is_linear(use) or use.has(Is.TRANSPARENT):
        return marks
    if use.has(Is.REAL_LINEAR) and use.gives in "fc":
        return marks | {_PARTS}
    return marks | {"a custom derivative" if use.has(Is.CUSTOM_RULE) else use.name}


def _reads_time(jaxpr: Jaxpr, time: int, state: range) -> tuple[bool, bool]:
    """Whether the function reads the time, and whether its derivative by the state does.

    `time` and `state` are the places of those among the inputs of `jaxpr`.
    """
    shapes, count = [x.aval for x in (*jaxpr.constvars, *jaxpr.invars)], len(jaxpr.constvars)

    def results(t: jax.Array, y: list[jax.Array], inputs: list[jax.Array]) -> list[jax.Array]:
        operands = inputs[count : count + time] + [t, *y] + inputs[count + state.stop :]
        return run_jaxpr(jaxpr, inputs[:count], *operands)

    def changes(t: jax.Array, y: list[jax.Array], inputs: list[jax.Array]) -> list[jax.Array]:
        zeros = list(map(jnp.zeros_like, y))
        return jax.jvp(lambda y: results(t, y, inputs), (zeros,), (y,))[1]

    example = shapes[count + time], shapes[count + state.start : count + state.stop], shapes
    whole, linear = (
        reads_first_input(jax.make_jaxpr(f)(*example).jaxpr) for f in (results, changes)
    )
    return whole, linear
