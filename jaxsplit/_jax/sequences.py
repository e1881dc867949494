"""Apply a few functions in a fixed order, such as A, B, A, B, A, with no switch.

A GPU would wait at a switch. Call k is that of the function `sequence[k]`, with row k of `rows`.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._status import Flowed, worst
from .control import checkpointed, scan_flows
from .types import PyTree

Functions = Mapping[int, Callable[[PyTree, PyTree], Flowed]]  # Each takes a row and the carry.


def written_out(
    functions: Functions, sequence: Sequence[int], rows: PyTree, y: PyTree, barrier: bool = False
) -> Flowed:
    """The last carry and the worst status, with each call traced by itself."""
    status = None
    for place, k in enumerate(sequence):
        y, of_call = functions[k](_at(rows, place), y)
        y, status = jax.lax.optimization_barrier(y) if barrier else y, worst(status, of_call)
    return y, status


def by_repeats(
    functions: Functions, sequence: Sequence[int], rows: PyTree, y: PyTree, most: int
) -> Flowed:
    """`written_out`, but more than `most` calls get a scan where their sequence repeats."""
    start, period, repeats = longest_repeat(sequence)
    if len(sequence) <= most or repeats < 2:
        return written_out(functions, sequence, rows, y)
    stop = start + period * repeats

    @checkpointed
    def one(y: PyTree, rows: PyTree) -> Flowed:
        return written_out(functions, sequence[start : start + period], rows, y)

    periods = jax.tree.map(lambda x: x[start:stop].reshape(repeats, period), rows)
    y, before = by_repeats(functions, sequence[:start], _at(rows, slice(start)), y, most)
    y, status = scan_flows(one, y, periods)
    y, after = by_repeats(functions, sequence[stop:], _at(rows, slice(stop, None)), y, most)
    return y, worst(worst(before, status), after)


def longest_repeat(sequence: Sequence[int]) -> tuple[int, int, int]:
    """The start, period and number of the repeats that spare the most calls."""
    best, kinds = (0, 0, 1), np.array(sequence)
    for period in range(1, len(sequence) // 2 + 1):
        breaks = np.flatnonzero(np.r_[True, kinds[period:] != kinds[:-period], True])
        longest = np.diff(breaks).argmax()
        repeats = 1 + int(breaks[longest + 1] - breaks[longest] - 1) // period
        if period * (repeats - 1) > best[1] * (best[2] - 1):
            best = int(breaks[longest]), period, repeats
    return best


class Cycles(NamedTuple):
    """Several sequences, each laid over whole repeats of one cycle of functions."""

    cycle: tuple[int, ...]
    # A row for each repeat: the place of each call among those of all sequences, or -1 for none.
    calls: np.ndarray
    ends: np.ndarray  # The last repeat of each sequence.


def cycles_for(sequences: Sequence[Sequence[int]]) -> Cycles:
    longest = max(sequences, key=len)
    cycle = tuple(longest[: longest_repeat(longest)[1] or None])
    cycle += tuple(sorted({k for sequence in sequences for k in sequence} - set(cycle)))
    calls, ends, numbers = list[int](), [], itertools.count()
    for sequence in sequences:
        for k in sequence:
            while cycle[len(calls) % len(cycle)] != k:
                calls.append(-1)
            calls.append(next(numbers))
        calls += [-1] * (-len(calls) % len(cycle))
        ends.append(len(calls) // len(cycle) - 1)
    return Cycles(cycle, np.reshape(calls, (-1, len(cycle))), np.array(ends))


def _at(rows: PyTree, place: int | slice) -> PyTree:
    return jax.tree.map(lambda x: x[place], rows)
