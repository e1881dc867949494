"""The derivative rule of a solve: it swaps in a loop of its own, so that values cost no more."""

import functools
from typing import NamedTuple

from ..._jax.derivatives import differentiated_as, forward_only, hoisted
from ..._jax.types import PyTree
from ..loop.loops import Driver, Loop
from ..loop.state import Carry, ControllerCalls
from .tangent import with_tangent


class LoopRun(NamedTuple):
    """A loop, with all that it needs but a carry."""

    loop: Loop
    driver: Driver
    calls: ControllerCalls


def run_differentiably(for_value: LoopRun, for_derivative: LoopRun, carry: Carry) -> Carry:
    """The first loop's result. If that is differentiated, the second loop runs in its place."""
    # The rule outlives this trace, so it may keep no tracer. The calls become its arguments.
    value_loop, value_driver, _ = for_value
    derivative_loop, derivative_driver, _ = for_derivative

    def value(calls: ControllerCalls, _: ControllerCalls, carry: Carry) -> Carry:
        return value_loop.run(value_driver, calls, carry)

    def derivative(
        moving: PyTree, _: ControllerCalls, calls: ControllerCalls, carry: Carry
    ) -> Carry:
        if calls.tangent_step:
            calls, carry = with_tangent(calls, carry, moving[1:])
        result = derivative_loop.run(derivative_driver, calls, carry)
        result = result._replace(state=result.state._replace(tangent=None))
        return result if derivative_loop.has_reverse_mode else forward_only(result)

    calls = hoisted_calls(for_value, for_derivative, carry)
    return differentiated_as(value, derivative)(*calls, carry)


def hoisted_calls(a: LoopRun, b: LoopRun, carry: Carry) -> tuple[ControllerCalls, ControllerCalls]:
    """The calls of both runs, as pytrees of the arrays that they hold. Each is traced once."""
    hoist = functools.cache(lambda call: call and hoisted(call, carry.state, carry.stop))
    return ControllerCalls(*map(hoist, a.calls)), ControllerCalls(*map(hoist, b.calls))
