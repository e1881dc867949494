"""A state that is sharded over explicit mesh axes, as `jax.make_mesh` makes them."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec

from .plan import Plan
from .solution import Solution


def with_automatic_sharding(solve: Callable[[Plan], Solution], plan: Plan) -> Solution:
    """Let XLA place the intermediates, so that operators need no sharding annotations."""
    leaves, structure = jax.tree.flatten(plan)
    data = {k: x for k, x in enumerate(leaves) if isinstance(x, jax.Array)}
    shardings: list[Any] = [getattr(jax.typeof(x), "sharding", None) for x in data.values()]
    meshes = [s.mesh for s in shardings if s and s.mesh.explicit_axes and any(s.spec)]
    if not meshes:
        return solve(plan)

    def of_data(data: dict[int, jax.Array]) -> Solution:
        return solve(jax.tree.unflatten(structure, [data.get(k, x) for k, x in enumerate(leaves)]))

    whole = PartitionSpec()
    y = jax.tree.map(lambda x: jax.typeof(x).sharding.spec, plan.y0)
    ys = whole if plan.save_fn else jax.tree.map(lambda spec: PartitionSpec(None, *spec), y)
    ys, ts = (ys, whole) if plan.options.saves else (None, None)
    specs: Any = y, whole, ys, ts, *[whole] * 4
    with jax.sharding.use_abstract_mesh(meshes[0]):
        return jax.sharding.auto_axes(of_data, out_sharding=Solution(*specs))(data)
