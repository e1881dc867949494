"""Many small arrays of a state as a few stacks. Compile time goes by the number of arrays."""

import dataclasses
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from .trees import FEW, abstract
from .types import PyTree, TreeStructure

_MANY = 8  # Stacks have to spare so many arrays to be worth their copies.
_SMALL = 1024  # The most entries of an array in a stack.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Stacking:
    """Which arrays of a state share a stack. A stacked state is a list.

    A stack has at most `FEW` rows, so that they are never taken for the points of a grid.
    """

    structure: TreeStructure
    groups: tuple[tuple[int, ...], ...]  # For each entry of the list: the places of its arrays.

    @classmethod
    def of(cls, y: PyTree) -> Self | None:
        """The stacking for states like `y`, or None if it would gain little."""
        leaves, structure = jax.tree.flatten(y)
        alike: dict[object, list[int]] = {}
        for k, x in enumerate(map(abstract, leaves)):
            alike.setdefault((x.shape, x.dtype) if x.size <= _SMALL else k, []).append(k)
        parts = (np.array_split(places, math.ceil(len(places) / FEW)) for places in alike.values())
        groups = tuple(tuple(group.tolist()) for part in parts for group in part)
        return cls(structure, groups) if len(leaves) - len(groups) >= _MANY else None

    def stacked(self, y: PyTree) -> list[jax.Array]:
        leaves = jax.tree.leaves(y)
        rows = ([leaves[k] for k in group] for group in self.groups)
        return [jnp.stack(xs) if len(xs) > 1 else xs[0] for xs in rows]

    def unstacked(self, stacks: list[jax.Array]) -> PyTree:
        leaves: dict[int, jax.Array] = {}
        for group, x in zip(self.groups, stacks, strict=True):
            leaves.update(zip(group, jnp.unstack(x) if len(group) > 1 else [x], strict=True))
        return jax.tree.unflatten(self.structure, [leaves[k] for k in range(len(leaves))])
