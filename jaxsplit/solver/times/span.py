"""Checked times, and the choice between NumPy and JAX for working with them.

Concrete times are handled on the host in double precision, whatever the state's precision.
Traced ones cannot raise, so they yield a flag instead.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.types import Numeric, PyTree
from ..._jax.unstable.tracing import is_traced, peek
from ..._warnings import warn


class Span(NamedTuple):
    t0: Numeric
    t1: Numeric
    saves: Numeric  # The save times, or None.
    eps: float  # The rounding of the least precise of them.

    @property
    def slack(self) -> Numeric:
        """Times this close are the same time."""
        return 4 * self.eps * (abs(self.t0) + abs(self.t1))


def namespace(values: PyTree) -> ModuleType:
    """`jax.numpy` if any of `values` is traced, and else NumPy."""
    return jnp if is_traced(values) else np


def real_numbers(name: str, value: Numeric, ndim: int | None = 0) -> tuple[Numeric, float]:
    """`value` in the widest precision, and the rounding of the precision it came in."""
    try:
        array = namespace(value).asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or ndim not in (None, array.ndim):
        expected = {None: "real", 0: "one real number", 1: "a flat list of real numbers"}[ndim]
        hint = " For several, use jax.vmap." if ndim == 0 and array.ndim else ""
        raise TypeError(f"{name} must be {expected}, got {value!r}.{hint}")
    wide = array.astype(float)
    return wide, float(np.finfo(array.dtype if array.dtype.kind == "f" else wide.dtype).eps)


def require(condition: Numeric, message: str, *values: Numeric) -> Numeric:
    """Raise if `condition` is known to be false. Otherwise return it."""
    if (known := peek(condition)) is not None and not known:
        raise ValueError(message.format(*map(peek, values)))
    return condition


def span_ends(t_span: PyTree) -> tuple[Numeric, Numeric]:
    try:
        t0, t1 = t_span
    except (TypeError, ValueError):
        raise TypeError(
            f"t_span must be a pair (t0, t1), got {t_span!r}. Pass times between as save_at."
        ) from None
    return t0, t1


def checked_span(t_span: PyTree, save_times: Numeric) -> tuple[Span, Numeric]:
    """The span, and whether its traced parts are valid."""
    t0, t1 = span_ends(t_span)
    (t0, eps0), (t1, eps1) = real_numbers("t_span[0]", t0), real_numbers("t_span[1]", t1)
    finite = namespace(t0).isfinite(t0) & namespace(t1).isfinite(t1)
    valid = require(
        finite, "t_span must be finite, got ({}, {}). Only a stepper's may end at infinity.", t0, t1
    )
    if save_times is None:
        return Span(t0, t1, None, max(eps0, eps1)), valid

    saves, eps = real_numbers("save_at", save_times, ndim=1)
    if not saves.size:
        raise ValueError("save_at is empty. Give at least one time, or None.")
    span, xp = Span(t0, t1, saves, max(eps0, eps1, eps)), namespace((t0, t1, saves))
    inside = (saves >= xp.minimum(t0, t1) - span.slack) & (saves <= xp.maximum(t0, t1) + span.slack)
    message = "save_at must lie within t_span ({}, {}), but it holds {}."
    valid &= require(inside.all(), message, t0, t1, xp.take(saves, inside.argmin()))
    ordered = (xp.diff(saves) * xp.sign(t1 - t0) >= 0).all()
    valid &= require(ordered, "save_at must be in order from {} to {}. Sort it.", t0, t1)
    return span, valid


def warn_if_unresolved(span: Span, dtype: np.dtype) -> None:
    """Warn if a large offset uses up the precision in which operators get their times."""
    if is_traced((span.t0, span.t1)):
        return
    rounding = float(np.finfo(dtype).eps) * max(abs(span.t0), abs(span.t1))
    if 0 < 1e-5 * abs(span.t1 - span.t0) < rounding:
        warn(
            f"Times near {span.t0:g} are rounded by about {rounding:.1g} in {dtype}, the precision "
            "of y0. Shift t_span to start near 0, or use a y0 of higher precision."
        )


def constant(x: Numeric) -> Numeric:
    """`x` with no derivative, whether or not it is traced."""
    return jax.lax.stop_gradient(x) if is_traced(x) else x


def latest_start(t: jax.Array, h: jax.Array, t0: jax.Array, t1: jax.Array) -> jax.Array:
    """`t`, moved back by rounding errors if the step from it could round to beyond `t1`."""
    direction = jnp.sign(h)
    margin = 2 * float(jnp.finfo(t.dtype).eps) * jnp.maximum(abs(t0), abs(t1))
    excess = jnp.clip((t + h - t1) * direction + margin, 0, abs(t - t0))
    return t - jax.lax.stop_gradient(excess * direction)
