"""Bind a splitting method and its operators to one solve: orders, pairs and the balance."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np

from ...._jax.trees import all_complex
from ...._jax.unstable.tracing import is_traced
from ....methods.method import Method
from ....operators.binding.binder import FlowSizes, bind
from ....operators.binding.confined import looks_ahead
from ....operators.bound import Bound, with_substeps
from ....operators.context import Context
from ....operators.protocol import Operator, traits_of
from ....operators.wrappers.balanced import Balance, givers_and_takers, split_exactly
from ..scheme import Integrator
from ..terms import labelled
from .complex_steps import ToComplex, ToPair, Widening
from .step import Splitting, as_static


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SplittingMethod(Integrator):
    """A `Method` as an integrator. It is a pytree, since the coefficients may be traced."""

    method: Method

    @property
    def name(self) -> str:
        return self.method.name

    @property
    def roundings(self) -> int:
        return self.method.n_flows

    @property
    def merit(self) -> tuple[bool, int]:
        return self.method.min_real_part > 0, self.method.real_order

    def bind(self, operators: Sequence[Operator], context: Context) -> Splitting:
        method = self.method
        changed = method._model is not None and not is_traced(method)
        if changed and method.n_operators > 1 and method.order == 0:
            context.warn(
                f"The coefficients of {method.name!r} were changed, and no longer sum to 1."
            )
        return bind_splitting(operators, method, context.replace(needs_field=False))

    @property
    def blow_up_hint(self) -> str:
        if is_traced(self.method) or (least := self.method.min_real_part) >= 0:
            return ""
        return (
            f"The method {self.name!r} takes backward steps (least real part {least:.3g}), which "
            "blow up on diffusion. Try one with positive real parts, such as "
            "'complex-triple-jump-4'; js.list_methods(positive=True) names them."
        )


def bind_splitting(operators: Sequence[Operator], method: Method, context: Context) -> Splitting:
    """The splitting for this context. The method that makes the steps complex decides on pairs.

    Only binding can show that plain code reads a conjugate. So unless an operator says that it
    does, they are first bound to the complex state alone, which is kept if none needs more.
    """
    binding = functools.partial(_bind, operators, method)
    if not method.is_complex or context.complex_steps:
        return binding(Widening(), context)
    context = context.replace(complex_steps=True)
    declared = any(operator.uses_conjugate for operator in operators)
    alone = None if declared else context.unless_pairs_needed(lambda x: binding(ToComplex(), x))
    return alone or binding(ToPair(), context.replace(paired=True))


def _bind(
    operators: Sequence[Operator], method: Method, widening: Widening, context: Context
) -> Splitting:
    model, order = method._stand_in(), None
    if model is not None:
        order = model.real_order if widening.raises_order(context.y) else model.order
    # The one operator of a nested splitting has only the outer method's order to keep.
    is_lone = len(operators) == 1 and context.label
    each = labelled(operators, context if is_lone else context.replace(order=order))
    with_domains, findings = set[int](), context.findings
    hides_domains = widening.is_complex and not all_complex(context.y)

    def bind_one(k: int, forced: bool) -> Bound:
        (operator, inner), known = each[k], len(findings.with_domains)
        bound = _bind_one(operator, method, k, inner, forced)
        if hides_domains and len(findings.with_domains) > known:
            with_domains.add(k)
        return bound

    givers, offers = givers_and_takers(list(map(traits_of, operators)), [x.label for _, x in each])
    takers: dict[int, Bound] = {}
    for k in offers:
        takers[k] = bind_one(k, forced=True)
        if not traits_of(takers[k]).part:  # It takes all that is left.
            break
    bound = [takers.get(k) or bind_one(k, forced=k in givers) for k in range(len(operators))]
    needs_balance = givers and not split_exactly(bound, context)
    balance = Balance(tuple(givers), tuple(takers)) if needs_balance else None
    settings = as_static(method), order, widening, context.tune_for
    return Splitting(tuple(bound), *settings, balance, tuple(sorted(with_domains)))


def _bind_one(operator: Operator, method: Method, k: int, context: Context, forced: bool) -> Bound:
    """Operator k, bound with what the sizes of its flows mean for noise and for jumps."""
    model, clock = method._stand_in() if method.n_operators > 1 else None, context.clock
    terms = model._terms.flows if model else ()
    shares = [x.coefficients[np.array(x.sequence) == k].real for x in terms]
    leaves_the_step = any((abs(x.cumsum() - 0.5) > 0.5 + 1e-12).any() for x in shares)
    clock = clock._replace(
        against_noise=clock.against_noise or _against_noise(method, shares),
        overshoots=clock.overshoots or leaves_the_step,
    )
    sizes = _flow_sizes(method, k, context.sizes)
    bound = bind(context.replace(clock=clock, forced=forced, sizes=sizes), operator, sizes)
    if not (clock.jumps and looks_ahead(bound)):
        return bound
    # A step can be as long as the time between two jumps, and such a flow must be shorter.
    longest = max((abs(x).max(initial=0) for x in shares), default=1)
    return with_substeps(bound, int(longest + 0.01) + 1)


def _against_noise(method: Method, sizes: list[np.ndarray]) -> str:
    """Why an operator whose flows have these sizes cannot be noise, to follow "it is noise,"."""
    remedy = "Use a method whose steps are real and positive, such as 'strang'."
    if method.is_complex:
        return f"which cannot take the complex steps of {method.name!r}. {remedy}"
    if method._is_sum and method.n_operators > 1:
        return f"and the sum {method.name!r} would change its variance. Use 'strang'."
    if any((x < 0).any() for x in sizes):
        return f"which cannot take the backward steps of {method.name!r}. {remedy}"
    return ""


def _flow_sizes(method: Method, k: int, steps: FlowSizes) -> FlowSizes:
    """The sizes of operator k's flows in steps of these sizes, with two that may be joined."""
    if steps is None or is_traced(method):
        return None
    shares = np.asarray(method.coefficients)[np.array(method.sequence) == k].tolist()
    at_both_ends = len(shares) > 1 and method.sequence[0] == method.sequence[-1] == k
    joined = [shares[0] + shares[-1]] if at_both_ends and not method._is_sum else []
    return tuple({complex(x * h) for x in shares + joined for h in steps}) or None
