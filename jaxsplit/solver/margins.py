"""The margins of a solve's operators, which change sign where the state switches a term."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._jax.trees import real_dtype
from .._jax.types import PyTree, StateFunction
from ..jaxprs.margins import few_margins
from ..operators.context import Context
from ..operators.protocol import Operator
from .callbacks import traced_at_a_point
from .schemes.terms import labelled


class Margins(NamedTuple):
    """The margins of one solve."""

    function: StateFunction  # It gives them as one vector.
    are_lone_kinks: bool  # No term jumps at them, or acts only between two of them.


def margins_of(operators: Sequence[Operator], t: jax.Array, y: PyTree, args: PyTree) -> jax.Array:
    """The `few_margins` of all these operators, as one vector."""
    each = (few_margins(functools.partial(_evaluated, x, t, y, args)) for x in operators)
    flat = [x.ravel().astype(real_dtype(y)) for margins in each for x in margins]
    return jnp.concatenate([jnp.zeros(0, real_dtype(y)), *flat])


def traced_margins(operators: Sequence[Operator], context: Context) -> Margins | None:
    """`margins_of` the operators in which binding has found any."""
    if not (labels := context.findings.branching):
        return None
    # The label of a nested operator ends with that of the one which holds it.
    each = labelled(operators, context)
    branching = [x for x, inner in each if any(label.endswith(inner.label) for label in labels)]
    margins = functools.partial(margins_of, branching)
    trace = traced_at_a_point("the switches of the operators", margins, context)
    return Margins(trace.function, not context.findings.may_hide) if trace.result.size else None


def _evaluated(operator: Operator, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
    """The operator's field, or if it has none its flow over no time."""
    try:
        return operator.field(t, y, args)
    except NotImplementedError:
        h = jnp.zeros_like(t)
        return operator.flow(t, h, y, args, operator.prepare(h, y, args))
