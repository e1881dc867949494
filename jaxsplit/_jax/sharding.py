"""How a state is spread over the devices of a mesh."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from .trees import with_leaves
from .types import Numeric, PyTree, Shape
from .unstable.tracing import concrete_array

Names = tuple[str, ...]  # Of mesh axes, with the slowest first.
Tiling = tuple[Names, ...]  # For each axis of an array: the mesh axes that divide it.


class Tiled(NamedTuple):
    """The shape and the tiling of one array."""

    shape: Shape
    tiling: Tiling


@dataclasses.dataclass(frozen=True)
class Spread:
    """The tiling of each array of a state that lies on several devices."""

    mesh: AbstractMesh  # With automatic axes, as they are inside a solve.
    arrays: tuple[Tiled, ...]
    # Under `jit`, a mesh with automatic axes does not show how an array is tiled, or whether it is.
    is_assumed: bool

    def devices(self, names: Names) -> int:
        return math.prod(self.mesh.shape[name] for name in names)

    def nearest(self, shape: Shape) -> Tiled:
        """The array of the state that one of this `shape` most likely comes from."""

        def likeness(array: Tiled) -> tuple[bool, int]:
            ends = zip(array.shape[::-1], shape[::-1], strict=False)
            return bool(array.shape) and all(m == n for m, n in ends), math.prod(array.shape)

        return max(self.arrays, key=likeness)

    def has_the_grid(self, shape: Shape) -> bool:
        """Whether an array of this `shape` ends in all the sharded axes of one of the state's."""
        state = self.nearest(shape)
        first = next((axis for axis, names in enumerate(state.tiling) if names), None)
        return first is not None and shape[first - len(state.shape) :] == state.shape[first:]

    def is_large(self, shape: Shape) -> bool:
        """Whether an array of this `shape` is on the state's scale, as half of its spectrum is."""
        state = self.nearest(shape).shape
        return len(shape) >= len(state) and 2 * math.prod(shape) >= math.prod(state)

    def tiling_for(self, shape: Shape) -> Tiling:
        """A tiling like the state's, lined up with the last axes as in broadcasting.

        Mesh axes that do not fit there divide the first axis that has room.
        """
        of_state = self.nearest(shape).tiling
        lined_up = (((),) * len(shape) + of_state)[len(of_state) :]
        pairs = zip(shape, lined_up, strict=True)
        tiling = [() if length % self.devices(names) else names for length, names in pairs]
        placed = sum(tiling, ())
        return self._with_names(shape, tiling, [x for x in sum(of_state, ()) if x not in placed])

    def _with_names(self, shape: Shape, tiling: list[Names], names: list[str]) -> Tiling:
        for name in names:
            roomy = [k for k, n in enumerate(shape) if n % self.devices((*tiling[k], name)) == 0]
            # An axis of its own is better, but an FFT needs one that is whole.
            if roomy:
                axis = min(roomy, key=lambda k: bool(tiling[k]) or 0 < k == len(shape) - 1)
                tiling[axis] += (name,)
        return tuple(tiling)


def spread_of(y: PyTree) -> Spread | None:
    """How the state `y` is spread, or None if each device has all of it."""
    leaves = jax.tree.leaves(y)
    shardings = list(map(_sharding, leaves))
    meshes = [x.mesh for x in shardings if x and x.mesh.size > 1]
    if not meshes or meshes[0].manual_axes:
        return None
    mesh = meshes[0].abstract_mesh
    free = [name for name in mesh.auto_axes if mesh.shape[name] > 1]
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Auto))
    spread = Spread(automatic, (), is_assumed=False)
    for x, sharding in zip(leaves, shardings, strict=True):
        tiling = _tiling(sharding, x.ndim)
        hidden = sharding and sharding.mesh.size > 1 and concrete_array(x) is None
        if assumes := bool(hidden and free and not any(tiling)):
            tiling = spread._with_names(x.shape, list(tiling), free)
        arrays = *spread.arrays, Tiled(x.shape, tiling)
        spread = Spread(automatic, arrays, spread.is_assumed or assumes)
    return spread if any(any(x.tiling) for x in spread.arrays) else None


def _sharding(x: Numeric) -> NamedSharding | None:
    """The sharding of `x` as far as it is known: all of it for a value, and less for a type."""
    if not isinstance(x, jax.Array):
        return None
    value = concrete_array(x)
    sharding = getattr(jax.typeof(x) if value is None else value, "sharding", None)
    return sharding if isinstance(sharding, NamedSharding) else None


def _tiling(sharding: NamedSharding | None, rank: int) -> Tiling:
    if sharding is None:
        return ((),) * rank
    entries = (*sharding.spec, *[None] * rank)[:rank]
    groups = (x if isinstance(x, tuple) else () if x is None else (x,) for x in entries)
    return tuple(tuple(x for x in names if sharding.mesh.shape[x] > 1) for names in groups)


def as_spec(tiling: Tiling) -> PartitionSpec:
    return PartitionSpec(*(names or None for names in tiling))


def is_spread() -> bool:
    """Whether XLA will divide the code that is being traced among several devices."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh.are_all_axes_auto and mesh.size > 1


def replicated(tree: PyTree) -> PyTree:
    """`tree`, whole on each device. XLA might divide even a small array, and gather it again."""
    return jax.lax.with_sharding_constraint(tree, PartitionSpec()) if is_spread() else tree


def scalars_on_the_mesh(tree: PyTree) -> PyTree:
    """`tree`, whose scalars name the mesh in their types, as a constant does not.

    A loop or a branch keeps the type that it starts with. Outside `jit`, reverse mode in JAX 0.12
    gives a result that names no mesh an explicit one, and then refuses it.
    """
    return jax.tree.map(lambda x: x if np.ndim(x) else replicated(x), tree) if is_spread() else tree


def on_each_device(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """`function(x)`, whole on each device, for a small `x` that is no part of the state."""
    if not is_spread():
        return function(x)
    return jax.shard_map(function, in_specs=PartitionSpec(), out_specs=PartitionSpec())(x)


def explicit_mesh(x: object) -> AbstractMesh | None:
    """The mesh of `x`, if it has explicit axes. The type of `x` then says how it is sharded."""
    sharding = getattr(jax.typeof(x), "sharding", None) if isinstance(x, jax.Array) else None
    return sharding.mesh if sharding and sharding.mesh.explicit_axes else None


def inside_mesh_of(tree: PyTree) -> contextlib.AbstractContextManager[object]:
    """The context that JAX wants for a gradient, if an array of `tree` has an explicit mesh."""
    meshes = [x.sharding.mesh for x in jax.tree.leaves(tree) if explicit_mesh(x)]
    return jax.set_mesh(meshes[0]) if meshes else contextlib.nullcontext()


def with_automatic_sharding(
    function: Callable[[PyTree], PyTree], inputs: PyTree, specs: Callable[[PyTree], PyTree]
) -> PyTree:
    """`function(inputs)`, whose results are sharded by `specs(inputs)` if the mesh is explicit.

    XLA places the intermediates, so that operators need no sharding annotations.
    """
    data = {k: x for k, x in enumerate(jax.tree.leaves(inputs)) if isinstance(x, jax.Array)}
    # An array that seems whole counts too, since `vmap` hides an axis that is sharded.
    meshes = list(filter(None, map(explicit_mesh, data.values())))
    # A NumPy array names no mesh, but what is computed from it names the one that is set.
    if (current := jax.sharding.get_abstract_mesh()).explicit_axes:
        meshes.append(current)
    if not meshes:
        return function(inputs)

    def of_data(data: dict[int, jax.Array]) -> PyTree:
        return function(with_leaves(inputs, data))

    with jax.sharding.use_abstract_mesh(meshes[0]):
        return jax.sharding.auto_axes(of_data, out_sharding=specs(inputs))(data)
