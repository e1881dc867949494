"""The `jumps` of a call, and the values that move them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._checks import require_signature
from ..._jax.trees import FEW, real_dtype
from ..._jax.types import Numeric, PyTree
from ..._jax.unstable.tracing import is_traced
from ...operators.context import Context
from ...staging.opaque import Opaque
from ..times.span import checked_span, real_numbers, require
from .jumps import MARGIN, Jumps, in_order


class GivenJumps(NamedTuple):
    """The `jumps` of a call, before their values are known."""

    parts: PyTree  # A list of flat arrays, or a `Traced` function of `args` that gives one.
    size: int
    followed: tuple[int, ...] = ()  # The arrays of `args` that are jump times themselves.
    movers: tuple[int, ...] = ()  # The arrays of `args` that move a switch in another way.
    held: tuple[jax.Array, ...] = ()  # Traced values outside `args` that move one.

    def values(self, args: Opaque) -> tuple[list[Numeric], list[Numeric]]:
        """The parts as given, and those that are followed."""
        given = self.parts(args.value) if callable(self.parts) else self.parts
        return given, [jnp.ravel(args.data[k]) for k in self.followed]

    def in_order(self, args: Opaque, t0: Numeric, t1: Numeric, length: Numeric) -> Jumps:
        movers = [*(args.data[k] for k in self.movers), *self.held]
        return in_order(*self.values(args), movers, t0, t1, length)

    @property
    def can_move(self) -> bool:
        """Whether a derivative could move them."""
        return callable(self.parts) or bool(self.followed) or is_traced(self.parts)


def given_jumps(jumps: PyTree, context: Context) -> GivenJumps | None:
    """The checked keyword. None if there is no jump."""
    if jumps is None:
        return None
    parts: PyTree
    if callable(jumps):
        require_signature("jumps", jumps, "args")
        function = context.tracer.followed_by(_parts, jumps)
        trace = context.replace(label="jumps").trace(function, context.arguments)
        parts, shapes = trace.function, trace.result
    else:
        parts = shapes = _parts(jumps)
    return GivenJumps(parts, size) if (size := sum(x.size for x in shapes)) else None


def _parts(jumps: PyTree) -> list[Numeric]:
    """`jumps` as flat arrays. Traced entries stay apart, so a derivative sees which it moves."""
    if isinstance(jumps, list | tuple) and is_traced(jumps):
        return [part for entry in jumps for part in _parts(entry)]
    wide, eps = real_numbers("jumps", jumps, ndim=None)
    if not is_traced(wide):
        require(~np.isnan(wide).any(), "jumps must not hold NaN, got {}.", wide)
    return [wide.ravel().astype(np.float32 if eps > 1e-10 else wide.dtype)]


def following(jumps: GivenJumps, context: Context) -> GivenJumps:
    """`jumps`, with each entry of `args` that binding saw the time compared with.

    So plain numbers do not go stale when a fit or a sweep changes that entry.
    """
    findings, shapes = context.findings, context.arguments.data
    numbers = {k for k, x in enumerate(shapes) if getattr(x.dtype, "kind", "") in ("i", "u", "f")}
    followed = tuple(k for k in sorted(findings.jumps_at & numbers) if shapes[k].size <= FEW)
    movers = tuple(sorted((findings.movers | findings.jumps_at.difference(followed)) & numbers))
    size = jumps.size + sum(shapes[k].size for k in followed)
    return GivenJumps(jumps.parts, size, followed, movers, tuple(findings.held_movers))


def warn_of_unlisted_jumps(context: Context, is_adaptive: bool) -> None:
    """For a solve without `jumps`: warn of an operator that seems to have some."""
    remedy = "Pass those times as jumps=[...], or jumps=[] if there are none."
    if labels := context.findings.switching:
        context.warn(
            f"{labels[0]} compares or rounds the time. If it jumps there, any method falls to "
            f"order 1, and a pulse or its derivative can be missed. {remedy} To change the state "
            "itself at a time, as a dose does, use js.Event."
        )
    elif is_adaptive and (labels := context.findings.kinked):
        context.warn(
            f"{labels[0]} has kinks in time, as from abs, maximum or interp. Adaptive steps can "
            f"miss a pulse between two of them. {remedy}"
        )


def warn_if_too_close(jumps: PyTree, args: PyTree, t_span: PyTree, context: Context) -> None:
    """Warn of two jumps that single precision cannot tell apart. Their pulse would be lost."""
    if (dtype := real_dtype(context.y)) == np.float64 or is_traced((args, t_span)):
        return
    if is_traced(parts := _parts(jumps(args) if callable(jumps) else jumps)):
        return
    span, times = checked_span(t_span, None)[0], np.unique(np.concatenate(parts).astype(float))
    times = times[(times >= min(span.t0, span.t1)) & (times <= max(span.t0, span.t1))]
    gaps = np.diff(times) / (8 * MARGIN * np.maximum(abs(times[1:]), abs(span.t0)).clip(1e-300))
    if len(close := np.flatnonzero((gaps > np.finfo(float).eps) & (gaps < np.finfo(dtype).eps))):
        context.warn(
            f"The jumps at {times[close[0]]} and {times[close[0] + 1]} are too close to tell apart "
            f"in {dtype}, the precision of y0. Use double precision, or start t_span nearer to 0."
        )
