"""Code that was traced for real steps, run under complex ones by its analytic continuation."""

import dataclasses
from collections.abc import Callable, Hashable

import equinox as eqx
import jax
from jax.tree_util import Partial

from ..._jax.trees import cast, is_complex
from ..._jax.types import PyTree
from ..._jax.unstable.jaxprs import inputs_read
from ..._status import Flowed
from ...jaxprs.lifting.interpreter import lift
from ...jaxprs.lifting.values import Pair, Real, UnliftableError, as_complex, is_lifted, sides
from ...staging.analytic import OVERRIDE
from ...staging.traced import Trace, Traced
from ..bound import Bound, BoundWrapper
from ..context import Context
from ..parts import OfPair
from ..protocol import Traits


@dataclasses.dataclass(frozen=True)
class _Form:
    """How a state under complex steps stands for the state that the user's code expects."""

    real: tuple[bool, ...]  # For each array: whether it is real between steps.
    paired: bool  # If not, nothing may depend on the conjugate of a complex array.

    @classmethod
    def of(cls, context: Context, paired: bool) -> "_Form":
        return cls(tuple(not is_complex(x) for x in jax.tree.leaves(context.y)), paired)

    def lifted(self, y: PyTree) -> PyTree:
        """A flow's state as `lift` takes it."""
        us, structure = jax.tree.flatten(y[0] if self.paired else y)
        ws = [v.conj() for v in jax.tree.leaves(y[1])] if self.paired else us
        rows = zip(self.real, us, ws, strict=True)
        return jax.tree.unflatten(
            structure, [Real(u) if real else Pair(u, w) for real, u, w in rows]
        )

    def lowered(self, y: PyTree) -> PyTree:
        """A result of `lift` as a flow returns it."""

        def each(side: Callable[[jax.Array, jax.Array], jax.Array]) -> PyTree:
            return jax.tree.map(lambda x: side(*sides(x)), y, is_leaf=is_lifted)

        first = each(lambda u, w: u)
        return (first, each(lambda u, w: w.conj())) if self.paired else first


def _time(t: jax.Array) -> Real:
    return Real(as_complex(t))


class LiftedFunction(eqx.Module):
    """A function that was traced for real steps, as one of complex times and states."""

    function: Traced
    parameters: tuple[str, ...] = eqx.field(static=True)
    form: _Form = eqx.field(static=True)

    def __call__(self, *inputs: PyTree) -> PyTree:
        makers = {"t": _time, "h": _time, "y": self.form.lifted, "args": lambda x: x}
        given = (makers[name](x) for name, x in zip(self.parameters, inputs, strict=True))
        result = lift(self.function, *given)
        if "y" in self.parameters:
            return self.form.lowered(result)
        return jax.tree.map(lambda x: sides(x)[0] if is_lifted(x) else x, result, is_leaf=is_lifted)

    def recall(self, question: Hashable, answer: Callable[[], PyTree]) -> PyTree:
        return self.function.recall(question, answer)


def lifted_function(context: Context, trace: Trace, parameters: tuple[str, ...]) -> LiftedFunction:
    """The continuation of a trace for real steps. It raises `UnliftableError` if there is none."""
    on_pair = LiftedFunction(trace.function, parameters, _Form.of(context, paired=True))
    needs_pair = trace.fact(
        ("pairs", parameters), lambda: _needs_pair(context, on_pair, parameters)
    )
    if needs_pair and not context.paired:
        context.findings.need_pairs += (context.label,)
    return LiftedFunction(trace.function, parameters, _Form.of(context, context.paired))


class _LiftedOperator(BoundWrapper):
    form: _Form = eqx.field(static=True)

    @property
    def _traits(self) -> Traits:
        inner = self.operator._traits
        return inner._replace(part=tuple(map(OfPair, inner.part))) if self.form.paired else inner

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return lift(self.operator.prepare, _time(h), self.form.lifted(y), args)

    def advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        source = None if source is None else self.form.lifted(source)
        inputs = _time(t), _time(h), self.form.lifted(y), args, prepared, source
        new, status = lift(self.operator.advance, *inputs)
        return cast(self.form.lowered(new), y), status

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.form.lowered(lift(self.operator.field, _time(t), self.form.lifted(y), args))


def lifted_operator(context: Context, for_real_steps: Bound) -> Bound:
    """The continuation of a whole operator, which was bound for real steps."""
    on_pair = _LiftedOperator(for_real_steps, _Form.of(context, paired=True))
    try:
        flow = Partial(_whole_flow, on_pair, context.forced)
        needs_pair = _needs_pair(context, flow, ("t", "h", "y", "args"))
    except UnliftableError as error:
        raise refusal(context.label, error) from error.__cause__
    if needs_pair and not context.paired:
        context.findings.need_pairs += (context.label,)
    return _LiftedOperator(for_real_steps, _Form.of(context, context.paired))


def _whole_flow(
    bound: Bound, forced: bool, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree
) -> PyTree:
    return bound.advance(t, h, y, args, bound.prepare(h, y, args), y if forced else None)[0]


def _needs_pair(
    context: Context, on_pair: Callable[..., PyTree], parameters: tuple[str, ...]
) -> bool:
    """Whether the first of the pair that `on_pair` returns depends on the second that it takes.

    The trace also tries every lifting rule that the code needs.
    """
    named = {"y": context.replace(paired=True).state, "args": context.arguments}
    trace = context.tracer(on_pair, *(named.get(x, context.time) for x in parameters), rules=False)
    if "y" not in parameters:
        return False
    count = len(jax.tree.leaves(context.y))
    end = len(trace.jaxpr.invars) - sum(trace.counts[parameters.index("y") + 1 :])
    return any(inputs_read(trace.jaxpr, count)[end - count : end])


def refusal(label: str, error: UnliftableError) -> ValueError:
    return ValueError(
        f"{label} cannot take complex steps: the state or the time passes through {error.what}, "
        "which has no known analytic continuation. Use a real method: 'extrapolated-4' and the "
        f"like have high order with positive steps. {OVERRIDE}"
    )
