"""Choose the loops of a solve, and make room in them for the steps and stops of every lane.

An open loop takes any number of steps, so a new count needs no new program. A loop in blocks has a
fixed length, which reverse mode needs, and which spares a GPU its waits. `loops.py` has both.
"""

import collections
import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._jax.unstable.tracing import is_traced
from ..times.grid import Grid, ends_evenly
from ..times.lanes import LaneTimes, Timetable
from ..times.tolerance import Tolerance
from .duration import Duration
from .loops import STEPS_A_WAIT, BlockLoop, Loop, MaskedLoop, OpenLoop, PausingLoop

Gaps = Mapping[int, int]  # How many stops lie so many steps after the one before.


@dataclasses.dataclass(frozen=True)
class Stops:
    """What the program has to be able to do at a stop."""

    saves: int  # The number of saves.
    short_end: bool  # The last step may be shorter than the others.
    off_grid: bool  # A save may lie between steps.
    movable: bool  # A derivative may move the times.


@dataclasses.dataclass(frozen=True)
class Layout:
    """What the times of a solve fix in its compiled program."""

    stops: Stops
    masked: bool  # Spare work is done and dropped wherever a branch would make a GPU wait.
    for_value: Loop
    for_derivative: Loop | None  # None if no transformation surrounds the solve.
    pauses: bool  # The call may run for long, so it runs in pieces, and Ctrl-C can stop it.
    open_loop: Loop  # The loop for a value that takes any number of steps and of stops.
    # If lanes run side by side: the blocks that each needs, after which it may retire.
    phases: tuple[int, ...] | None = None


class Setting(NamedTuple):
    """What decides the loop, besides the times."""

    side_by_side: bool  # The lanes of a sweep run at once.
    transformed: bool  # `jit`, `grad` or the like surrounds the solve.
    masked: bool  # The tuning is for a GPU, and all of the user's code may run on unused states.
    jumps_move: bool  # A derivative may move a jump.
    duration: Duration


def lay_out(table: Timetable, setting: Setting) -> tuple[Timetable, Layout]:
    """The layout for these times, and the times in the form that suits it."""
    call, span, masked = table.call, table.span, setting.masked
    movable = setting.jumps_move or is_traced((span.t0, span.t1, span.saves, call.dt))
    stops = Stops(table.saves, call.dt is not None, span.saves is not None, movable)
    pauses, stride, _ = setting.duration
    open_loop = _open_loop(STEPS_A_WAIT if masked and table.is_fixed else None, stride)
    for_derivative: Loop | None = OpenLoop() if setting.transformed else None

    # A derivative runs in blocks whenever it can, since only then has it a reverse mode.
    value_in_blocks = _value_runs_in_blocks(table, setting)
    if not (table.is_bounded and (value_in_blocks or setting.transformed)):
        return table, Layout(stops, masked, open_loop, for_derivative, pauses, open_loop)

    blocks = (_masked_blocks if masked else _branching_blocks)(table, stops, setting)
    # The way back of a reversible gradient leads from the end to the start, and so has no phases.
    in_phases = setting.side_by_side and _is_counted(table, setting) and not call.is_reversible
    return blocks.table, Layout(
        blocks.stops,
        masked,
        blocks.for_value if value_in_blocks else open_loop,
        blocks.for_derivative if setting.transformed else None,
        pauses,
        open_loop,
        blocks.of_lanes if in_phases else None,
    )


def _open_loop(burst: int | None, stride: int | None) -> Loop:
    """The loop for any number of steps. With a `stride`, it can pause after so many."""
    if stride is None:
        return OpenLoop(burst=burst)
    return PausingLoop(burst=burst, stride=max(stride, burst or 1))


def _is_counted(table: Timetable, setting: Setting) -> bool:
    """Whether the loop's true length is known, and not just a bound such as `max_steps`."""
    counts = {lane.steps for lane in table.lanes}
    one_length = setting.side_by_side or len(counts) == 1  # Lanes in turn share one loop.
    uninterrupted = table.call.stop_when is None and table.call.events is None
    return None not in counts and one_length and uninterrupted


def _value_runs_in_blocks(table: Timetable, setting: Setting) -> bool:
    counted, call = _is_counted(table, setting), table.call
    if setting.side_by_side and counted:  # Short lanes can then retire between blocks.
        return True
    # Blocks spare a GPU its waits, but tie the program to the number of steps. That is free only
    # if it is tied anyway: by the size of the result, or by a surrounding `jit`.
    tied_anyway = call.saves_every_step or setting.transformed and counted
    return setting.masked and tied_anyway and not call.progress


class _Blocks(NamedTuple):
    """A solve laid out in blocks."""

    table: Timetable
    stops: Stops
    of_lanes: tuple[int, ...]  # The number of blocks that each lane needs.
    for_value: Loop
    for_derivative: Loop


def _branching_blocks(table: Timetable, stops: Stops, setting: Setting) -> _Blocks:
    """Blocks of one step. A spare one costs only a branch, so there may be too many."""
    counts = tuple(_count_blocks(_gaps(lane, stops.saves, table.cuts), 1) for lane in table.lanes)
    loop = BlockLoop(count=max(counts))
    return _Blocks(table, stops, counts, loop, loop)


def _masked_blocks(table: Timetable, stops: Stops, setting: Setting) -> _Blocks:
    """Blocks in which a spare step costs as much as a real one, so they are fitted closely."""
    counted = _is_counted(table, setting)
    concrete = counted and not is_traced(table.lanes)
    if concrete:
        table, stops = _without_needless_side_steps(table, stops)
    true_gaps = concrete and not table.cuts
    gaps = [_gaps(lane, stops.saves, table.cuts, true_gaps) for lane in table.lanes]
    # A bar moves and a long solve pauses only between blocks.
    widest = max(setting.duration.stride or 2**30, STEPS_A_WAIT)
    width = _best_width(
        gaps, stops, widest if counted and not table.call.progress else STEPS_A_WAIT
    )
    counts = tuple(_count_blocks(of_lane, width) for of_lane in gaps)
    count, is_direct = max(counts), counted and max(counts) == stops.saves + 1
    loop = MaskedLoop(count=count, width=width, group=None, one_for_each_stop=is_direct)
    for_value = dataclasses.replace(loop, burst=width if table.is_fixed else None)
    if counted:
        return _Blocks(table, stops, counts, for_value, loop)
    # `max_steps` may be far too many, so once the solve is over, whole groups of steps are skipped.
    # Each group costs a wait, and three in reverse mode, whose groups of cheap steps are longer.
    for_value = dataclasses.replace(for_value, group=STEPS_A_WAIT)
    loop = dataclasses.replace(loop, group=STEPS_A_WAIT * (4 if table.is_fixed else 1))
    return _Blocks(table, stops, counts, for_value, loop)


def _without_needless_side_steps(table: Timetable, stops: Stops) -> tuple[Timetable, Stops]:
    """Rule out the side steps that these concrete grids never take."""
    if stops.short_end and all(ends_evenly(grid, table.span) for grid in _grids(table)):
        table, stops = table.by_equal_steps(), dataclasses.replace(stops, short_end=False)
    off_grid = any(grid.saves and grid.saves.rest.any() for grid in _grids(table))
    return table, dataclasses.replace(stops, off_grid=off_grid)


def _grids(table: Timetable) -> list[Grid]:
    return [lane.times for lane in table.lanes if isinstance(lane.times, Grid)]


def _gaps(lane: LaneTimes, saves: int, cuts: int, true_gaps: bool = False) -> Gaps:
    """The gaps between a lane's stops, with room for `cuts` jumps. By default the worst case."""
    times = lane.times
    if isinstance(times, Tolerance):
        return {int(times.max_trials): 1, 0: saves}
    if saves and times.saves is None:  # Every step is saved.
        return {1: saves + 1 + cuts}
    if true_gaps and times.saves:
        indices = np.append(times.saves.index, times.end.index)
        return collections.Counter(np.diff(indices, prepend=0).tolist())
    assert lane.bound
    return {lane.bound + cuts: 1, 0: saves}  # No other way to place the stops takes more blocks.


def _count_blocks(gaps: Gaps, width: int) -> int:
    return sum(count * max(1, -(-gap // width)) for gap, count in gaps.items())


def _best_width(lanes: list[Gaps], stops: Stops, widest: int) -> int:
    """The block width that wastes the least. It is at most `widest`."""
    save = 1.25 if stops.short_end or stops.off_grid else 0.25  # Its cost in steps.
    gaps = sum(map(collections.Counter, lanes), collections.Counter[int]())
    most = min(max(1, *gaps), widest)
    common = {gap for gap, _ in gaps.most_common(16)} | {max(gaps)}
    widths = {-(-gap // parts) for gap in common for parts in (1, 2, 3, 4)}
    widths |= {round(2 ** (k / 4)) for k in range(4 * 31)}
    usable = sorted(width for width in widths if 1 <= width <= most)
    return min(usable, key=lambda width: _count_blocks(gaps, width) * (width + save))
