"""A splitting as an operator of another."""

from collections.abc import Sequence

import jax

from .._checks import MOST_STEPS, whole_number
from .._jax.trees import complexify
from .._jax.types import PyTree, StateFunction
from ..methods.catalogue import as_splitting
from ..methods.method import Method
from ..operators.binding.binder import flow_alone
from ..operators.bound import Remembering, Resumed, with_substeps
from ..operators.context import Context
from ..operators.protocol import Operator, Traits
from .call import as_operators
from .schemes.splitting.binding import bind_splitting
from .schemes.splitting.step import Splitting, StaticMethod, as_plain, as_static
from .schemes.terms import settle, total_field


class Split(Operator):
    """The sum of `operators`, advanced by `substeps` steps of their own splitting `method`.

    Use it to nest splittings, or to give fast terms shorter steps than the rest.

    >>> fast = js.Split([lambda t, y, args: -y, lambda t, y, args: -2 * y], substeps=100)
    >>> print(f"{js.solve([fast, lambda t, y, args: 2 * y], (0, 1), 1.0, steps=200).y:.4f}")
    0.3679
    """

    operators: tuple[Operator, ...]
    _method: StaticMethod | Method
    substeps: int

    def __init__(
        self,
        operators: Sequence[Operator | StateFunction],
        method: str | Method = "strang",
        substeps: int = 1,
    ) -> None:
        self.operators = as_operators(operators)
        self._method = as_static(as_splitting(method, len(self.operators)))
        self.substeps = whole_number("substeps", substeps, most=MOST_STEPS)

    @property
    def _traits(self) -> Traits:
        uses_conjugate = any(operator.uses_conjugate for operator in self.operators)
        return Traits(uses_conjugate=uses_conjugate, binds_to_pairs=True, name="Split")

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        return flow_alone(self, t, h, y, args)

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return total_field(self.operators, t, y, args)

    def result_like(self, context: Context) -> PyTree:
        return settle(self.operators, context)

    def bind_to(self, context: Context) -> Operator:
        method = as_plain(self._method)
        if context.forced:
            raise ValueError(
                f"{context.label} cannot be balanced as a whole. List its operators in place of "
                "it, each in js.balanced, or balance them inside it."
            )
        if self.substeps > 1:
            context.warn_if_no_flows("substeps")
        sizes = context.sizes and tuple(x / self.substeps for x in context.sizes)
        splitting = bind_splitting(self.operators, method, context.replace(sizes=sizes))
        order, wanted = splitting.method_order, context.order
        if len(self.operators) > 1 and order and wanted and order < wanted:
            context.warn(
                f"{context.label} splits by {method.name!r} of order {order}, which lowers the "
                f"outer method's order {wanted} unless its operators commute. Give it a method of "
                f"order {wanted}."
            )
        evaluations = float(splitting.evaluations.sum())
        traits = Traits(
            flow_order=splitting.flow_order,
            evaluations_per_flow=evaluations,
            is_symmetric=splitting.is_symmetric(context.y),
        )
        return with_substeps(_NestedStep(splitting, traits), self.substeps)


class _NestedStep(Remembering):
    """One step of a splitting, as a flow."""

    splitting: Splitting
    traits: Traits  # Stored, since finding them anew at each level would double the time for each.

    @property
    def _traits(self) -> Traits:
        return self.traits

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.splitting.prepare(h, y, args)

    def first_memory(self, y: PyTree) -> PyTree:
        return self.splitting.first_memory(y, None)

    def resume(
        self,
        t: jax.Array,
        h: jax.Array,
        y: PyTree,
        args: PyTree,
        prepared: PyTree,
        source: PyTree,
        memory: PyTree,
    ) -> Resumed:
        if source is not None:
            raise TypeError("A js.Split cannot take a source. Balance its operators instead.")
        return self.splitting.step(t, h, y, args, prepared, memory)

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        widening = self.splitting.widening
        t = complexify(t) if widening.is_complex else t
        slope = total_field(self.splitting.operators, t, widening.widened(y), args)
        return widening.projected(slope, y)[0]
