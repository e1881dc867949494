"""The times of each lane of a call: one lane for a solve, and one for each step size of a sweep."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._jax.trees import real_dtype
from ..._jax.types import Numeric
from ..._jax.unstable.tracing import is_traced
from ..._warnings import warn
from ..call import Call
from .grid import Grid, make_grid
from .span import Span, checked_span, warn_if_unresolved
from .tolerance import Tolerance, make_tolerance


class LaneTimes(NamedTuple):
    times: Grid | Tolerance
    steps: int | None  # The number of steps, if it is known.
    bound: int | None  # The number of steps, or else `max_steps`.


class Timetable(NamedTuple):
    """The checked times of a call."""

    call: Call
    span: Span
    valid: Numeric  # Whether the traced parts of the span are.
    lanes: list[LaneTimes]
    cuts: int = 0  # The most trials that jumps and events add.

    @classmethod
    def of(cls, call: Call, values: Sequence[Numeric]) -> "Timetable":
        """The times for each of `values` of a checked call's steps, dt or rtol."""
        span, valid = checked_span(call.t_span, None if call.saves_every_step else call.save_at)
        warn_if_unresolved(span, real_dtype(call.y0))
        return cls(call, span, valid, [])._with_lanes(call.control, values)

    @property
    def is_fixed(self) -> bool:
        """Whether the steps lie on a grid, and are not adaptive."""
        return self.call.control != "rtol"

    @property
    def is_bounded(self) -> bool:
        """Whether each lane has a known number of steps, or a bound on it."""
        return all(lane.bound for lane in self.lanes)

    @property
    def longest_step(self) -> tuple[complex] | None:
        """The largest step size among the lanes, or None if it is traced or adaptive."""
        sizes = [lane.times.h for lane in self.lanes if isinstance(lane.times, Grid)]
        return (max(map(complex, sizes), key=abs),) if sizes and not is_traced(sizes) else None

    @property
    def saves(self) -> int:
        """The number of saves."""
        if not self.call.saves_every_step:
            return 0 if self.span.saves is None else len(self.span.saves)
        if not self.is_bounded:
            raise ValueError(
                "save_at='steps' needs max_steps here, because the number of steps is traced or "
                "adaptive and JAX needs the size of the result. Unused saves are NaN."
            )
        times = self.lanes[0].times
        empty = isinstance(times, Grid) and not is_traced(times.total) and times.total == 0
        return 1 if empty else max(lane.bound or 0 for lane in self.lanes) + 1

    def warn_of_rounding(self) -> None:
        """Warn of so many fixed steps that their rounding errors may add up to a percent."""
        steps, dtype = max(lane.steps or 0 for lane in self.lanes), real_dtype(self.call.y0)
        if (bound := steps * float(np.finfo(dtype).eps)) > 0.01:
            warn(
                f"Rounding in {dtype} can add up to {bound:.0e} over these {steps} steps. Use "
                "double precision (jax_enable_x64), or fewer steps of a method of higher order."
            )

    def with_cuts(self, cuts: int) -> "Timetable":
        """This timetable with room for so many more trials."""
        lanes = [lane._replace(times=lane.times.with_cuts(cuts)) for lane in self.lanes]
        return self._replace(lanes=lanes, cuts=cuts)

    def by_equal_steps(self) -> "Timetable":
        """This timetable with no short last step, for a `dt` that divides the span in each lane."""
        return self._with_lanes("steps", [lane.steps for lane in self.lanes])

    def _with_lanes(self, control: str, values: Sequence[Numeric]) -> "Timetable":
        return self._replace(lanes=[self._lane(control, value) for value in values])

    def _lane(self, control: str, value: Numeric) -> LaneTimes:
        call, most = self.call, self.call.max_steps
        if control == "rtol":
            tolerance = make_tolerance(call, self.span, self.valid, value)
            return LaneTimes(tolerance, None, most)
        steps, dt = (value, None) if control == "steps" else (None, value)
        grid, count = make_grid(self.span, self.valid, steps, dt, most, real_dtype(call.y0))
        return LaneTimes(grid, count, count or most)
