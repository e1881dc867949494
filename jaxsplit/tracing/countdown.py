"""A loop whose length is found as the program runs, for either device and either mode."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .control import in_groups, repeat
from .transforms import least_lane, vary_like
from .trees import PyTree

_GROUP = 16  # Reverse mode keeps about so many carries for each level of checkpoints.


class Length(NamedTuple):
    most: int
    known: bool  # It is near the true length, so running all of it costs little.


def countdown(
    body: Callable[[jax.Array, PyTree], PyTree],
    count: jax.Array,
    carry: PyTree,
    bound: Length,
    tune_for: str,
    differentiated: bool,
    block: int,
) -> PyTree:
    """`carry = body(k, carry)` from k = `count` - 1 down to 0.

    It may start at any k below the bound, so `body` must change nothing while k >= `count`. A GPU
    looks up once in a `block` of calls, which has to divide a bound that is not known.
    """

    def call(state: tuple[Any, PyTree]) -> tuple[Any, PyTree]:
        return state[0] - 1, body(state[0] - 1, state[1])

    if bound.known and (differentiated or tune_for == "gpu"):
        spans = [math.isqrt(bound.most)] if differentiated and bound.most > 2 * _GROUP else []
        group, groups = in_groups(call, bound.most, 1, spans)
        return repeat(group, groups, (np.int32(groups * max(spans, default=1)), carry))[1]

    block = block if differentiated or tune_for == "gpu" else 1
    shared = -least_lane(-count)  # Lanes keep one counter.
    start = vary_like(-(-shared // block) * block, count), carry
    if not differentiated:
        return jax.lax.while_loop(lambda x: x[0] > 0, lambda x: repeat(call, block, x), start)[1]
    spans = [block * _GROUP**level for level in range(4)]
    return repeat(*in_groups(call, bound.most, 1, spans, lambda x: x[0] > 0), start)[1]
