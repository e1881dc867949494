"""A rough guess at how long a solve runs, which decides whether it pauses for Ctrl-C.

The guess is for one CPU core, and errs on the long side. A needless pause costs some microseconds.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from ..._jax.trees import entries, is_array
from ...operators.context import Context
from ..schemes.scheme import Scheme
from ..times.lanes import Timetable
from ..times.tolerance import DEFAULT_MAX_STEPS

_SECONDS_A_CALL, _SECONDS_A_NUMBER = 2e-8, 2.5e-10
_BUILT_IN_OPERATIONS = 8  # For each entry, besides the user's: those of an FFT or of a stage.
_UNKNOWN_EVALUATIONS = 64  # Of an operator whose flow chooses its own steps.
_SHORT = 0.25  # Seconds.
_BETWEEN_PAUSES = 0.02  # Seconds.
_SELDOM_NEEDED = 10_000  # Few adaptive solves take more trials.


class Duration(NamedTuple):
    """The guess for one call."""

    is_long: bool  # The whole call, with all lanes and members.
    stride: int | None  # The steps between two chances to pause, if a single loop is long.
    trials: int | None = None  # Adaptive steps would still be short with at most so many trials.


SHORT = Duration(False, None)


def guess_duration(
    scheme: Scheme, context: Context, table: Timetable, members: int, at_once: int
) -> Duration:
    """The guess for so many `members` in each lane of `table`, of which some run `at_once`."""
    size, steps = entries(context.y), [lane.bound or DEFAULT_MAX_STEPS for lane in table.lanes]
    arrays = entries([x for x in jax.tree.leaves(scheme) if is_array(x)] + context.arguments.data)
    # A step may read a matrix whole. Anything larger is a table, of which it reads a part.
    numbers = size * (context.tracer.operations + _BUILT_IN_OPERATIONS) + min(arrays, size**2)
    counts = np.ravel(scheme.evaluations).tolist()
    calls = sum(_UNKNOWN_EVALUATIONS if math.isnan(x) else x for x in counts)
    calls = max(calls, 1) * (1 if table.is_fixed else 3)  # A trial may be a step and its halves.
    of_all, step = (
        calls * (_SECONDS_A_CALL + n * numbers * _SECONDS_A_NUMBER) for n in (members, at_once)
    )
    if of_all * sum(steps) < _SHORT:
        return SHORT
    # A power of two seldom recompiles.
    stride = 1 << max(0, int(math.log2(_BETWEEN_PAUSES / step)))
    trials = int(_SHORT / (of_all * len(steps)))
    may_be_short = not table.is_bounded and trials >= _SELDOM_NEEDED
    return Duration(
        True, stride if step * max(steps) >= _SHORT else None, trials if may_be_short else None
    )
