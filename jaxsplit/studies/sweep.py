"""Many solves in one compiled program."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._checks import known_name, whole_number
from .._tracing import is_traced
from .._trees import PyTree, nbytes
from ..solver.memory import require_room
from ..solver.plan import Plan, make_plan, require_one_control
from ..solver.problem import Problem
from ..solver.solution import Solution
from ..solver.solve import checked, run_plan
from ..solver.times import namespace
from .ensemble import make_ensemble
from .schedule import Schedule, run_sweep

# The bytes of state in a chunk: a CPU is fastest within its cache, an accelerator when full.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**17, 2**26


def sweep(
    problem: Problem,
    *,
    steps: Any = None,
    dt: Any = None,
    rtol: Any = None,
    y0: PyTree = None,
    args: PyTree = None,
    schedule: str | None = None,
    chunk: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    throw: bool = False,
    **keywords: Any,
) -> Solution:
    """Solve `problem` for each of several step sizes, and for each member of an ensemble.

    The result has a leading axis for the step sizes if they are a list, and then one for the
    ensemble if there is one. A lane that fails is flagged in `ok`, and harms no other.

    Args:
        steps, dt, rtol: Exactly one, as a list or a single value.
        y0, args: Replacements for the problem's own. Arrays with an extra leading axis make an
            ensemble. A dict of `args` needs only the keys that change.
        schedule: "sequential" runs step sizes in turn, and is the default on a CPU. "parallel"
            runs them side by side and retires finished ones in phases.
        chunk: The most members in flight on a device. By default it follows the state's size.
        mesh: Devices to share the ensemble over, or the step sizes if there is no ensemble.
        throw: Whether to raise if a lane fails.
        keywords: Passed on to `solve`.

    >>> problem = js.Problem([lambda t, y, args: -args["k"] * y], (0, 1), 1.0, {"k": 1.0})
    >>> js.sweep(problem, steps=[10, 20], args={"k": jnp.array([1.0, 2.0, 3.0])}).y.shape
    (2, 3)
    """
    controls = {"steps": steps, "dt": dt, "rtol": rtol}
    control = require_one_control(**controls)
    values, one_lane = listed_values(control, controls[control])
    ensemble = make_ensemble(problem, y0, args)
    t_span = keywords.pop("t_span", problem.t_span)
    plans, counts = zip(
        *(
            make_plan(
                problem.operators,
                t_span,
                ensemble.y0,
                args=ensemble.args,
                **{control: x},
                **keywords,
            )
            for x in values
        ),
        strict=True,
    )
    plan = _covering(plans)
    clocks = jax.tree.map(lambda *xs: namespace(xs).stack(xs), *(p.clock for p in plans))

    platform = _platform(mesh)
    if schedule is None:
        schedule = "sequential" if platform == "cpu" else "parallel"
    parallel = known_name("schedule", schedule, ["sequential", "parallel"]) == "parallel"
    parallel = parallel and len(plans) > 1
    if chunk is None:
        room = _CPU_CHUNK if platform == "cpu" else _ACCELERATOR_CHUNK
        chunk = max(1, room // max(1, nbytes(plan.y0) * (len(plans) if parallel else 1)))
    size = max(map(len, ensemble.members.values()), default=1)
    if plan.options.saves and plan.save_fn is None:
        require_room(plan.options.saves * len(plans) * size, nbytes(plan.y0))
    # Phases need each lane's length, and the same lanes on each device.
    phased = parallel and rtol is None and not is_traced([clocks.total, clocks.status])
    phased = phased and (mesh is None or bool(ensemble.members))
    layout = Schedule(
        parallel, counts if phased else None, whole_number("chunk", chunk), mesh, one_lane
    )
    solution = run_plan(run_sweep, plan, clocks, ensemble.members, layout)
    return checked(solution, plan) if throw else solution


def listed_values(name: str, values: Any) -> tuple[list[Any], bool]:
    """`values` as a list, and whether they were a single number."""
    if not isinstance(values, list | tuple | range) and np.ndim(values) == 0:
        return [values], True
    if len(values) == 0:
        raise ValueError(f"{name} is empty. Give at least one value.")
    if isinstance(values, jax.Array) and not is_traced(values):
        values = jax.device_get(values)
    return list(values), False


def _covering(plans: tuple[Plan, ...]) -> Plan:
    """A plan with room for every lane. Lanes bring their own clocks."""
    bounds = [plan.options.bound for plan in plans]
    options = dataclasses.replace(
        plans[0].options,
        saves=max(plan.options.saves for plan in plans),
        bound=None if None in bounds else max(bound or 0 for bound in bounds),
        in_batch=True,
    )
    return plans[0]._replace(options=options)


def _platform(mesh: Any) -> str:
    if mesh is None:
        return jax.default_backend()
    if not isinstance(mesh, jax.sharding.Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh; got {mesh!r}.")
    return mesh.devices.flat[0].platform
