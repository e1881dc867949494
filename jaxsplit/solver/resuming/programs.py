"""The compiled programs of one stepper, each found once and then called with little overhead."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp

from ..._jax.packing import Packed
from ..._jax.trees import is_array
from ..._jax.types import Numeric, PyTree
from ..._jax.unstable.tracing import peek
from ...operators.context import Omission
from ...staging.cache import Scalar, Unkeyed, compiled
from ..adjoints.omissions import warning_of_omissions
from ..integration import keeping_sharding
from ..loop.loops import BlockLoop, Loop, OpenLoop
from ..plan import Plan
from ..times.grid import Grid
from ..times.tolerance import most_trials

_TRIALS_A_STEP = 48  # Reverse mode has room for so many in one adaptive step.


class Programs:
    """Compiles functions of one plan. `check` runs before the user's code is traced again."""

    def __init__(self, plan: Plan, check: Callable[[], None]) -> None:
        # JAX takes several microseconds for each input that is not on the device yet.
        self.plan: Plan = jax.tree.map(_on_the_device, plan)
        self._times: PyTree = Packed.of(plan.times)
        self._check = Unkeyed(check)
        self._known: dict[Hashable, Callable[..., PyTree]] = {}

    def of(
        self, function: Callable[..., PyTree], *constants: Hashable, loop: Loop | None
    ) -> Callable[..., PyTree]:
        """`(data, *more) -> function(plan, *constants, *more)`, with that data as `args`.

        `loop` is the one for a derivative, or None in a direct call.
        """
        if (key := (function, constants, loop)) not in self._known:
            layout = dataclasses.replace(
                self.plan.layout, for_value=OpenLoop(), for_derivative=loop
            )
            bare = self.plan._replace(layout=layout, args=self.plan.args._replace(data=[]))
            plan = bare._replace(times=self._times)
            program = compiled(_run, function, constants, self._check, plan)
            self._known[key] = _warning(program, plan.omissions.value) if loop else program
        return self._known[key]

    def loop_for(self, steps: int | None) -> Loop:
        """The loop for a derivative of so many steps. With no bound, it has no reverse mode."""
        if steps is None:
            return OpenLoop()
        plan = self.plan
        cuts = (plan.jumps.size if plan.jumps else 0) + (plan.events.cuts if plan.events else 0)
        trials = steps if isinstance(plan.times, Grid) else max(most_trials(steps), _TRIALS_A_STEP)
        return BlockLoop(count=max(1, cuts + trials))


def _warning(
    program: Callable[..., PyTree], omissions: Sequence[Omission]
) -> Callable[..., PyTree]:
    return lambda *inputs: warning_of_omissions(program(*inputs), omissions)


def most_steps(grid: Grid, t: Numeric, goal: Numeric, end: Numeric) -> int | None:
    """A bound on the steps from `t` to `goal`, which may be traced, in a span with this `end`."""
    start, goal = (
        peek(bound) if (x := peek(time)) is None else x
        for time, bound in ((t, grid.t0), (goal, end))
    )
    if start is None or goal is None or not math.isfinite(goal) or not (h := peek(grid.h)):
        return None
    # A power of two seldom recompiles.
    return 1 << math.ceil(abs((goal - start) / h) + 1).bit_length()


def _run(
    function: Callable[..., PyTree],
    constants: PyTree,
    check: Unkeyed,
    plan: PyTree,
    data: list[jax.Array],
    *more: PyTree,
) -> PyTree:
    check.value()
    plan = plan._replace(args=plan.args._replace(data=data), times=plan.times.value)
    return keeping_sharding(lambda plan, *more: function(plan, *constants, *more), plan, *more)


def _on_the_device(x: PyTree) -> PyTree:
    if isinstance(x, Scalar):
        return jnp.asarray(x.value)
    return jnp.array(x) if is_array(x) and not isinstance(x, jax.Array) else x
