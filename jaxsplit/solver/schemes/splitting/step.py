"""The mathematics of one step: each operator's flow in turn, on its own clock."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from ...._jax.derivatives import frozen
from ...._jax.stacking import Stacking
from ...._jax.streams import renewed
from ...._jax.trees import (
    complex_dtype,
    complexify,
    is_complex,
    is_huge,
    real_dtype,
    take,
)
from ...._jax.types import Numeric, PyTree
from ...._jax.unstable.tracing import is_traced
from ...._status import Flowed, StatusCode, worst
from ....methods.method import Method
from ....operators.binding.confined import looks_ahead
from ....operators.bound import Bound
from ....operators.protocol import traits_of
from ....operators.wrappers.balanced import Balance
from ..preparing import for_each_size
from ..scheme import Chain, Estimate, JoinedSteps, LoneFlow, Scheme, Step
from .complex_steps import ToPair, Widening
from .defects import defects_of
from .domains import DomainCheck, first_tally
from .flows import (
    Advances,
    FlowRow,
    FlowTable,
    Start,
    conjugate_if,
    flow_table,
    run_flows,
    run_terms,
)
from .parts import ChainOfFlows, JoinedFlows
from .sums import weighted

# The derivative of more evaluations in a row takes XLA far longer to compile than a loop over them.
_MOST_FUSED_EVALUATIONS = 24


@dataclasses.dataclass(frozen=True)
class StaticMethod:
    """Hides concrete coefficients from `jit`, so that they compile as constants."""

    method: Method
    name: str


def as_static(method: Method) -> StaticMethod | Method:
    return method if is_traced(method) else StaticMethod(method, method.name)


def as_plain(method: StaticMethod | Method) -> Method:
    return method.method if isinstance(method, StaticMethod) else method


class Splitting(Scheme):
    """A splitting method with its bound operators.

    Its memory is None, or a tuple with each operator's, and last the `Tally` of any domains.
    """

    operators: tuple[Bound, ...]
    static: StaticMethod | Method
    order_on_state: int | None  # The method's order on this state, if it is known.
    widening: Widening
    tune_for: str
    balance: Balance | None = None
    # The places of the operators whose real domain a step has to check. See `domains.py`.
    with_domains: tuple[int, ...] = ()
    fuses: bool = True  # Pointwise flows may be written out, and so share kernels.
    memory_is_history = False

    @property
    def method(self) -> Method:
        return as_plain(self.static)

    @property
    def method_order(self) -> int | None:
        return self.order_on_state

    @property
    def flow_order(self) -> int | None:
        """The least order of the flows and of their splitting. None if nothing limits it."""
        orders = [operator.flow_order for operator in self.operators]
        orders += [self.order_on_state] if len(self.operators) > 1 else []
        return min((order for order in orders if order is not None), default=None)

    @property
    def order(self) -> int | None:
        return self.flow_order or self.order_on_state

    @property
    def evaluations(self) -> np.ndarray:
        flows = np.bincount(self.method.sequence, minlength=len(self.operators))
        counts = flows * np.array([x.evaluations_per_flow for x in self.operators], float)
        counts[list(self.balance.givers if self.balance else ())] += 1
        return counts

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> list[PyTree]:
        """What each operator computes ahead for steps of `h`, stacked over its distinct sizes."""
        table, wide = self.table(h, y), self.widening.widened(y)

        tune_for = "cpu" if is_huge(y) else self.tune_for  # So that loops need memory in turn.

        def of(operator: Bound, sizes: Numeric) -> PyTree:
            steps = sizes * h.astype(sizes.dtype)
            return for_each_size(lambda size: operator.prepare(size, wide, args), steps, tune_for)

        return list(map(of, self.operators, table.distinct_sizes))

    def first_memory(self, y: PyTree, args: PyTree) -> PyTree:
        wide = self.widening.widened(y)
        memories = tuple(operator.first_memory(wide) for operator in self.operators)
        memories += (first_tally(y),) if self.with_domains else ()
        return memories if jax.tree.leaves(memories) else None

    def step(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, memory: PyTree
    ) -> Step:
        return self._step_and_dropped(t, h, y, args, prepared, memory)[0]

    def estimate(self, y: PyTree) -> Estimate | None:
        lower, model = self.method._lower, self.method._stand_in()
        if lower and self.order_on_state:
            order = lower.real_order if self.widening.raises_order(y) else lower.order
            # The terms differ in their steps, so the estimate shows a sub-solver's error too.
            if order < self.order_on_state and order <= (self.flow_order or order):
                return Estimate(self._step_and_gain, order)
        # What a projection drops estimates the error, if it is of lower order than what remains.
        # A sub-solver's leading error is real, so the dropped part can stand for exact flows only.
        exact = all(operator.exact for operator in self.operators)
        if model and exact and self.order_on_state != model.order:
            claimed = [x for x in self.operators if traits_of(x).is_users_flow]
            defects = functools.partial(defects_of, claimed, self.widening) if claimed else None
            return Estimate(self._step_and_dropped, model.order, defects)
        return None

    def stacked(self, stacking: Stacking) -> Scheme | None:
        """A balance and a domain's tally go by the state's arrays, and a pair has two of each."""
        if self.balance or self.with_domains or isinstance(self.widening, ToPair):
            return None
        return dataclasses.replace(
            self, operators=tuple(x.stacked(stacking) for x in self.operators)
        )

    def for_derivatives(self, y: PyTree) -> Self:
        is_long = self.evaluations.sum() > _MOST_FUSED_EVALUATIONS
        return dataclasses.replace(self, fuses=False) if is_long or is_huge(y) else self

    def joined(self, y: PyTree) -> JoinedSteps | None:
        """Steps join if each ends with the exact flow that starts the next."""
        sequence = self.method.sequence
        repeats = len(sequence) > 1 and sequence[0] == sequence[-1] and not self.method._is_sum
        untouched = not (self.balance or self.widening.drops_something(y))
        joins = repeats and untouched and self.operators[sequence[0]].exact
        return JoinedFlows(self) if joins else None

    def lone_flows(self, h: jax.Array, y: PyTree, args: PyTree) -> list[LoneFlow]:
        return self._alone(self.operators, h, y, args)

    def flows_that_look_ahead(self, h: jax.Array, y: PyTree, args: PyTree) -> list[LoneFlow]:
        return self._alone(list(filter(looks_ahead, self.operators)), h, y, args)

    def _alone(
        self, operators: Sequence[Bound], h: jax.Array, y: PyTree, args: PyTree
    ) -> list[LoneFlow]:
        widening = self.widening
        h = complexify(h) if widening.is_complex else h

        def flow(operator: Bound, prepared: PyTree, t: jax.Array, y: PyTree) -> PyTree:
            new = operator.flow(t.astype(h.dtype), h, widening.widened(y), args, prepared)
            return widening.projected(new, y)[0]

        return [
            functools.partial(flow, operator, operator.prepare(h, widening.widened(y), args))
            for operator in operators
        ]

    def why_irreversible(self, y: PyTree, labels: Sequence[str]) -> str:
        name = self.method.name
        if self.method._is_sum:
            return f"{name!r}, which is a sum of splittings. Use one such as 'blanes-moan-4-s6'"
        if self.widening.drops_something(y):
            return f"the projection after each complex step of {name!r}. Use a real method"
        if self.balance:
            return "js.balanced, whose source depends on where a step starts"
        for label, operator in zip(labels, self.operators, strict=True):
            if not traits_of(operator).can_be_undone:
                return f"{label}, whose flow is not exact. Use js.Exact or a linear operator"
        return ""

    def is_symmetric(self, y: PyTree) -> bool:
        """Whether a step of -h undoes one of h."""
        method = self.method
        if is_traced(method) or self.why_irreversible(y, [""] * len(self.operators)):
            return False
        sizes = np.asarray(method.coefficients)
        return method.sequence == method.sequence[::-1] and np.allclose(
            sizes, sizes[::-1], 1e-14, 0
        )

    def chain(self, is_joined: bool) -> Chain:
        return ChainOfFlows(self, is_joined)

    def undoing(self) -> Scheme:
        return dataclasses.replace(self, operators=tuple(x.undoing() for x in self.operators))

    def with_frozen_coefficients(self) -> Self:
        return dataclasses.replace(self, static=frozen(self.static))

    def table(self, h: jax.Array, y: PyTree) -> FlowTable:
        """The constants of each flow, in the type that the flows' times have."""
        dtype = real_dtype(y)
        dtype = complex_dtype(dtype) if self.widening.is_complex or is_complex(h) else dtype
        return flow_table(self.method, dtype, self.joined(y) is not None, self._sharing(h))

    def _sharing(self, h: jax.Array) -> set[int]:
        """The operators whose flows of conjugate sizes in a step of `h` share a preparation."""
        has_conjugates = self.method.is_complex and not is_complex(h)
        places = enumerate(map(traits_of, self.operators))
        return {k for k, traits in places if has_conjugates and traits.shares_conjugates}

    def run(self, sequence: Sequence[int], flows: FlowRow, start: Start) -> Step:
        """Some flows of a step in turn. Flow k belongs to operator `sequence[k]`."""
        advances = self._advances(sequence, flows, start)
        carry = start.y, start.memory
        (y, memory), status = run_flows(advances, sequence, flows, carry, self.tune_for, self.fuses)
        return Step(y, status, memory)

    def _step_and_dropped(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, memory: PyTree
    ) -> tuple[Step, PyTree]:
        """A step, and the part of its result that the projection dropped."""
        step = self._wide_step([self.method], Start(t, h, y, args, prepared, memory))
        new, dropped = self.widening.projected(step.y[0], y)
        return step._replace(y=new), dropped

    def _step_and_gain(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, memory: PyTree
    ) -> tuple[Step, PyTree]:
        """A step of an extrapolation, and what it adds to the extrapolation of next lower order."""
        methods = [self.method, self.method._lower]
        step = self._wide_step(methods, Start(t, h, y, args, prepared, memory))
        new, rougher = (self.widening.projected(x, y)[0] for x in step.y)
        return step._replace(y=new), jax.tree.map(jnp.subtract, new, rougher)

    def _wide_step(self, methods: list[PyTree], start: Start) -> Step:
        """The method's flows, with a list as `y`: their sum by the weights of each of `methods`."""
        flows, sequence = self.table(start.h, start.y).flows.at(slice(-1)), self.method.sequence
        start, of_domains = self._with_domains_checked(start)
        start = start._replace(y=self.widening.widened(start.y))
        if not self.method._is_sum:
            step = self.run(sequence, flows, start)
            return Step([step.y], worst(step.status, of_domains), step.memory)
        advances = self._advances(sequence, flows, start)
        sequences = [term.sequence for term in self.method._terms.flows]
        carry = start.y, start.memory
        ends, status = run_terms(advances, sequences, flows, carry, self.tune_for, self.fuses)
        results, memory = [y for y, _ in ends], ends[0][1]
        sums = [weighted(method.weights, results) for method in methods]
        return Step(sums, worst(status, of_domains), memory)

    def _with_domains_checked(self, start: Start) -> tuple[Start, StatusCode]:
        if not self.with_domains:
            return start, None
        check = DomainCheck([self.operators[k] for k in self.with_domains], self.widening)
        tally = start.memory[-1] if start.memory else first_tally(start.y)
        tally, status = check.before_a_step(tally, start.t, start.h, start.y, start.args)
        return start._replace(memory=start.memory and (*start.memory[:-1], tally)), status

    def _advances(self, used: Sequence[int], flows: FlowRow, start: Start) -> Advances:
        """For each `used` operator: the function that takes one of its flows, on (y, memory)."""
        t, h, args = start.t.astype(flows.size.dtype), start.h.astype(flows.size.dtype), start.args
        sources = self.balance.sources(self.operators, t, start.y, args) if self.balance else {}

        def advance(k: int, flow: FlowRow, carry: tuple[PyTree, PyTree]) -> Flowed:
            (y, memory), clock, size = carry, t + flow.offset * h, flow.size * h
            prepared = renewed(take(start.prepared[k], flow.slot), flow.number)
            if k in self._sharing(start.h):
                prepared = conjugate_if(flow.size.imag < 0, prepared, start.t)
            inputs = clock, size, y, args, prepared, sources.get(k), memory and memory[k]
            y, status, learnt = self.operators[k].resume(*inputs)
            return (y, memory and (*memory[:k], learnt, *memory[k + 1 :])), status

        # Under `jit`, each operator is traced once however many flows it has.
        return {k: jax.jit(functools.partial(advance, k), inline=True) for k in set(used)}
