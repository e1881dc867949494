"""Run code whose types name explicit mesh axes inside a solve, where XLA places all arrays."""

from collections.abc import Callable

import jax

from .._jax.unstable.jaxprs import Code, JaxprEqn, Operand, apply_primitive, without_shardings
from .evaluate import evaluate


def run_unsharded(code: Code, *inputs: jax.Array) -> list[jax.Array]:
    """The results of `code`, with each equation taking its types from the values that it gets."""

    def rule(eqn: JaxprEqn, read: Callable[[Operand], jax.Array]) -> list[jax.Array]:
        return apply_primitive(without_shardings(eqn, run_unsharded), *map(read, eqn.invars))

    return evaluate(code, inputs, rule)
