"""A span that ends at infinity, as a finite one whose end no run reaches.

Fixed steps get as many as a grid can count. Adaptive steps measure progress in some length of time,
and look over that for their time scales, but may go far beyond it.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ..._checks import MOST_STEPS
from ..._jax.derivatives import frozen
from ..._jax.types import Numeric
from ..._jax.unstable.tracing import is_traced
from ..call import Call
from ..plan import Plan
from ..times.grid import Grid
from ..times.span import namespace, real_numbers, span_ends
from ..times.tolerance import PARTS

_REACH = 2.0**80


def is_endless(call: Call) -> bool:
    t1 = span_ends(call.t_span)[1]
    return not is_traced(t1) and bool(np.isinf(real_numbers("t_span[1]", t1)[0]))


def with_finite_span(call: Call) -> Call:
    """An endless call as one that a plan can be made for. `without_an_end` completes that plan."""
    if call.control == "steps":
        raise ValueError("A span with no end cannot be divided into steps. Give dt or rtol.")
    t0, direction = real_numbers("t_span[0]", call.t_span[0])[0], float(np.sign(call.t_span[1]))
    if call.control == "dt":
        length = (MOST_STEPS - 1024) * _size("dt", call.dt)
    else:
        length = 1.0 if call.max_dt is None else PARTS * _size("max_dt", call.max_dt)
    return call._replace(t_span=(t0, t0 + direction * length))


def _size(name: str, step: Numeric) -> Numeric:
    """The size of a step. If it has none, the plan will say so."""
    step = abs(real_numbers(name, step)[0])
    return namespace(step).where((step > 0) & (step < np.inf), step, 1.0)


def without_an_end(plan: Plan, call: Call) -> Plan:
    times = plan.times
    if isinstance(times, Grid):
        return plan._replace(times=times._replace(length=PARTS * times.h))
    reach = np.asarray(_REACH, times.length.dtype)
    max_ds = reach if call.max_dt is None else times.max_ds
    return plan._replace(
        times=times._replace(t1=times.t0 + reach * times.length, reach=reach, max_ds=max_ds)
    )


def for_a_leg(plan: Plan, length: jax.Array) -> Plan:
    """The plan for steps over this `length` of time.

    Operators that read the time are asked a hundred times over the span. If it has no end, they are
    asked as often over a leg that is longer than the plan's own length.
    """
    times = plan.times
    if isinstance(times, Grid):
        return plan
    share = frozen(length / jnp.where(times.length == 0, 1, times.length))
    longest = jnp.minimum(times.max_ds, times.timed_max_ds * jnp.maximum(share, 1))
    return plan._replace(times=times._replace(timed_max_ds=longest))
