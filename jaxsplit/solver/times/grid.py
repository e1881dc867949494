"""The time grid of a solve with fixed steps."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..._checks import MOST_STEPS, whole_number
from ..._jax.types import Numeric
from ..._jax.unstable.tracing import is_traced, peek
from ..._status import Status
from .span import Span, constant, namespace, real_numbers, require


class Stop(NamedTuple):
    """A time to be reached: by `index` steps of the grid, and then a side step of `rest`."""

    index: Numeric
    rest: Numeric
    is_last_step: Numeric  # The side step is the shorter last step of the solve.


class Grid(NamedTuple):
    """Equal steps of `h` from `t0`, and where the saves and the end lie among them."""

    t0: Numeric
    t1: Numeric
    length: Numeric  # The scale of the span: t1 - t0, unless `t1` stands in for no end.
    h: Numeric
    total: Numeric  # All steps, a shorter last one included.
    end: Stop
    save_times: Numeric
    saves: Stop | None
    status: Numeric  # Not 0 if a traced input is invalid.

    def with_cuts(self, cuts: int) -> "Grid":
        """Jumps leave a grid as it is."""
        return self


def make_grid(
    span: Span, valid: Numeric, steps: Numeric, dt: Numeric, max_steps: int | None, dtype: np.dtype
) -> tuple[Grid, int | None]:
    """The grid in the precision `dtype`, and its number of steps if that is known."""
    xp = namespace((span, steps, dt))
    length = span.t1 - span.t0
    if dt is None:
        count, usable = _checked_steps(steps)
        known = None if is_traced(count) else int(count)
        h = length / xp.asarray(xp.where(usable, count, 1), float)
    else:
        h, count, usable = _steps_of(dt, span)
        known = None if (value := peek(count)) is None else int(value)
    if known is not None and max_steps is not None and known > max_steps:
        raise ValueError(f"The solve takes {known} steps, but {max_steps=}. Raise or omit it.")

    status = xp.where(count <= (max_steps or MOST_STEPS), 0, Status.MAX_STEPS.value)
    status = xp.where(valid & usable, status, Status.INVALID_INPUT.value)
    total = xp.where((status == 0) & (length != 0), count, 0).astype(np.int32)
    # With dt the last step is a side step, however long, so that all grid steps are alike.
    full = total if dt is None else xp.maximum(total - 1, 0)
    rest = xp.where((total == 0) | (dt is not None), length - full.astype(float) * h, 0.0)
    end = Stop(full, rest, total > full)
    saves = None if span.saves is None else _locate(span, h, end, xp)

    def narrow(x: Numeric) -> Numeric:
        return None if x is None else xp.asarray(x).astype(dtype)

    end = end._replace(rest=narrow(end.rest))
    saves = saves and saves._replace(rest=narrow(saves.rest))
    t0, t1, length, h, times = map(narrow, (span.t0, span.t1, length, h, span.saves))
    return Grid(t0, t1, length, h, total, end, times, saves, status.astype(np.int32)), known


def ends_evenly(grid: Grid, span: Span) -> bool:
    """Whether the last step of a concrete grid made from `dt` is as long as the others."""
    return bool(grid.total and abs(grid.end.rest - grid.h) <= span.slack)


def _checked_steps(steps: Numeric) -> tuple[Numeric, Numeric]:
    """The number of steps, and whether a traced one is usable."""
    if is_traced(steps):
        count, _ = real_numbers("steps", steps)
        return count, (count >= 1) & (count == count.round())
    if np.ndim(steps):
        raise TypeError(
            f"steps must be one whole number, got {steps!r}. For several, use js.sweep."
        )
    return np.int32(whole_number("steps", steps, most=MOST_STEPS)), True


def _steps_of(dt: Numeric, span: Span) -> tuple[Numeric, Numeric, Numeric]:
    """The signed step, the number of steps, and whether `dt` is usable."""
    dt, eps = real_numbers("dt", dt)
    length = span.t1 - span.t0
    xp = namespace((dt, length))
    usable = require(
        (dt != 0) & namespace(dt).isfinite(dt), "dt must be finite and not 0, got {}.", dt
    )
    usable &= require((dt > 0) | (length <= 0), "dt = {} points away from t1. Negate it.", dt)
    size = xp.where(usable, abs(dt), 1.0)
    ratio = constant(abs(length) / size)
    # A dt that divides the span up to rounding must not add a sliver.
    sliver = xp.minimum(constant(span.slack / size) + 4 * eps * ratio, 0.1)
    count = xp.maximum(xp.ceil(ratio - sliver), 1)
    require(count <= MOST_STEPS, "dt = {} would take {} steps, which is too many.", dt, count)
    return xp.where(length < 0, -size, size), count, usable


def _locate(span: Span, h: Numeric, end: Stop, xp: ModuleType) -> Stop:
    """The stop of each save: the step before it, and the rest of the way."""
    offsets = span.saves - span.t0
    slack = xp.minimum(span.slack, 0.1 * abs(h))
    place = constant((offsets + xp.sign(h) * slack) / xp.where(h == 0, 1.0, h))
    index = xp.clip(xp.floor(xp.nan_to_num(place)), 0, end.index.astype(float))
    rest = offsets - index * h
    at_end = abs(span.saves - span.t1) <= slack
    # A time within rounding of a step is that step, but it keeps its derivative.
    target = xp.where(at_end, end.rest, xp.where(abs(rest) <= slack, 0.0, rest))
    rest = constant(target) + (rest - constant(rest))
    return Stop(index.astype(np.int32), rest, at_end & end.is_last_step)
