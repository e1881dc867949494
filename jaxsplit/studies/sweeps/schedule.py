"""How the lanes (step sizes) and members (states and parameters) of a sweep share devices."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from ..._jax.control import checkpointed, pause_point
from ..._jax.sharding import explicit_mesh, with_automatic_sharding
from ..._jax.types import Numeric, PyTree
from ...jaxprs.footprint import working_bytes
from ...solver import Integration, Plan, Solution, integrate, solution_specs
from ...staging.opaque import Opaque
from .ensemble import KEYS, Members, with_member

_MOST_PHASES = 8
_REVERSE_MODE = 4  # A gradient needs about so many times the memory. A cut chunk leaves that room.


@dataclasses.dataclass(frozen=True)
class Schedule:
    parallel: bool
    chunk: int
    budget: int | None  # If given, the chunk is cut until its work fits in so many bytes.
    mesh: Mesh | None
    one_lane: bool  # The result has no axis for lanes.


def run_sweep(plan: Plan, members: Members, schedule: Schedule) -> Solution:
    """A solution with the axes (lane, member), less those that are not wanted."""
    specs: PyTree
    if plan.options.spread:
        specs = solution_specs(plan, batch_axes=bool(members) + (not schedule.one_lane))
    elif schedule.mesh and _meets_explicit_axes(plan):
        specs = PartitionSpec()  # Explicit axes could not divide an uneven batch.
    else:
        return _run(plan, members, schedule)
    return with_automatic_sharding(
        lambda inputs: _run(inputs[0], inputs[1], schedule), (plan, members), lambda _: specs
    )


def _meets_explicit_axes(plan: Plan) -> bool:
    """Whether such axes are set, or hold an array that a `shard_map` would have to close over."""
    is_set = bool(jax.sharding.get_abstract_mesh().explicit_axes)
    return is_set or any(map(explicit_mesh, jax.tree.leaves(plan)))


def _run(plan: Plan, members: Members, schedule: Schedule) -> Solution:
    def lanes(times: PyTree, members: Members) -> Solution:
        each = functools.partial(_each_member, plan, members)
        if plan.layout.phases:
            return _in_phases(each, times, plan.layout.phases)
        lane = each(integrate)
        if schedule.parallel:
            return jax.vmap(lane)(times)
        return _in_turn(lane, times, plan.layout.pauses)

    if members:
        chunked = functools.partial(
            _in_chunks, functools.partial(lanes, plan.times), schedule, plan.layout.pauses
        )
        solution = _on_devices(chunked, members, 1, schedule.mesh)
    else:
        solution = _on_devices(lambda times: lanes(times, {}), plan.times, 0, schedule.mesh)
    return _rows(solution, 0) if schedule.one_lane else solution


def _each_member(
    plan: Plan, members: Members, function: Callable[..., PyTree]
) -> Callable[..., PyTree]:
    """`function(plan, *more)` as a function of (times, *more), mapped over the members."""

    def one(times: PyTree, member: Members, *more: PyTree) -> PyTree:
        y0, args = with_member(plan.y0, plan.args.value, member)
        key = None if plan.key is None else member.get(KEYS, plan.key)
        return function(plan._replace(y0=y0, args=Opaque.of(args), times=times, key=key), *more)

    def lane(times: PyTree, *more: PyTree) -> PyTree:
        of_member = functools.partial(one, times)
        return (jax.vmap(of_member) if members else of_member)(members, *more)

    return lane


def phases(blocks: list[int]) -> list[int]:
    """The blocks at which lanes retire. Lanes within a factor of 1.5 or so retire together."""
    factor = max(1.5, (max(blocks) / min(blocks)) ** (1 / (_MOST_PHASES - 1)))
    ends: list[int] = []
    for count in sorted(blocks, reverse=True):
        if not ends or count * factor < ends[-1]:
            ends.append(count)
    return ends[::-1]


def _in_phases(
    each: Callable[..., Callable[..., PyTree]], times: PyTree, counts: Sequence[int]
) -> Solution:
    """All lanes side by side. After each phase, those that have finished leave the batch."""

    def on_lanes(action: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
        return jax.vmap(each(lambda plan, *carry: action(Integration(plan), *carry)))(*inputs)

    order = np.argsort(counts, kind="stable")
    blocks = [counts[k] for k in order.tolist()]
    times = _rows(times, order)
    # Each phase sets up again. Carried from one to the next, a setup that all members share would
    # be copied for each of them.
    carries = on_lanes(lambda integration: integration.start()._replace(setup=None), times)
    retired, gone, done = [], 0, 0
    for end in phases(blocks):
        advance = functools.partial(Integration.advance, blocks=end - done)
        carries = on_lanes(advance, _rows(times, np.s_[gone:]), carries)
        leaving = sum(count <= end for count in blocks[gone:])
        retired.append(_rows(carries, np.s_[:leaving]))
        carries, gone, done = _rows(carries, np.s_[leaving:]), gone + leaving, end
    carries = jax.tree.map(lambda *parts: jnp.concatenate(parts), *retired)
    return _rows(on_lanes(Integration.finish, times, carries), np.argsort(order))


def _in_chunks(
    function: Callable[[Members], Solution], schedule: Schedule, pauses: bool, members: Members
) -> Solution:
    size = _length(members)
    count = -(-size // schedule.chunk)
    if schedule.budget is not None:
        function = jax.jit(function, inline=True)  # So a chunk that fits is traced only once.
        length = -(-size // count)
        if (fitting := _fitting_length(function, members, length, schedule.budget)) < length:
            # Reverse mode would otherwise keep the work of all chunks at once.
            count, function = -(-size // fitting), checkpointed(function)
    if count == 1:
        return function(members)
    chunks = jax.tree.map(lambda x: x.reshape(count, -1, *x.shape[1:]), _padded(members, count))

    def joined(x: jax.Array) -> jax.Array:
        return x.swapaxes(0, 1).reshape(x.shape[1], -1, *x.shape[3:])[:, :size]

    return jax.tree.map(joined, _in_turn(function, chunks, pauses))


def _in_turn(function: Callable[[PyTree], Solution], batch: PyTree, pauses: bool) -> Solution:
    """`function` of each row of `batch`. A long sweep `pauses` between them."""
    return jax.lax.map(lambda row: function(pause_point(row) if pauses else row), batch)


def _fitting_length(function: jax.stages.Wrapped, members: Members, most: int, budget: int) -> int:
    """The number of members, up to `most`, on which `function` works within `budget` bytes."""

    def needs(length: int) -> int:
        return working_bytes(function.trace(_rows(members, np.s_[:length])).jaxpr.jaxpr)

    if most == 1 or (for_most := needs(most)) <= budget:
        return most
    # What the members share does not shrink with the chunk, and so is left out.
    for_each = (for_most - needs(1)) // (most - 1)
    return int(np.clip(budget // max(1, _REVERSE_MODE * for_each), 1, most))


def _on_devices(
    function: Callable[[PyTree], Solution], batch: PyTree, axis: int, mesh: Mesh | None
) -> Solution:
    """Give each device a share of `batch`, which is axis `axis` of the result."""
    if mesh is None:
        return function(batch)
    used = _mesh_for_a_batch(mesh)
    rows, spec = PartitionSpec(used.axis_names), PartitionSpec(*[None] * axis, used.axis_names)
    with jax.sharding.use_abstract_mesh(used.abstract_mesh):
        shared = jax.shard_map(function, mesh=used, in_specs=rows, out_specs=spec, check_vma=False)
        return _rows(shared(_padded(batch, mesh.size)), np.s_[:,] * axis + np.s_[: _length(batch),])


def _mesh_for_a_batch(mesh: Mesh) -> Mesh:
    """The devices of `mesh`, on one automatic axis, or on those of a mesh that is in force."""
    current = jax.sharding.get_abstract_mesh()
    shape = dict(current.shape) if current.size == mesh.size else {"batch": mesh.size}
    devices = mesh.devices.reshape(tuple(shape.values()))
    return Mesh(devices, tuple(shape), (jax.sharding.AxisType.Auto,) * len(shape))


def _length(batch: PyTree) -> int:
    return len(jax.tree.leaves(batch)[0])


def _padded(batch: PyTree, multiple: int) -> PyTree:
    """`batch` with its last row, which is a valid problem, repeated up to a `multiple` of rows."""
    missing = -_length(batch) % multiple
    return jax.tree.map(lambda x: jnp.concatenate([x, jnp.repeat(x[-1:], missing, 0)]), batch)


def _rows(tree: PyTree, index: Numeric) -> PyTree:
    return jax.tree.map(lambda x: x[index], tree)
