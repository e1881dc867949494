"""`js.Event`, and the events of one solve with the user's functions traced."""

import dataclasses
import functools
import numbers
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from ..._checks import MOST_STEPS, require_signature, whole_number
from ..._jax.types import Numeric, StateFunction
from ..._jax.unstable.tracing import is_traced
from ...operators.context import Context
from ..callbacks import traced_change_of_state, traced_condition
from ..times.span import real_numbers, require

_DEFAULT_MAX_EVENTS = 100


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["when", "action"], meta_fields=["direction"]
)
@dataclasses.dataclass(frozen=True)
class Event:
    """Something that happens during a solve, such as a dose, a bounce or a reset.

    Where events meet each other, a save or an end of the span:

    - The earliest in a step fires first. Those at the same time act in the order of the list.
    - A time at an end of the span fires, and one outside it never does.
    - A save at the time of an event shows the state after the action. `after_step` also runs
      there, before the action.
    - A condition that is 0 at the start, or after its action, fires when it next comes back to 0.
    - If an action takes another condition across 0, that event fires too, at the same time. So it
      does after a stepper's `replace` or new `args`.

    Args:
        when: A list of times, or a function `(t, y, args)` that returns one real number. The event
            then fires where that number changes sign.
        action: `(t, y, args) -> y`, the state to go on from. Without it, the solve stops there.
        direction: 1 to fire only where the number rises through 0, and -1 only where it falls.

    >>> dose = js.Event([0.75], lambda t, y, args: y + 10)
    >>> print(f"{js.solve([js.Diagonal(-0.5)], (0, 2), 0.0, steps=4, events=[dose]).y:.5f}")
    5.35261
    """

    when: Sequence[ArrayLike] | ArrayLike | StateFunction
    action: StateFunction | None = None
    direction: int = dataclasses.field(default=0, kw_only=True)


class BoundEvent(NamedTuple):
    """An event of one solve. It has either `times` or a `condition`."""

    times: Numeric | None
    condition: StateFunction | None
    action: StateFunction | None
    direction: int


class Events(NamedTuple):
    """All that may interrupt the steps of a solve. A real `stop_when` is the last of `each`."""

    each: tuple[BoundEvent, ...]
    given: int  # How many of them the user gave as events.
    most: int  # How often each may fire.
    stop_after: StateFunction | None  # A boolean `stop_when`.

    @property
    def cuts(self) -> int:
        """A bound on the trials that the events add. The one that finds a crossing is dropped."""

        def of(event: BoundEvent) -> int:
            firings = 1 if event.action is None else self.most + 1
            return 2 * firings if event.times is None else min(firings, len(event.times))

        return sum(map(of, self.each))

    @property
    def stoppers(self) -> np.ndarray:
        """For each event: whether it stops the solve."""
        return np.array([event.action is None for event in self.each], bool)

    @property
    def can_stop(self) -> bool:
        return self.stop_after is not None or bool(self.stoppers.any())

    @property
    def stops_at_a_crossing(self) -> bool:
        return any(x.action is None and x.condition is not None for x in self.each)


def bind_events(
    events: Sequence[Event],
    max_events: int | None,
    stop_when: StateFunction | None,
    context: Context,
) -> Events:
    """The checked keywords of a solve, with their functions traced."""
    if not isinstance(events, list | tuple) or not all(isinstance(x, Event) for x in events):
        raise TypeError(f"events must be a list of js.Event(when, action), got {events!r}.")
    each = [_bound(event, f"events[{k}]", context) for k, event in enumerate(events)]
    if max_events is None:
        lengths = (len(x.times) for x in each if x.times is not None)
        max_events = max(_DEFAULT_MAX_EVENTS, *lengths, 0)
    stop_after = None
    if stop_when is not None:
        trace = traced_condition("stop_when", stop_when, context)
        if trace.result.dtype == bool:
            stop_after = trace.function
        else:
            each.append(BoundEvent(None, trace.function, None, 0))
    most = whole_number("max_events", max_events, most=MOST_STEPS)
    return Events(tuple(each), len(events), most, stop_after)


def _bound(event: Event, name: str, context: Context) -> BoundEvent:
    direction, action = event.direction, event.action
    if not isinstance(direction, numbers.Real) or direction not in (-1, 0, 1):
        raise ValueError(f"{name} has direction={direction!r}, which must be 1, -1 or 0.")
    if action is not None:
        require_signature(f"the action of {name}", action, "t, y, args")
        action = traced_change_of_state(f"the action of {name}", action, context)
    if not callable(event.when):
        if direction:
            raise ValueError(f"{name} fires at given times, so it takes no direction.")
        return BoundEvent(_checked_times(event.when, f"the times of {name}"), None, action, 0)
    require_signature(f"the condition of {name}", event.when, "t, y, args")
    trace = traced_condition(f"the condition of {name}", event.when, context)
    if trace.result.dtype == bool:
        raise TypeError(
            f"The condition of {name} returns a boolean, which cannot show where in a step it "
            "changed. Return a number that changes sign: y - 1 in place of y > 1."
        )
    return BoundEvent(None, trace.function, action, int(direction))


def _checked_times(times: Numeric, name: str) -> Numeric:
    wide = real_numbers(name, times, ndim=None)[0]
    if wide.ndim > 1:
        raise TypeError(f"{name} must be a flat list, got the shape {wide.shape}.")
    if not is_traced(wide):
        require(~np.isnan(wide).any(), name + " must not hold NaN, got {}.", wide)
    return wide.ravel()
