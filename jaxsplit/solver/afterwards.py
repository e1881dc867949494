"""Warnings that need the result of a direct call, and that a study would not want."""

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

_SUSPECT = 100  # An array that has grown by less is not looked into.
_SUSPECT_FROM_ZERO = 1e6  # A state of 0 has no scale, so from there only a large number counts.
_SPOILED = 10  # Steps are unstable if halving them changes the result's size by this factor.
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
    start, end = _sizes(call.y0), _sizes(solution.y)
    scale = np.where(start > 0, start, start.max() or _SUSPECT_FROM_ZERO / _SUSPECT)
    if not (has_grown := end / _SUSPECT > scale).any() or not solution.steps:
        return
    bare = call._replace(save_at=None, save_fn=None, max_steps=None, progress=False)
    with warnings.catch_warnings(action="ignore"):  # The call itself has given them.
        if not (_can_run_again(bare) and _may_be_unstable(solution, bare, solve)[has_grown].any()):
            return
        halved = {"steps": 2 * int(call.steps)} if call.dt is None else {"dt": call.dt / 2}
        finer = _sizes(solve(bare._replace(**halved)).y)
    for k in np.flatnonzero(has_grown & ~_are_within(_SPOILED, end, finer))[:1]:
        warn(
            f"These steps look unstable: the state grows from {start[k]:.3g} to {end[k]:.3g}, but "
            f"to {finer[k]:.3g} with twice as many. Use more steps or rtol, or an exact or "
            "implicit flow for a stiff term. A term in js.balanced needs steps as short as an "
            "explicit one does. throw=False skips this check."
        )


def _can_run_again(call: Call) -> bool:
    """A callback would be called too often, and noise would take another path."""
    plan = make_plan(call)
    return plan.key is None and not any(trace.jaxpr.effects for _, trace in plan.traces.value)


def _may_be_unstable(solution: Solution, call: Call, solve: Solver) -> np.ndarray:
    """For each array: whether a step and its halves differ enough to spoil the whole solve.

    They are taken at each end of the span, from the final state, which holds any unstable mode.
    """
    t0, t1, steps = float(call.t_span[0]), float(solution.t), int(solution.steps)
    h = (t1 - t0) / steps
    call = call._replace(y0=solution.y, dt=None, stop_when=None, events=None, max_events=None)

    def differ_over(span: tuple[float, float]) -> np.ndarray:
        whole, halves = (_sizes(solve(call._replace(t_span=span, steps=n)).y) for n in (1, 2))
        return ~_are_within(_SPOILED ** (0.5 / steps), whole, halves)

    return differ_over((t0, t0 + h)) | differ_over((t1 - h, t1))


def _are_within(factor: float, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a / factor <= b) & (b / factor <= a)


def _sizes(y: PyTree) -> np.ndarray:
    """The largest magnitude in each array of a state. Only those numbers leave a device."""
    leaves = jax.tree.leaves(y)
    sizes = [np.abs(x).max(initial=0) if is_on_the_host(x) else _largest(x) for x in leaves]
    return np.array(jax.device_get(sizes), float)


@jax.jit
def _largest(x: jax.Array) -> jax.Array:
    return jnp.abs(x).max(initial=0)
