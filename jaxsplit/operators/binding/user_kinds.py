"""Bind a kind that we know only by its public members, by tracing each of those whole."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax

from ..._jax.streams import surfaced
from ..._jax.trees import all_complex, cast
from ..._jax.types import PyTree
from ..._status import Flowed
from ...staging.analytic import CONSTANT, OF_STATE, OF_TIME, Verdict, analytic_marks, check_analytic
from ...staging.opaque import Opaque
from ...staging.traced import Trace, Traced
from ..bound import AsWritten, Bound
from ..context import Context
from ..parts import Leaves, Path
from ..protocol import Operator, Traits, most_derived, traits_of
from ..unchanged import with_zeros
from .confined import timed
from .defaults import Defaults, in_force
from .functions import UntracedField, refuses_complex_values

_OF_FLOW = "self, t, h, y, args, prepared, source"


class _Members(NamedTuple):
    """The operator as the first argument of each traced member."""

    operator: Operator
    defaults: Defaults
    orders: set[int]  # Of the flows that it calls without having bound them.


def _prepare(members: _Members, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
    with in_force(members.defaults, members.orders):
        return surfaced(members.operator.prepare(h, y, args))


def _advance(members: _Members, *inputs: PyTree) -> Flowed:
    with in_force(members.defaults, members.orders):
        return AsWritten(members.operator).advance(*inputs)


def _field(members: _Members, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
    with in_force(members.defaults, members.orders):
        return with_zeros(members.operator.field, t, y, args)


class _Traces(NamedTuple):
    """The traces of one operator. Each that the solve does not need is None."""

    members: _Members
    prepare: Trace | None
    flow: Trace
    forced_flow: Trace | None
    field: Trace | None

    @classmethod
    def of(cls, context: Context, operator: Operator) -> "_Traces":
        defaults = Defaults.of(context)
        key = id(operator), defaults
        members = context.tracer.shared(key, _Members(operator, defaults, set()))
        t, y, args = context.time, context.state, context.arguments
        prepares = most_derived(type(operator), "prepare") is not Operator
        prepare = context.trace(_prepare, members, t, y, args) if prepares else None

        def flow(source: PyTree) -> Trace:
            prepared = prepare and prepare.output
            trace = context.trace(_advance, members, t, t, y, args, prepared, source)
            return trace._replace(output=Opaque.of(trace.result[0]))  # The state, not its status.

        plain, forced = flow(None), flow(y) if context.forced else None
        return cls(members, prepare, plain, forced, _traced_field(context, members))

    def require_like_state(self, context: Context) -> None:
        field = self.field if context.needs_field else None  # A balance lets a field broadcast.
        for trace in filter(None, (self.flow, self.forced_flow, field)):
            context.require_like_state(trace.result)

    def verdicts(self) -> Iterator[Verdict]:
        of_prepare = CONSTANT, OF_TIME, OF_STATE, CONSTANT
        prepared = analytic_marks(self.prepare, *of_prepare) if self.prepare else ()
        of_flow = CONSTANT, OF_TIME, OF_TIME, OF_STATE, CONSTANT
        for flow in filter(None, (self.flow, self.forced_flow)):
            yield check_analytic(flow, *of_flow, prepared, OF_STATE)
        if self.field:
            yield check_analytic(self.field, CONSTANT, OF_TIME, OF_STATE, CONSTANT)


def _traced_field(context: Context, members: _Members) -> Trace | None:
    """The trace of the field, if the scheme or a balance may call it."""
    if not (context.needs_field or context.forced):
        return None
    try:
        return context.trace(_field, members, context.time, context.state, context.arguments)
    except NotImplementedError:
        if context.needs_field or not members.operator.takes_balance:  # A taker need have none.
            raise
        return None


def _changed_leaves(flow: Trace) -> Path:
    """The part of the state outside which the traced flow hands its input on untouched."""
    _, _, _, count, *later = flow.counts
    end = len(flow.jaxpr.invars) - sum(later)
    pairs = zip(flow.jaxpr.invars[end - count : end], flow.jaxpr.outvars, strict=False)
    places = tuple(k for k, (before, after) in enumerate(pairs) if before is not after)
    return (Leaves(places, jax.tree.structure(places)),) if len(places) < count else ()


def result_of_flow(context: Context, operator: Operator) -> PyTree:
    """The shapes that the operator's flow gives. A complex state stays so, and needs no trace."""
    if all_complex(context.y):
        return context.y
    traces = _Traces.of(context.replace(needs_field=False), operator)
    traces.require_like_state(context)
    return traces.flow.result


def takes_complex_steps(context: Context, operator: Operator) -> bool:
    """Whether the operator's code can run on complex values as it stands. A doubt is a warning."""
    try:
        traces = _Traces.of(context, operator)
        if (code := operator._unchecked_code) is None:
            return True
        verdicts = list(_Traces.of(context, code).verdicts())
    except Exception as error:
        if refuses_complex_values(error):  # If real steps fail too, their trace raises it again.
            return False
        raise
    traces.require_like_state(context)
    if any(verdict.faults for verdict in verdicts):
        return False
    for verdict in verdicts:
        if verdict.unknown:
            context.warn(verdict.warning(context.label))
    return True


def traced_kind(context: Context, operator: Operator) -> Bound:
    """`operator` as a `Bound`, with the members that this solve calls traced."""
    traces, given = _Traces.of(context, operator), traits_of(operator)
    traces.require_like_state(context)
    # A flow that it called without binding may limit its order too.
    limits = [x for x in traces.members.orders if x < (context.order or 0)]
    order = min(filter(None, [given.flow_order, *limits]), default=given.flow_order)
    context.warn_if_lower(order, "The flow", "a flow of that order")
    # A kind that wraps a `Part` should take only that part's share of a balance.
    wraps = any(isinstance(x, Operator) for x in vars(operator).values())
    part = _changed_leaves(traces.flow) if context.forced and wraps else ()
    exact, evaluations = bool(given.exact), given.evaluations_per_flow
    traits = Traits(exact, order, evaluations, part=part, is_users_flow=True)
    members = Opaque.of(traces.members)

    def bound(trace: Trace | None, parameters: str) -> PyTree:
        return trace and timed(context, trace.function, trace, parameters, members.data)

    return _TracedKind(
        members,
        traits,
        traces.prepare and traces.prepare.function,
        bound(traces.flow, _OF_FLOW),
        bound(traces.forced_flow, _OF_FLOW),
        bound(traces.field, "self, t, y, args") or UntracedField.of(context, _field),
    )


class _TracedKind(Bound):
    members: Opaque
    traits: Traits
    traced_prepare: Traced | None
    traced_flow: Callable[..., Flowed]
    traced_forced_flow: Callable[..., Flowed] | None
    traced_field: Callable[..., PyTree]

    @property
    def _traits(self) -> Traits:
        return self.traits

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.traced_prepare and self.traced_prepare(self.members.value, h, y, args)

    def advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        flow = self.traced_flow if source is None else self.traced_forced_flow
        assert flow, "A source needs an operator that was bound with `forced`."
        result, status = flow(self.members.value, t, h, y, args, prepared, source)
        return cast(result, y), status

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return cast(self.traced_field(self.members.value, t, y, args), y)
