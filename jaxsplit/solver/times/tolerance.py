"""The span and tolerances of a solve with adaptive steps."""

from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import KeyPath

from ..._checks import MOST_STEPS, broadcasts
from ..._jax.trees import real_dtype
from ..._jax.types import Numeric, PyTree, Shaped
from ..._status import Status
from ...numerics.sizes import for_each_array
from ..call import Call
from .span import Span, namespace, real_numbers, require

DEFAULT_MAX_STEPS = 10**6
STEPS_AN_AUDIT = 4
_FIRST_AUDITS = 12  # At most, before the first step.
PARTS = 100  # By default, operators that read the time are asked in each of so many parts.


class Tolerance(NamedTuple):
    """The span of an adaptive solve, and the limits on its errors and its steps."""

    t0: Numeric
    t1: Numeric
    length: Numeric  # Progress is measured in fractions of this.
    reach: Numeric  # The fraction at `t1`. It is 1, unless the span has no end.
    rtol: Numeric
    atol: list[Numeric] | None  # For each leaf of the state, if it was given.
    unit_atol: Numeric  # The default, for a component of size 1.
    max_ds: Numeric  # The largest step, as a fraction of the span.
    timed_max_ds: Numeric  # The largest step if an operator reads the time.
    save_times: Numeric
    fractions: Numeric  # The save times as fractions of the span.
    max_steps: Numeric = None
    max_trials: Numeric = None
    status: Numeric = None

    def with_cuts(self, cuts: int) -> "Tolerance":
        """This tolerance with room for so many more trials, such as an audit after each jump."""
        return self._replace(max_trials=np.int32(min(int(self.max_trials) + cuts, MOST_STEPS)))

    def with_at_most(self, trials: int) -> "Tolerance":
        return self._replace(max_trials=np.int32(trials))


def make_tolerance(call: Call, span: Span, valid: Numeric, rtol: Numeric) -> Tolerance:
    """The tolerance of a checked call, with this `rtol`."""
    xp, dtype = namespace((span, rtol, call.atol, call.max_dt)), real_dtype(call.y0)
    eps, limit = float(np.finfo(dtype).eps), call.max_steps or DEFAULT_MAX_STEPS
    rtol, _ = real_numbers("rtol", rtol)
    valid &= require((rtol > 0) & (rtol < 1), "rtol must be positive and below 1, got {}.", rtol)
    remedy = "" if dtype == np.float64 else ", or use double precision (jax_enable_x64)"
    message = f"rtol = {{}} is below what {dtype} can resolve. Use at least {8 * eps:.1e}{remedy}."
    valid &= require(rtol >= 8 * eps, message, rtol)
    atol = None if call.atol is None else _for_each_leaf(call.atol, call.y0)
    for x in atol or ():
        usable = ((x >= 0) & (x < np.inf)).all()
        valid &= require(usable, "atol must be 0 or positive, got {}.", x)

    length, fractions = span.t1 - span.t0, None
    whole = xp.where(length == 0, 1.0, length)
    if span.saves is not None:
        fractions = xp.clip((span.saves - span.t0) / whole, 0, 1)
    # A max_steps that has no room for the default gives half of itself to it.
    most = 1.0, 1 / PARTS if limit >= 1.25 * PARTS else 2 / limit
    if call.max_dt is not None:
        max_dt, _ = real_numbers("max_dt", call.max_dt)
        valid &= require(max_dt > 0, "max_dt must be positive, got {}.", max_dt)
        message = f"max_dt = {{}} takes more steps than the {limit} allowed. Raise max_steps."
        require(~(max_dt * limit < abs(length)) | ~(max_dt > 0), message, max_dt)
        most = (xp.minimum(max_dt / abs(whole), 1),) * 2

    times = Tolerance(
        t0=span.t0,
        t1=span.t1,
        length=length,
        reach=1.0,
        rtol=rtol,
        atol=atol,
        unit_atol=xp.maximum(1e-3 * rtol, 8 * eps),
        max_ds=most[0],
        timed_max_ds=most[1],
        save_times=span.saves,
        fractions=fractions,
    )
    return jax.tree.map(lambda x: xp.asarray(x).astype(dtype), times)._replace(
        max_steps=np.int32(limit),
        max_trials=np.int32(most_trials(limit, span.saves)),
        status=xp.where(valid, 0, Status.INVALID_INPUT.value).astype(np.int32),
    )


def most_trials(max_steps: int, save_times: Numeric = None) -> int:
    """A bound on all trials. Audits and detours come on top of the steps."""
    saves = 0 if save_times is None else len(save_times)
    audits = max_steps // STEPS_AN_AUDIT + _FIRST_AUDITS
    return min(max_steps + audits + 2 * saves, MOST_STEPS)


def _for_each_leaf(atol: PyTree, y0: PyTree) -> list[Numeric]:
    """The checked `atol` for each array of the state, with as many axes."""
    given = for_each_array(atol, y0)

    def leaf(value: Numeric, path: KeyPath, like: Shaped) -> Numeric:
        name = f"atol{jax.tree_util.keystr(path)}"
        x, _ = real_numbers(name, value, ndim=None)
        if not broadcasts(x.shape, like.shape):
            raise ValueError(
                f"{name} has shape {x.shape}, which does not broadcast to the state's {like.shape}."
            )
        return x.reshape((1,) * (like.ndim - x.ndim) + x.shape)

    return [leaf(x, *named) for x, named in zip(given, jax.tree.leaves_with_path(y0), strict=True)]
