"""The margins of a solve's operators, which change sign where the state switches a term."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from .._jax.trees import real_dtype
from .._jax.types import PyTree
from ..jaxprs.margins import few_margins
from ..operators.context import Context
from ..operators.protocol import Operator
from ..staging.traced import Traced
from .callbacks import traced_at_a_point
from .schemes.terms import labelled


def margins_of(operators: Sequence[Operator], t: jax.Array, y: PyTree, args: PyTree) -> jax.Array:
    """The `few_margins` of all these operators, as one vector."""
    each = (few_margins(functools.partial(_evaluated, x, t, y, args)) for x in operators)
    flat = [x.ravel().astype(real_dtype(y)) for margins in each for x in margins]
    return jnp.concatenate([jnp.zeros(0, real_dtype(y)), *flat])


def traced_margins(operators: Sequence[Operator], context: Context) -> Traced | None:
    """`margins_of` the operators in which binding has found any, as a function of (t, y, args)."""
    if not (labels := context.findings.branching):
        return None
    # The label of a nested operator ends with that of the one which holds it.
    each = labelled(operators, context)
    branching = [x for x, inner in each if any(label.endswith(inner.label) for label in labels)]
    margins = functools.partial(margins_of, branching)
    trace = traced_at_a_point("the switches of the operators", margins, context)
    return trace.function if trace.result.size else None


def _evaluated(operator: Operator, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
    """The operator's field, or if it has none its flow over no time."""
    try:
        return operator.field(t, y, args)
    except NotImplementedError:
        h = jnp.zeros_like(t)
        return operator.flow(t, h, y, args, operator.prepare(h, y, args))
