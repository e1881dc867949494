"""The time loop of a forward solve: for each stop, a `while_loop` of steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._tracing import vary_like
from .._trees import PyTree
from .course import State
from .progress import Progress


class Moves(NamedTuple):
    """The methods of a `Course` that a loop calls."""

    pending: Callable[[State, Any], jax.Array]
    advance: Callable[[State], State]
    observe: Callable[[State, Any], tuple[State, Any]]
    fraction: Callable[[State], jax.Array]


class Run(NamedTuple):
    state: State
    stop: Any  # The next stop.
    saved: Any  # (times, values) with one row for each save, or None.


def march(moves: Moves, run: Run, saves: int, progress: Progress | None) -> Run:
    def advance(state: State) -> State:
        new = moves.advance(state)
        if progress:
            progress.update(moves.fraction(state), moves.fraction(new))
        return new

    def reach(j: Any, carry: tuple[State, Any]) -> tuple[State, Any]:
        j = vary_like(j, run.stop)
        state = jax.lax.while_loop(lambda state: moves.pending(state, j), advance, carry[0])
        state, row = moves.observe(state, j)
        return state, write_row(carry[1], j, row, j < saves)

    start = run.state, run.saved
    first, count = jnp.int32(0), np.int32(saves + 1)
    state, saved = jax.lax.fori_loop(first, count, reach, start) if saves else reach(first, start)
    return Run(state, run.stop + count, saved)


def write_row(rows: PyTree, j: jax.Array, row: PyTree, wanted: jax.Array) -> PyTree:
    def write(table: jax.Array, new: jax.Array) -> jax.Array:
        place = jnp.minimum(j, len(table) - 1)
        old = jax.lax.dynamic_index_in_dim(table, place, keepdims=False)
        return jax.lax.dynamic_update_index_in_dim(table, jnp.where(wanted, new, old), place, 0)

    return jax.tree.map(write, rows, row)
