"""The evaluator that rewrites share: run a jaxpr on values of their own kind."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax

from .._jax.types import PyTree, TreeStructure
from .._jax.unstable.jaxprs import Code, JaxprEqn, Literal, Operand

Value = TypeVar("Value")


def code_of(compute: Callable[[], PyTree]) -> tuple[Code, TreeStructure]:
    """The trace of `compute()`, and the structure of its result.

    JAX's `return_shape` would rebuild the result around shapes, which a user's class may refuse.
    """
    structures = []

    def leaves() -> list[jax.Array]:
        results, structure = jax.tree.flatten(compute())
        structures.append(structure)
        return results

    return Code.of(jax.make_jaxpr(leaves)()), structures[0]


def evaluate(
    code: Code,
    inputs: Sequence[Value],
    rule: Callable[[JaxprEqn, Callable[[Operand], Value]], Sequence[Value]],
) -> list[Value]:
    """The results of `code`, with `rule(eqn, read)` giving those of each equation in turn.

    `read` gives the value of an operand, or of any earlier variable. Constants and literals reach
    the rule as plain arrays and numbers.
    """
    jaxpr = code.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*code.constants, *inputs], strict=True))

    def read(operand: Operand) -> Value:
        return operand.val if isinstance(operand, Literal) else known[operand]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, rule(eqn, read), strict=True))
    return list(map(read, jaxpr.outvars))
