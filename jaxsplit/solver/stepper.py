"""One step of a method."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .._trees import (
    PyTree,
    complex_dtype,
    complexify,
    conjugate,
    in_precision,
    is_complex,
    project,
    real_dtype,
    take,
)
from ..methods.method import Method
from ..operators.base import NO_FAULT, Operator, Setting, worst
from ..operators.conjugate import WithConjugate, bind_pair
from .flow_loop import Advance, Carry, Flow, lay_out, run_flows
from .state import label


class Stepper:
    """A method and its operators, bound to the dtypes of one solve."""

    def __init__(self, operators: Sequence[Operator], method: Method, setting: Setting) -> None:
        self.like, self.sequence = setting.y, method.sequence
        # The state becomes complex for each step, and is projected back after it.
        self.lifts = method.is_complex and not setting.complex_steps
        self.paired = self.lifts and any(isinstance(op, WithConjugate) for op in operators)
        real = not any(map(is_complex, jax.tree.leaves(setting.y)))
        self.projects = self.lifts and (self.paired or real)

        model = method._stand_in()
        self.method_order: int | None = None
        if model is not None:
            self.method_order = model.real_order if self.projects else model.order
        # What a projection drops estimates the error, if it is of lower order than what remains.
        self.drops_error = bool(self.projects and model and model.real_order > model.order)
        alone = len(operators) == 1 and setting.label
        setting = setting._replace(
            order=setting.order if alone else self.method_order,
            complex_steps=setting.complex_steps or method.is_complex,
        )
        self.operators = [
            self._bind(op, setting._replace(label=label(k, op, setting.label)))
            for k, op in enumerate(operators)
        ]
        self.dtype = real_dtype(setting.y)
        if setting.complex_steps:
            self.dtype = complex_dtype(self.dtype)
        self._flows, self._sizes = lay_out(method, self.dtype, self.can_join)

    def _bind(self, operator: Operator, setting: Setting) -> Operator:
        return bind_pair(operator, setting) if self.paired else operator._bind(setting)

    @property
    def order(self) -> int | None:
        """The order of a step, sub-solvers included. None if nothing is known to limit it."""
        orders = [op._order() for op in self.operators]
        orders += [self.method_order] if len(self.operators) > 1 else []
        return min((order for order in orders if order is not None), default=None)

    @property
    def can_join(self) -> bool:
        """Whether a step ends with the exact flow that starts the next, with nothing between."""
        first, last = self.sequence[0], self.sequence[-1]
        leaves = jax.tree.leaves(self.like)
        untouched = not self.lifts or (not self.paired and all(map(is_complex, leaves)))
        return (
            untouched and len(self.sequence) > 1 and first == last and self.operators[first].exact
        )

    def prepare(self, h: jax.Array, args: PyTree) -> list[PyTree]:
        """What each operator computes ahead for steps of `h`, stacked over its distinct sizes."""
        y, h = self._lift(self.like), h.astype(self.dtype)

        def stacked(operator: Operator, sizes: Any) -> PyTree:
            def one(size: jax.Array) -> PyTree:
                return operator.prepare(size, y, args)

            if len(sizes) > 1:
                return jax.lax.map(one, sizes * h)
            return jax.tree.map(lambda x: jnp.asarray(x)[None], one(sizes[0] * h))

        return [stacked(*pair) for pair in zip(self.operators, self._sizes, strict=True)]

    def step(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: Any) -> Carry:
        return self.step_and_dropped(t, h, y, args, prepared)[0]

    def step_and_dropped(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: Any
    ) -> tuple[Carry, PyTree]:
        """A step, and the part of its result that the projection dropped."""
        flow = self._flow_function(t, h, args, prepared)
        y, fault = self._run(flow, (self._lift(y), NO_FAULT), 0, len(self.sequence))
        if not self.lifts:
            return (y, fault), None
        dropped = jax.tree.map(jnp.imag, y)
        if self.paired:
            u, v = y[0], conjugate(y[1])
            y = jax.tree.map(lambda a, b: (a + b) / 2, u, v)
            dropped = jax.tree.map(lambda a, b: (a - b) / 2, u, v)
        return (project(y, self.like), fault), dropped

    def open_step(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: Any, owed: jax.Array
    ) -> Carry:
        """A step short of its last flow. If `owed`, the previous step's joins the first flow."""
        flow = self._flow_function(t, h, args, prepared)
        first = jax.tree.map(lambda x: jnp.where(owed, x[-1], x[0]), self._flows)
        carry = flow(self.sequence[0], first, (y, NO_FAULT))
        return self._run(flow, carry, 1, len(self.sequence) - 1)

    def close_step(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: Any
    ) -> Carry:
        """The last flow of the step from `t`, which `open_step` left out."""
        last = self._flows.at(-2)
        return self._flow_function(t, h, args, prepared)(self.sequence[-1], last, (y, NO_FAULT))

    def _lift(self, y: PyTree) -> PyTree:
        y = complexify(y) if self.dtype.kind == "c" else y
        return (y, conjugate(y)) if self.paired else y

    def _flow_function(self, t: jax.Array, h: jax.Array, args: PyTree, prepared: Any) -> Advance:
        t, h = (in_precision(x, self.dtype).astype(self.dtype) for x in (t, h))

        def flow(k: int, constants: Flow, carry: Carry) -> Carry:
            start, size = t + constants.offset * h, constants.size * h
            own = take(prepared[k], constants.slot)
            y, fault = self.operators[k]._advance(start, size, carry[0], args, own)
            return y, worst(carry[1], fault)

        return flow

    def _run(self, flow: Advance, carry: Carry, start: int, stop: int) -> Carry:
        return run_flows(flow, self.sequence[start:stop], self._flows.at(slice(start, stop)), carry)
