"""The time loop as a scan of fixed length, which reverse mode and phased sweeps need.

A tick takes a step if the next stop is still ahead, and then observes that stop if it is reached.
A solve needs at most one tick for each step and stop. Spare ticks are skipped.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._tracing import any_lane, varies_like, vary_like
from .._trees import PyTree, is_inexact, nbytes, select
from .course import State, when
from .derivatives import frozen, with_derivative_of
from .loop import Moves, Run, write_row
from .plan import Options
from .progress import Progress

_STEP_CHECKPOINT_BYTES = 2**24


def run_ticks(
    moves: Moves, run: Run, ticks: int, options: Options, progress: Progress | None
) -> Run:
    """With k levels of checkpointing, reverse mode keeps about k * ticks^(1 / k) states."""
    levels = options.checkpoint
    if levels is None:
        levels = 1 if ticks * nbytes(run.state) <= _STEP_CHECKPOINT_BYTES else 2
    levels = max(1, min(levels, ticks.bit_length())) if options.transformed else 1
    width = math.ceil(ticks ** (1 / levels) - 1e-9)
    body: Callable[[Run], Run] = functools.partial(_tick, moves, options)
    for _ in range(levels - 1):
        body = _block(body, width, options.saves)

    def outermost(run: Run) -> Run:
        new = body(run)
        if progress:
            progress.update(moves.fraction(run.state), moves.fraction(new.state))
        return new

    return _repeat(outermost, run, math.ceil(ticks / width ** (levels - 1)))


def _tick(moves: Moves, options: Options, run: Run) -> Run:
    j, active = jnp.minimum(run.stop, options.saves), run.stop <= options.saves
    go = active & moves.pending(run.state, j)
    state, _ = _guarded(_advance, moves.advance, run.state, j, None, go, options)
    look = active & ~moves.pending(state, j)
    blank = jax.tree.map(lambda x: jnp.zeros_like(x, shape=x.shape[1:]), run.saved)
    state, row = _guarded(_observe, moves.observe, state, j, blank, look, options)
    saved = write_row(run.saved, j, row, look & (j < options.saves))
    return Run(state, run.stop + look.astype(np.int32), saved)


def _block(body: Callable[[Run], Run], width: int, saves: int) -> Callable[[Run], Run]:
    def block(run: Run) -> Run:
        busy = any_lane(run.stop <= saves)
        return jax.lax.cond(busy, lambda run: _repeat(body, run, width), lambda run: run, run)

    return _checkpoint(block)


def _repeat(body: Callable[[Run], Run], run: Run, count: int) -> Run:
    return jax.lax.scan(lambda run, _: (body(run), None), run, length=count)[0]


def _checkpoint(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.checkpoint(function, prevent_cse=False)


def _advance(move: Any, state: State, j: jax.Array) -> tuple[State, None]:
    return move(state), None


def _observe(move: Any, state: State, j: jax.Array) -> tuple[State, Any]:
    return move(state, j)


def _guarded(
    call: Any,
    move: Any,
    state: State,
    j: jax.Array,
    blank: PyTree,
    wanted: jax.Array,
    options: Options,
) -> tuple[State, PyTree]:
    """`call(move, state, j)` in the lanes that want it, with a derivative only where it succeeds.

    Masking a result is not enough, because a zero cotangent times NaN is NaN. So the value comes
    first, without a derivative. The derivative comes from a second call whose inputs are masked,
    and whose own value is never used.
    """
    blank = vary_like(blank, state)
    new = when(wanted, lambda: call(frozen(move), frozen(state), j), frozen((state, blank)))
    if not options.transformed:
        return new
    succeeded = (new[0].steps > state.steps) | (new[0].reached > state.reached)

    def shadow(move: Any, state: State, succeeded: jax.Array) -> tuple[State, PyTree]:
        def masked(x: Any) -> Any:
            if not is_inexact(x):
                return x
            result = select(succeeded, x, frozen(x))
            # Under shard_map, a constant that all devices share has to stay shared.
            return result if varies_like(result, x) else x

        return when(
            succeeded, lambda: call(*jax.tree.map(masked, (move, state)), j), (state, blank)
        )

    source = shadow if options.checkpoint == 0 else _checkpoint(shadow)
    return with_derivative_of(new, source(move, state, succeeded))
