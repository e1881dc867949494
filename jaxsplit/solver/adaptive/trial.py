"""What an adaptive solve keeps from trial to trial, and what one trial is.

Progress is measured as a fraction s of the span, and the fractions carry no derivative. So a
gradient is that of the accepted steps, which stretch with `t_span`.
"""

from typing import NamedTuple

import jax

from ..._jax.types import Numeric, PyTree
from ..loop.state import Point
from .accuracy import Scales
from .approach import Approach, Verdict


class Pace(NamedTuple):
    """Where the trajectory or a detour is, and how it goes on."""

    s: Numeric
    ds: Numeric  # The next step to try.
    ratio: Numeric  # The error ratio of the last accepted step.
    unaudited: Numeric  # The steps since the last audit.


class Control(NamedTuple):
    """The `State.control` of an adaptive solve."""

    pace: Pace
    detour: PyTree  # What `Detours` keeps, if there are any.
    scales: Scales
    rung: Numeric  # The scale of the next audit before the first step.
    rejected: Numeric
    trials: Numeric  # Of all three kinds.
    prepared: PyTree  # What `Reused` keeps, if anything is.
    failure: Numeric  # A status that stops the trajectory. It waits for the saves already passed.
    lags: PyTree = None  # What `AdaptiveLimited` keeps.
    outlook: PyTree = None  # What `Foresight` keeps, if the solve has conditions.
    approach: Approach | None = None  # If the state switches an operator.


class TrialStep(NamedTuple):
    """A step to try. It belongs to the trajectory unless it is `aside` or an `audit`."""

    pace: Pace  # With `point`, where it starts.
    point: Point
    ds: jax.Array
    h: jax.Array
    end: jax.Array  # The s that it reaches.
    aside: Numeric  # It belongs to a detour.
    audit: jax.Array  # Its result is dropped.
    moves: Numeric = False  # A derivative by a jump's or a limit's time changes its length.

    @property
    def onward(self) -> jax.Array:
        return ~self.aside & ~self.audit


class Outcome(NamedTuple):
    """A trial that has been taken and judged."""

    trial: TrialStep
    point: Point  # Where it ended.
    status: Numeric  # Of the scheme.
    ratio: jax.Array  # Its error over the tolerance. NaN if it failed in another way.
    scales: Scales
    prepared: PyTree  # The next `Control.prepared`.
    verdict: Verdict | None = None  # With a `Control.approach`.

    @property
    def accepted(self) -> jax.Array:
        return (self.ratio <= 1) & ~self.trial.audit
