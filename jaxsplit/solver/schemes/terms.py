"""The list of operators as any scheme needs it: labelled, with dtypes settled, or summed."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from ..._jax.trees import promote
from ..._jax.types import PyTree
from ...operators.binding.binder import bind
from ...operators.bound import Bound
from ...operators.context import Context
from ...operators.protocol import Operator, traits_of
from ...operators.unchanged import with_zeros


def labelled(operators: Sequence[Operator], context: Context) -> list[tuple[Operator, Context]]:
    """Each operator, with a context whose label is such as "operator 2 (reaction)"."""
    owner = f" of {context.label}" if context.label else ""
    return [
        (operator, context.replace(label=f"operator {k} ({traits_of(operator).name}){owner}"))
        for k, operator in enumerate(operators, 1)
    ]


def settle(operators: Sequence[Operator], context: Context) -> PyTree:
    """The state's shapes, complex wherever the operators would make it so under real steps."""
    y = context.y
    for operator, inner in labelled(operators, context):
        y = inner.replace(y=y).result_like(operator)
    # An array that turned complex may make others so.
    changed = any(jax.tree.leaves(jax.tree.map(lambda a, b: a.dtype != b.dtype, y, context.y)))
    return settle(operators, context.replace(y=y)) if changed else y


def bind_fields(operators: Sequence[Operator], context: Context) -> tuple[Bound, ...]:
    """The operators bound for a scheme that calls their `field` or `generator`, but no flow.

    A generator's phi functions may be asked for over a step, or over a part of one.
    """
    # Order 1 asks nothing of a sub-solver, which will not run.
    each = labelled(operators, context.replace(order=1, needs_field=True))
    return tuple(bind(inner, operator, context.sizes) for operator, inner in each)


def total_field(operators: Sequence[Operator], t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
    """The sum of the operators' right-hand sides."""

    def add(a: PyTree, b: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, promote(a, b), promote(b, a))

    terms = (jax.tree.map(jnp.asarray, with_zeros(x.field, t, y, args)) for x in operators)
    return functools.reduce(add, terms)
