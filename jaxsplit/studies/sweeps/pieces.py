"""A sweep in pieces, so that the cores of a CPU can share it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..._jax.threads import cores, in_threads
from ...solver import Plan, Program, Solution
from ...staging.cache import compiled, compiled_for_threads
from .ensemble import Members
from .schedule import Schedule, run_sweep

_GROUPS_PER_CORE = 8  # More share the work more evenly.


class Piece(NamedTuple):
    """The work that a thread takes at a time: one lane (step size) for a group of members."""

    lane: np.ndarray  # Its index, in an array of length 1.
    members: np.ndarray  # Their indices.


def on_all_cores(plan: Plan, members: Members, schedule: Schedule, costs: list[float]) -> Program:
    """Compile a sweep that runs its pieces in threads where that is safe, and else in one program.

    `costs` ranks the lanes by their work, so that the longest start first.
    """
    size = max(map(len, members.values()), default=1)
    groups = _groups(size, schedule.chunk)
    lanes = np.argsort(costs)[::-1]
    pieces = [Piece(np.array([lane], np.int32), group) for lane in lanes for group in groups]
    whole = compiled(run_sweep, plan, members, schedule, jit=plan.jit)
    if cores() == 1 or len(pieces) == 1:
        return whole
    inputs = plan, members, dataclasses.replace(schedule, one_lane=False)
    ready = compiled_for_threads(_run_piece, inputs, pieces[0])

    def run() -> Solution:
        if (program := ready()) is None:
            return whole()

        def joined(*parts: jax.Array) -> jax.Array:
            x = _joined(pieces, parts, (len(lanes), size) if members else (len(lanes),))
            device = parts[0].sharding if parts[0].committed else None
            return jax.device_put(x[0] if schedule.one_lane else x, device)

        return jax.tree.map(joined, *in_threads(program, pieces))

    return run


def _groups(size: int, chunk: int) -> np.ndarray:
    """Divide `size` members into groups, and return a row of indices for each.

    The last member is repeated to make all rows one length, so that they share a program.
    """
    count = cores() * min(math.ceil(size / (chunk * cores())), _GROUPS_PER_CORE)
    length = math.ceil(size / count)
    places = np.arange(math.ceil(size / length) * length, dtype=np.int32)
    return np.minimum(places, size - 1).reshape(-1, length)


def _run_piece(plan: Plan, members: Members, schedule: Schedule, piece: Piece) -> Solution:
    times = jax.tree.map(lambda x: x[piece.lane], plan.times)
    group_members = jax.tree.map(lambda x: x[piece.members], members)
    return run_sweep(plan._replace(times=times), group_members, schedule)


def _joined(
    pieces: list[Piece], parts: Sequence[jax.Array], batch_shape: tuple[int, ...]
) -> np.ndarray:
    """Assemble the pieces' results into one array, whose shape begins with `batch_shape`."""
    whole = np.empty(batch_shape + parts[0].shape[len(batch_shape) :], parts[0].dtype)
    for piece, part in zip(pieces, parts, strict=True):
        whole[np.ix_(*piece[: len(batch_shape)])] = np.asarray(part)
    return whole
