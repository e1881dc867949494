"""The span and tolerances of a solve with adaptive steps."""

from typing import Any, NamedTuple

import numpy as np

from ..._status import Status
from .span import Span, namespace, real_numbers, require

DEFAULT_MAX_STEPS = 10**6


class Tolerance(NamedTuple):
    t0: Any
    t1: Any
    length: Any
    rtol: Any
    atol: Any
    max_steps: Any
    save_times: Any
    fractions: Any  # The save times as fractions of the span.
    status: Any


def make_tolerance(
    span: Span, valid: Any, rtol: Any, atol: Any, max_steps: int | None, dtype: np.dtype
) -> Tolerance:
    xp = namespace((span, rtol, atol))
    eps = float(np.finfo(dtype).eps)
    rtol, _ = real_numbers("rtol", rtol)
    valid &= require((rtol > 0) & (rtol < 1), "rtol must be positive and below 1, got {}.", rtol)
    remedy = "" if dtype == np.float64 else ", or use double precision (jax_enable_x64)"
    message = f"rtol = {{}} is below what {dtype} can resolve. Use at least {8 * eps:.1e}{remedy}."
    valid &= require(rtol >= 8 * eps, message, rtol)
    atol = xp.maximum(1e-3 * rtol, 8 * eps) if atol is None else real_numbers("atol", atol)[0]
    valid &= require((atol >= 0) & (atol < np.inf), "atol must be 0 or positive, got {}.", atol)

    length, fractions = span.t1 - span.t0, None
    if span.saves is not None:
        fractions = (span.saves - span.t0) / xp.where(length == 0, 1.0, length)
    numbers = span.t0, span.t1, length, rtol, atol, span.saves, fractions
    *head, times, fractions = (None if x is None else xp.asarray(x).astype(dtype) for x in numbers)
    status = xp.where(valid, 0, Status.INVALID_INPUT.value).astype(np.int32)
    t0, t1, length, rtol, atol = head
    limit = np.int32(max_steps or DEFAULT_MAX_STEPS)
    return Tolerance(t0, t1, length, rtol, atol, limit, times, fractions, status)
