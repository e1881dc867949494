"""A solve that runs a *window* of its saves at a time, so that it never holds them all.

It takes the very steps that the whole solve would, and can go on from the bytes of its state.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.trees import nan_like, nbytes, select
from ..._jax.types import PyTree
from ...staging.cache import compiled
from ..adjoints.passes import ValuePass
from ..call import Call
from ..integration import Integration, keeping_sharding
from ..loop.controller import Controller, End
from ..loop.state import ZERO, Carry, Saved, State
from ..plan import Plan, Use
from ..solution import Solution
from ..solve import with_settled_state
from ..times.tolerance import DEFAULT_MAX_STEPS
from . import archive
from .identity import Identity

_WINDOW_BYTES, _MOST_ROWS = 2**25, 2**16


class Window(NamedTuple):
    """What one run of a `WindowedSolve` gives."""

    first: int  # The number of its first save.
    ts: np.ndarray  # The saves that were reached.
    ys: PyTree
    outcome: Solution | None  # Without saves. None while the solve goes on.


class WindowedSolve:
    """One solve, which `run` takes forward."""

    def __init__(self, call: Call) -> None:
        plain = call
        if call.stop_when is not None and call.events is None:
            # Alone, it would find its crossing only after the loop, and then withdraw some saves.
            call = call._replace(events=[])
        if call.saves_every_step and call.rtol is not None and call.max_steps is None:
            call = call._replace(max_steps=DEFAULT_MAX_STEPS)
        self.call, plan = with_settled_state(call, Use.ANY)
        self.identity = Identity.of(plain._replace(y0=self.call.y0), plan)
        layout = dataclasses.replace(plan.layout, for_value=plan.layout.open_loop)
        self.plan, self.saves = plan._replace(layout=layout), layout.stops.saves
        self.time, self.save_shapes = plan.times.t0, plan.save_shapes.value
        size = self.time.dtype.itemsize + nbytes(jax.tree.leaves(self.save_shapes))
        self.most_rows = int(np.clip(_WINDOW_BYTES // size, 1, min(self.saves, _MOST_ROWS)))
        self.state, self.setup = compiled(keeping_sharding, _start, self.plan)()
        self.stop = 0  # The next one. The stop after the last save is the end.
        self.has_failed = False
        self._program = compiled(
            keeping_sharding, _run_window, self.plan, self.most_rows, jit=plan.jit
        )

    def run(self, rows: int) -> Window:
        """Go on by at most so many saves, or to the end if none is left."""
        first, rows = self.stop, min(rows, self.most_rows, max(1, self.saves - self.stop))
        state, code, (ts, ys), outcome = self._program(
            self.setup, self.state, np.int32(first), np.int32(rows)
        )
        ts = np.asarray(ts)[: min(rows, self.saves - first)]
        count = int(np.argmax(np.append(np.isnan(ts), True)))
        ys = jax.tree.map(lambda x: np.asarray(x)[:count], ys)
        self.state, self.stop, self.has_failed = state, first + rows, int(code) > 0
        if count < len(ts):  # No later save will be reached either, so only the end is left.
            self.stop = self.saves
        return Window(first, ts[:count], ys, outcome if self.stop > self.saves else None)

    def to_bytes(self) -> bytes:
        return archive.to_bytes(self.identity, {"now": self.state, "stop": np.int32(self.stop)})

    def go_on_from(self, data: bytes, source: str) -> None:
        """Take the state from `to_bytes` of the same run. `source` is for messages."""
        fresh = {"now": self.state, "stop": jnp.asarray(ZERO)}
        parts = archive.filled(fresh, archive.from_bytes(data, source)[1], source)
        self.state, self.stop = parts["now"], int(parts["stop"])


class _Shifted(Controller):
    """A controller whose stop j is stop `first + j` of another. Only `count` of them are real."""

    def __init__(self, inner: Controller, rows: int, first: jax.Array, count: jax.Array) -> None:
        super().__init__(inner.plan)
        self.inner, self.saves, self.first, self.count = inner, rows, first, count
        self.setup, self.has_moved = inner.setup, inner.has_moved

    def start(self) -> State:
        return self.inner.start()

    def remaining(self, state: State, j: jax.Array) -> jax.Array:
        return jnp.where(j < self.count, self.inner.remaining(state, self.first + j), 0)

    def step(self, state: State, j: jax.Array) -> State:
        return self.inner.step(state, self.first + j)

    def burst(self, width: int, state: State, j: jax.Array) -> State:
        return self.inner.burst(width, state, self.first + j)

    def save(self, state: State, j: jax.Array, way: ValuePass) -> Saved:
        def save() -> Saved:
            return self.inner.save(state, self.first + j, way)

        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(save).row)
        return jax.lax.cond(j < self.count, save, lambda: Saved(state, blank, jnp.asarray(False)))

    def fraction(self, state: State) -> jax.Array:
        return self.inner.fraction(state)

    def end(self, state: State, saved: PyTree) -> End:
        return self.inner.end(state, saved)


def _start(plan: Plan) -> tuple[State, PyTree]:
    integration = Integration(plan)
    return integration.rewritten(integration.controller.start)(), integration.controller.setup


def _run_window(
    plan: Plan, rows: int, setup: PyTree, state: State, first: jax.Array, count: jax.Array
) -> tuple[State, jax.Array, PyTree, Solution]:
    whole = Integration(plan, setup)
    integration = whole.through(_Shifted(whole.controller, rows, first, count))
    carry = integration.advance(Carry(state, ZERO, integration.table.empty()))
    outcome = dataclasses.replace(integration.finish(carry), ys=None, ts=None)
    code = whole.controller.end_code(carry.state)
    saved = integration.table.rows(carry.saved)
    if (verdict := whole.review(carry.state)) is not None:
        code = jnp.where(verdict != 0, verdict, code)
        saved = select(verdict != 0, nan_like(saved), saved)
    return carry.state, code, saved, outcome
