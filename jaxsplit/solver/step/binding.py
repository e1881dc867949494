"""Bind a method and its operators to one solve: the state's dtypes, sub-solvers and orders."""

from collections.abc import Iterator, Sequence

import jax

from ...methods.method import Method
from ...operators.base import Operator, bind, result_like
from ...operators.conjugate import bind_to_pair
from ...operators.context import Context
from ...tracing.transforms import is_traced
from ...tracing.trees import PyTree, all_real, is_complex
from .splitting import Splitting, as_static


def settle_and_bind(
    operators: Sequence[Operator], method: Method, context: Context
) -> tuple[Splitting, Context]:
    """The splitting of a whole solve, and the context with the dtypes that its state needs."""
    context = context.replace(y=settle(operators, context.replace(complex_later=method.is_complex)))
    changed = method._model is not None and not is_traced(method.coefficients)
    if changed and method.n_operators > 1 and method.order == 0:
        context.warn(f"The coefficients of {method.name!r} were changed, and no longer sum to 1.")
    return bind_splitting(operators, method, context), context


def settle(operators: Sequence[Operator], context: Context) -> PyTree:
    """The state's shapes, complex wherever the operators would make it so under real steps."""
    y, before = context.y, None
    while before != (before := [is_complex(x) for x in jax.tree.leaves(y)]):
        for operator, label in _labelled(operators, context):
            y = result_like(operator, context.replace(label=label, y=y))
    return y


def order_on(y: PyTree, operators: Sequence[Operator], method: Method) -> int:
    """The order of `method` on this state. Projecting it after each step can raise that."""
    projected = all_real(y) or any(operator.uses_conjugate for operator in operators)
    return method.real_order if projected else method.order


def bind_splitting(operators: Sequence[Operator], method: Method, context: Context) -> Splitting:
    lifts = method.is_complex and not context.complex_steps
    paired = lifts and any(operator.uses_conjugate for operator in operators)
    model, order = method._stand_in(), None
    if model is not None:
        order = order_on(context.y, operators, model) if lifts else model.order
    alone = len(operators) == 1 and context.label
    inner = context.replace(
        order=context.order if alone else order,
        complex_steps=context.complex_steps or method.is_complex,
    )
    bound = tuple(
        (bind_to_pair if paired else bind)(operator, inner.replace(label=label))
        for operator, label in _labelled(operators, context)
    )
    return Splitting(bound, as_static(method), order, lifts, paired, context.tune_for)


def _labelled(operators: Sequence[Operator], context: Context) -> Iterator[tuple[Operator, str]]:
    """Each with a name such as "operator 2 (reaction)", counted from 1."""
    owner = f" of {context.label}" if context.label else ""
    for number, operator in enumerate(operators, 1):
        outer, inner = operator, operator
        while isinstance(inner, Operator):
            parts = (getattr(inner, part, None) for part in ("f", "function", "operator", "inner"))
            outer, inner = inner, next((part for part in parts if part is not None), None)  # type: ignore[assignment]
        name = getattr(inner, "__name__", type(outer if inner is None else inner).__name__)
        yield operator, f"operator {number} ({name}){owner}"
