"""Many solves in one compiled program."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from ..._checks import known_name, whole_number
from ..._interrupts import interruptible
from ..._jax.devices import as_tuning
from ..._jax.folding import kept_from_folding
from ..._jax.sharding import spread_of
from ..._jax.trees import nbytes
from ..._jax.types import Numeric, PyTree
from ..._jax.unstable.tracing import is_traced
from ..._warnings import warn
from ...solver import (
    Call,
    Lanes,
    Plan,
    Problem,
    Program,
    Solution,
    as_state,
    checked,
    program_for,
    require_one_control,
)
from ...staging.cache import compiled
from .ensemble import Members, make_ensemble
from .pieces import on_all_cores
from .schedule import Schedule, run_sweep

# The bytes of state in a chunk: a CPU is fastest within its cache, a GPU when full.
_CHUNK_BYTES = {"cpu": 2**17, "gpu": 2**26}
# What a chunk may need in all. It is a quarter of a T4, since that need is only estimated.
_WORKING_BYTES = 4 * 10**9
_DEFAULT_SCHEDULE = {"cpu": "sequential", "gpu": "parallel"}


@interruptible
def sweep(
    problem: Problem,
    *,
    steps: ArrayLike | None = None,
    dt: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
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
    ensemble if there is one. A solve that fails is flagged in `ok`, and harms no other.

    On a CPU, threads share the work among the cores. There are none if a schedule, chunk or mesh is
    given, under `jit` or `grad`, with `progress`, or if an operator calls back to Python.

    Args:
        steps, dt, rtol: Exactly one, as a list or a single value.
        y0, args: Replacements for the problem's own. Arrays with an extra leading axis make an
            ensemble. A dict of `args` needs only the keys that change.
        schedule: "sequential" runs step sizes in turn, the default if tuned for a CPU.
            "parallel" runs them side by side. It retires finished ones in up to 8 phases, unless
            there is an `rtol`, a traced count, a `stop_when` or events, or a mesh shares the sizes.
        chunk: The most members in flight on a device. By default 128 KiB of state if tuned for a
            CPU, and 64 MiB for a GPU. If their work would need over 4 GB, as with a matrix for each
            member, that is cut to about 1 GB, and a gradient computes each chunk again.
        mesh: Devices to share the ensemble over, or the step sizes if there is no ensemble. They
            set the default tuning.
        throw: Whether to raise if any solve fails.
        keywords: Passed on to `solve`. A `key` is split among the members, and a batch of keys
            makes an ensemble too. A member has the same key for each step size.

    >>> problem = js.Problem([lambda t, y, args: -args["k"] * y], (0, 1), 1.0, {"k": 1.0})
    >>> js.sweep(problem, steps=[10, 20], args={"k": jnp.array([1.0, 2.0, 3.0])}).y.shape
    (2, 3)
    """
    keywords |= {"steps": steps, "dt": dt, "rtol": rtol, "y0": y0, "args": args}
    keywords |= {"schedule": schedule, "chunk": chunk, "mesh": mesh}
    call, program = sweep_program(problem, may_wait=throw, **keywords)
    return checked(program(), call) if throw else program()


def sweep_program(
    problem: Problem,
    *,
    y0: PyTree = None,
    args: PyTree = None,
    schedule: str | None = None,
    chunk: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    may_wait: bool = True,
    **keywords: Any,
) -> tuple[Call, Program]:
    """The call that `sweep` makes, and its compiled program. `may_wait` is as in `program_for`."""
    control = require_one_control(**{name: keywords.get(name) for name in ("steps", "dt", "rtol")})
    values, one_lane = listed_values(control, keywords[control])
    y0, args, members, keywords["key"] = make_ensemble(problem, y0, args, keywords.get("key"))
    if not isinstance(mesh, jax.sharding.Mesh | None):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh; got {mesh!r}.")
    if mesh is not None and (spread := spread_of(y0)) and not spread.is_assumed:
        raise ValueError(
            "mesh= gives each device whole states, but y0 is sharded. Leave mesh out, and all "
            "devices share each state; or put y0 on one device."
        )
    tune_for = as_tuning(keywords.get("tune_for"), mesh)
    threads = schedule is None and chunk is None and mesh is None and tune_for == "cpu"
    schedule = known_name(
        "schedule", schedule or _DEFAULT_SCHEDULE[tune_for], _DEFAULT_SCHEDULE.values()
    )
    parallel = schedule == "parallel" and len(values) > 1
    budget = _WORKING_BYTES if chunk is None else None
    if chunk is None:
        size = nbytes(as_state(y0)) * (len(values) if parallel else 1)
        chunk = max(1, _CHUNK_BYTES[tune_for] // max(1, size))
    work_schedule = Schedule(parallel, whole_number("chunk", chunk), budget, mesh, one_lane)
    # Finished lanes (step sizes) can leave the batch only if each device has the same lanes.
    side_by_side = parallel and (mesh is None or bool(members))
    count = max(map(len, members.values()), default=1)
    at_once = min(count, work_schedule.chunk) * (len(values) if parallel else 1)
    lanes = Lanes(side_by_side, count, mesh is not None, at_once)

    keywords = {"t_span": problem.t_span, **keywords, control: values, "tune_for": tune_for}
    call = Call(problem.operators, y0=y0, args=args, **keywords)

    def compile_plan(plan: Plan) -> Program:
        _warn_of_stale_jumps(plan, members)
        if threads and not (plan.transformed or call.progress):
            costs = [float(x) if control == "steps" else -abs(float(x)) for x in values]
            return on_all_cores(plan, members, work_schedule, costs)
        return compiled(run_sweep, plan, kept_from_folding(members), work_schedule, jit=plan.jit)

    return call, program_for(call, lanes, compile_plan, may_wait)


def _warn_of_stale_jumps(plan: Plan, members: Members) -> None:
    """Warn if a batched parameter moves an operator's switch, while `jumps` is a fixed list."""
    if plan.jumps is None or callable(plan.jumps.parts):
        return
    y0_leaves = len(jax.tree.leaves(plan.y0))
    if any(y0_leaves + plan.args.places[k] in members for k in plan.jumps.movers):
        warn(
            "The members of this sweep switch at different times, but share one list of `jumps`. "
            "Give each its own, as in jumps=lambda args: [args['T'], args['T'] + 1]."
        )


def listed_values(name: str, values: Numeric | Sequence[Numeric]) -> tuple[list[Numeric], bool]:
    """The user's steps, dt or rtol as a list, and whether it was a single number."""
    if not isinstance(values, list | tuple | range) and np.ndim(values) == 0:
        return [values], True
    if len(values) == 0:
        raise ValueError(f"{name} is empty. Give at least one value.")
    if isinstance(values, jax.Array) and not is_traced(values):
        values = jax.device_get(values)
    return list(values), False
