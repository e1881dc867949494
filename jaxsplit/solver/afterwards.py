"""Warnings that need the result of a direct call, and that a study would not want."""

import math
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.devices import is_on_the_host
from .._jax.trees import real_dtype
from .._jax.types import Numeric, PyTree
from .._warnings import warn
from .call import Call
from .plan import make_plan
from .solution import Solution

_SUSPECT = 100  # A state that has grown by less is not looked into.
_SUSPECT_FROM_ZERO = 1e6  # A state of 0 has no scale, so from there only a large number counts.
_SPOILED = 10  # Steps are unstable if halving them makes the result so many times smaller.
Solver = Callable[[Call], Solution]


def warn_of_rounding(solution: Solution, rtol: Numeric) -> None:
    """Warn if rounding may exceed `rtol`. No estimate of one step's error sees it add up."""
    dtype, steps = real_dtype(solution.y), int(solution.steps)
    if (bound := steps * float(np.finfo(dtype).eps)) > 1000 * float(rtol):
        remedy = "" if dtype == np.float64 else "double precision, "
        warn(
            f"Rounding in {dtype} can add up to {bound:.0e} over these {steps} steps, far beyond "
            f"rtol = {float(rtol):g}. Use {remedy}a method of higher order or a looser rtol."
        )


def warn_if_unstable(solution: Solution, call: Call, solve: Solver) -> None:
    """Warn if fixed steps have made the state grow, where shorter ones would not.

    Each test costs more than the one before, and so runs only if that has left a doubt.
    """
    start, end = _size(call.y0), _size(solution.y)
    if not end > (_SUSPECT * start if start else _SUSPECT_FROM_ZERO) or not solution.steps:
        return
    bare = call._replace(save_at=None, save_fn=None, max_steps=None, progress=False)
    with warnings.catch_warnings(action="ignore"):  # The call itself has given them.
        if not (_can_run_again(bare) and _may_be_unstable(solution, bare, solve)):
            return
        halved = {"steps": 2 * int(call.steps)} if call.dt is None else {"dt": call.dt / 2}
        finer = _size(solve(bare._replace(**halved)).y)
    if not end / _SPOILED < finer < end * _SPOILED:
        warn(
            f"These steps look unstable: the state grows from {start:.3g} to {end:.3g}, but to "
            f"{finer:.3g} with twice as many. Use more steps or rtol, or an exact or implicit flow "
            "for a stiff term. A term in js.balanced needs steps as short as an explicit one does. "
            "throw=False skips this check."
        )


def _can_run_again(call: Call) -> bool:
    """A callback would be called too often, and noise would take another path."""
    plan = make_plan(call)
    return plan.key is None and not any(trace.jaxpr.effects for _, trace in plan.traces.value)


def _may_be_unstable(solution: Solution, call: Call, solve: Solver) -> bool:
    """Whether a step from the final state and its halves differ enough to spoil the whole solve."""
    t0, t1, steps = float(call.t_span[0]), float(solution.t), int(solution.steps)
    last = call._replace(t_span=(t1 - (t1 - t0) / steps, t1), y0=solution.y, dt=None)
    last = last._replace(stop_when=None, events=None, max_events=None)
    whole, halves = (_size(solve(last._replace(steps=count)).y) for count in (1, 2))
    is_comparable = 0 < whole < math.inf and 0 < halves < math.inf
    return not is_comparable or steps * abs(math.log(whole / halves)) > math.log(_SPOILED) / 2


def _size(y: PyTree) -> float:
    """The largest magnitude in a state. Only that one number leaves a device."""
    leaves = jax.tree.leaves(y)
    sizes = [np.abs(x).max(initial=0) if is_on_the_host(x) else _largest(x) for x in leaves]
    return float(np.max(jax.device_get(sizes)))


@jax.jit
def _largest(x: jax.Array) -> jax.Array:
    return jnp.abs(x).max(initial=0)
