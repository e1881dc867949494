"""The flows of a step as constants, and the loop over them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._tracing import is_traced, vary_like
from .._trees import PyTree
from ..methods.method import Method
from ..operators.base import NO_FAULT
from ..operators.structure import structure

_MOST_WRITTEN_OUT = 20

Carry = tuple[PyTree, Any]  # The state, and the fault so far.


class Flow(NamedTuple):
    """The constants of a flow, or of several along the first axis."""

    offset: Any  # The operator's own clock at the start, in steps.
    size: Any
    slot: Any  # The place of its size among those that its operator prepares for.

    def at(self, place: int | slice) -> "Flow":
        return Flow(*(column[place] for column in self))


Advance = Callable[[int, Flow, Carry], Carry]


def lay_out(method: Method, dtype: np.dtype, joins: bool) -> tuple[Flow, list[Any]]:
    """The method's flows, and each operator's distinct sizes.

    One more flow follows the method's own: the last of a step and the first of the next, joined.
    """
    sequence, coefficients = np.array(method.sequence), method.coefficients
    traced = is_traced(coefficients)
    xp: Any = jnp if traced else np
    earlier = np.tril(sequence[:, None] == sequence, -1).astype(coefficients.dtype)
    offsets = xp.append((earlier * coefficients[None]).sum(axis=1), -coefficients[-1])
    sizes = xp.append(coefficients, coefficients[0] + coefficients[-1])
    owners = np.append(sequence, sequence[0] if joins else -1)
    slots, distinct = np.zeros(len(owners), np.int32), []
    for k in range(method.n_operators):
        own = np.flatnonzero(owners == k)
        keys = own if traced else sizes[own].round(15)
        _, first, slots[own] = np.unique(keys, return_index=True, return_inverse=True)
        distinct.append(sizes[own[first]].astype(dtype))
    return Flow(offsets.astype(dtype), sizes.astype(dtype), slots), distinct


def run_flows(advance: Advance, sequence: Sequence[int], flows: Flow, carry: Carry) -> Carry:
    """A scan with a switch, which compiles each operator once and stores each flow's result.

    A few pointwise flows are written out instead, since a branch would cost more than they do.
    """
    used, choices = np.unique(sequence, return_inverse=True)
    branches = [functools.partial(advance, k) for k in used.tolist()]

    def is_pointwise(branch: Any) -> bool:
        found = structure(lambda _, y: branch(flows.at(0), (y, NO_FAULT))[0], 0.0, carry[0])
        return found.pointwise

    if (
        len(sequence) == 1
        or len(sequence) <= _MOST_WRITTEN_OUT
        and all(map(is_pointwise, branches))
    ):
        for place, k in enumerate(sequence):
            y, fault = advance(k, flows.at(place), carry)
            # Newer XLA is faster with a kernel for each flow. Older XLA ignores this, and fuses.
            carry = jax.lax.optimization_barrier(y) if len(sequence) > 1 else y, fault
        return carry

    # Without the checkpoint, reverse mode would store the intermediates of all branches each time.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def one(carry: Carry, row: tuple[Any, Flow]) -> tuple[Carry, None]:
        return jax.lax.switch(row[0], branches, row[1], carry), None

    return jax.lax.scan(one, vary_like(carry, carry), (choices.astype(np.int32), flows))[0]
