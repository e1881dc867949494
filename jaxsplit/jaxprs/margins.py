"""The *margin* of a switch or a kink: a number that changes sign where the code changes branch.

For `a < b` and for `maximum(a, b)` that is a - b. Switches inside a loop or a branch are not seen.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._jax.trees import FEW
from .._jax.types import Numeric, PyTree
from .._jax.unstable.jaxprs import (
    Code,
    JaxprEqn,
    Operand,
    called_code,
    name_of,
    only_what_results_need,
    run_equation,
    run_jaxpr,
    type_of,
)
from .evaluate import code_of, evaluate
from .primitives import Is, contains, has

_MARGINS: dict[str, Callable[..., jax.Array]] = {
    **dict.fromkeys(["lt", "le", "gt", "ge", "max", "min"], jnp.subtract),
    **dict.fromkeys(["abs", "sign", "bitcast_convert_type"], jnp.asarray),
    **dict.fromkeys(["floor", "ceil"], lambda x: jnp.sin(jnp.pi * x)),
    "round": lambda x: jnp.cos(jnp.pi * x),
    "rem": lambda a, b: jnp.sin(jnp.pi * a / b),
    "clamp": lambda low, x, high: jnp.minimum(x - low, high - x),
}


class WithMargins(NamedTuple):
    results: list[jax.Array]  # The leaves of the function's result.
    margins: list[jax.Array]  # In the order in which the code meets them.


def with_margins(compute: Callable[[], PyTree], only: Is = Is.UNKNOWN) -> WithMargins:
    """`compute()`, and the margins of its switches and kinks of real numbers.

    `only` keeps those of the primitives that have this property.
    """
    margins: list[jax.Array] = []

    def run(code: Code, inputs: Sequence[Numeric]) -> list[jax.Array]:
        return evaluate(code, inputs, rule)

    def rule(eqn: JaxprEqn, read: Callable[[Operand], Numeric]) -> list[jax.Array]:
        name, operands = name_of(eqn), list(map(read, eqn.invars))
        is_open = has(name, Is.CALL) and not has(name, Is.SEALED) and name != "shard_map"
        if is_open and len((code := called_code(eqn)).jaxpr.invars) == len(operands):
            return run(code, operands)
        if name == "convert_element_type" and type_of(eqn.outvars[0]).dtype.kind in "iu":
            name = "floor"
        if name in _MARGINS and has(name, only) and type_of(eqn.invars[0]).dtype.kind == "f":
            margins.append(_MARGINS[name](*operands))
        return run_equation(eqn, *operands)

    return WithMargins(run(code_of(compute)[0], []), margins)


def few_margins(compute: Callable[[], PyTree]) -> list[jax.Array]:
    """The margins of `compute()`, but for a grid's, of which some entry crosses in every step.

    Only the code that leads to them runs. If that has a loop or a callback, none are given, since
    the caller may try states that the solution never takes.
    """
    code = code_of(lambda: [x for x in with_margins(compute).margins if x.size <= FEW])[0]
    code = only_what_results_need(code)
    return [] if contains(code.jaxpr, Is.UNMASKABLE) else run_jaxpr(*code)
