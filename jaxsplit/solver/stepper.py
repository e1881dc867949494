"""One step of a method: the scan over its flows."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._tracing import is_traced, vary_like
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
from ..operators.structure import is_repeatable
from .state import label

_MOST_WRITTEN_OUT = 12

Carry = tuple[PyTree, Any]  # The state, and the fault so far.


class Flow(NamedTuple):
    """The constants of a flow, or of several along the first axis."""

    offset: Any  # The operator's own clock at the start, in steps.
    size: Any
    slot: Any  # The place of its size among those that its operator prepares for.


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
        self._lay_out(method.coefficients)
        self._repeatable: bool | None = None

    def _bind(self, operator: Operator, setting: Setting) -> Operator:
        return bind_pair(operator, setting) if self.paired else operator._bind(setting)

    def _lay_out(self, coefficients: Any) -> None:
        sequence = np.array(self.sequence)
        earlier = np.tril(sequence[:, None] == sequence, -1).astype(coefficients.dtype)
        traced = is_traced(coefficients)
        xp: Any = jnp if traced else np
        # One more flow: the last of a step and the first of the next, joined.
        sizes = xp.append(coefficients, coefficients[0] + coefficients[-1])
        offsets = xp.append((earlier * coefficients[None]).sum(axis=1), -coefficients[-1])
        owners = np.append(sequence, sequence[0] if self.can_join else -1)
        slots, self._sizes = np.zeros(len(owners), np.int32), []
        for k in range(len(self.operators)):
            own = np.flatnonzero(owners == k)
            keys = own if traced else sizes[own].round(15)
            _, first, slots[own] = np.unique(keys, return_index=True, return_inverse=True)
            self._sizes.append(sizes[own[first]].astype(self.dtype))
        self._flows = Flow(offsets.astype(self.dtype), sizes.astype(self.dtype), slots)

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
        last = jax.tree.map(lambda x: x[-2], self._flows)
        return self._flow_function(t, h, args, prepared)(self.sequence[-1], last, (y, NO_FAULT))

    def _lift(self, y: PyTree) -> PyTree:
        y = complexify(y) if self.dtype.kind == "c" else y
        return (y, conjugate(y)) if self.paired else y

    def _flow_function(
        self, t: jax.Array, h: jax.Array, args: PyTree, prepared: Any
    ) -> Callable[[int, Flow, Carry], Carry]:
        t, h = (in_precision(x, self.dtype).astype(self.dtype) for x in (t, h))

        def flow(k: int, constants: Flow, carry: Carry) -> Carry:
            start, size = t + constants.offset * h, constants.size * h
            own = take(prepared[k], constants.slot)
            y, fault = self.operators[k]._advance(start, size, carry[0], args, own)
            return y, worst(carry[1], fault)

        return flow

    def _run(self, flow: Any, carry: Carry, start: int, stop: int) -> Carry:
        """Flows `start` to `stop`: a scan over the repeats of their pattern, then the rest."""
        sequence = self.sequence[start:stop]
        flows = jax.tree.map(lambda x: x[start:stop], self._flows)
        period = len(sequence) if len(sequence) <= _MOST_WRITTEN_OUT else _period(sequence)
        repeats, rest = divmod(len(sequence), period)
        if period + rest > _MOST_WRITTEN_OUT or not self._may_repeat(flow, carry):
            return self._switch(flow, carry, sequence, flows)

        def write_out(pattern: Sequence[int], carry: Carry, flows: Flow) -> Carry:
            for place, k in enumerate(pattern):
                carry = flow(k, Flow(*(column[place] for column in flows)), carry)
            return carry

        if repeats == 1:
            return write_out(sequence, carry, flows)
        scanned = period * repeats
        rows = jax.tree.map(lambda x: x[:scanned].reshape(repeats, period), flows)
        carry = _scan(functools.partial(write_out, sequence[:period]), carry, rows)
        return write_out(sequence[scanned:], carry, jax.tree.map(lambda x: x[scanned:], flows))

    def _switch(self, flow: Any, carry: Carry, sequence: Sequence[int], flows: Flow) -> Carry:
        """A scan over single flows, which compiles each operator once."""
        used, choices = np.unique(sequence, return_inverse=True)
        branches = [functools.partial(flow, k) for k in used.tolist()]

        def one(carry: Carry, row: tuple[jax.Array, Flow]) -> Carry:
            return jax.lax.switch(row[0], branches, row[1], carry)

        return _scan(one, carry, (choices.astype(np.int32), flows))

    def _may_repeat(self, flow: Any, carry: Carry) -> bool:
        def trial(k: int, y: PyTree) -> PyTree:
            return flow(k, jax.tree.map(lambda x: x[0], self._flows), (y, NO_FAULT))[0]

        if self._repeatable is None:
            trials = (functools.partial(trial, k) for k in range(len(self.operators)))
            self._repeatable = all(is_repeatable(one, carry[0]) for one in trials)
        return self._repeatable


def _scan(body: Callable[[Carry, Any], Carry], carry: Carry, rows: Any) -> Carry:
    return jax.lax.scan(lambda c, row: (body(c, row), None), vary_like(carry, carry), rows)[0]


def _period(sequence: Sequence[int]) -> int:
    return next(p for p in range(1, len(sequence) + 1) if sequence[p:] == sequence[:-p])
