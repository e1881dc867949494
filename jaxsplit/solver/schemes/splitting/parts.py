"""A step of a splitting in parts: to join it with the next, or to undo it flow by flow."""

from collections.abc import Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from ...._jax.trees import take
from ...._jax.types import PyTree
from ...._status import Flowed, worst
from ....methods.method import Method
from ....operators.bound import Bound
from ..scheme import Chain, JoinedSteps, Step
from .flows import FlowRow, FlowTable, Start


class _Splitting(Protocol):
    """What this file uses of a `Splitting`."""

    operators: tuple[Bound, ...]

    @property
    def method(self) -> Method: ...

    def table(self, h: jax.Array, y: PyTree) -> FlowTable: ...

    def run(self, sequence: Sequence[int], flows: FlowRow, start: Start) -> Step: ...


class JoinedFlows(JoinedSteps):
    """A step's last flow and the next step's first are taken as one."""

    def __init__(self, splitting: _Splitting) -> None:
        self.splitting, self.sequence = splitting, splitting.method.sequence

    @property
    def spared(self) -> np.ndarray:
        operators, first = self.splitting.operators, self.sequence[0]
        return np.where(
            np.arange(len(operators)) == first, operators[first].evaluations_per_flow, 0
        )

    def open_step(
        self,
        t: jax.Array,
        h: jax.Array,
        y: PyTree,
        args: PyTree,
        prepared: PyTree,
        memory: PyTree,
        owed: jax.Array,
    ) -> Step:
        flows, start = self.splitting.table(h, y).flows, Start(t, h, y, args, prepared, memory)
        first = jax.tree.map(lambda x: jnp.where(owed, x[-1:], x[:1]), flows)
        y, status, memory = self.splitting.run(self.sequence[:1], first, start)
        middle, start = flows.at(slice(1, -2)), start._replace(y=y, memory=memory)
        step = self.splitting.run(self.sequence[1:-1], middle, start)
        return step._replace(status=worst(status, step.status))

    def close_step(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, memory: PyTree
    ) -> Flowed:
        last = self.splitting.table(h, y).flows.at(slice(-2, -1))
        start = Start(t, h, y, args, prepared, memory)
        return self.splitting.run(self.sequence[-1:], last, start)[:2]


class ChainOfFlows(Chain):
    """Each flow is a link, and each operator a kind."""

    def __init__(self, splitting: _Splitting, is_joined: bool) -> None:
        self.splitting, self.is_joined = splitting, is_joined
        self.kinds = tuple(splitting.method.sequence[: -1 if is_joined else None])

    def link(
        self,
        kind: int,
        k: jax.Array,
        t: jax.Array,
        h: jax.Array,
        y: PyTree,
        args: PyTree,
        prepared: PyTree,
        owed: jax.Array,
    ) -> PyTree:
        flows = self.splitting.table(h, y).flows
        row = jnp.where((k == 0) & owed & self.is_joined, len(flows.slot) - 1, k)
        start = Start(t, h, y, args, prepared, None)
        return self.splitting.run(
            [kind], jax.tree.map(lambda x: x[None], take(flows, row)), start
        ).y
