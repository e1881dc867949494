"""A pytree whose scalars share a few arrays, since a call of `jit` pays for each array."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from .trees import is_array
from .types import Numeric, PyTree, TreeStructure


class _Layout:
    """Where each leaf is. `_layout` makes one object for each, so comparing is immediate."""

    def __init__(self, structure: TreeStructure, dtypes: tuple[str | None, ...]) -> None:
        self.structure, self.dtypes = structure, dtypes  # A leaf that is no scalar has None.
        self.places: dict[str, list[int]] = {}  # The leaves in the vector of each dtype.
        for k, dtype in enumerate(dtypes):
            if dtype is not None:
                self.places.setdefault("int32" if dtype == "bool" else dtype, []).append(k)

    def __reduce__(self) -> tuple[object, ...]:
        return _layout, (self.structure, self.dtypes)


@functools.cache
def _layout(structure: TreeStructure, dtypes: tuple[str | None, ...]) -> _Layout:
    return _Layout(structure, dtypes)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(slots=True)
class Packed:
    """The scalars of a pytree in one vector for each dtype, and its other leaves as they are."""

    vectors: tuple[jax.Array, ...]
    others: tuple[PyTree, ...]
    layout: _Layout = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        dtypes = tuple(x.dtype.name if is_array(x) and not x.ndim else None for x in leaves)
        layout = _layout(structure, dtypes)
        vectors = tuple(
            jnp.stack([jnp.asarray(leaves[k]).astype(dtype) for k in places])
            for dtype, places in layout.places.items()
        )
        others = tuple(x for x, dtype in zip(leaves, dtypes, strict=True) if dtype is None)
        return cls(vectors, others, layout)

    @property
    def value(self) -> PyTree:
        """The pytree itself. If the arrays have gained leading axes, so have its leaves."""
        layout, others = self.layout, iter(self.others)
        leaves: list[Numeric] = [None if dtype else next(others) for dtype in layout.dtypes]
        for vector, places in zip(self.vectors, layout.places.values(), strict=True):
            for column, k in enumerate(places):
                leaves[k] = vector[..., column].astype(layout.dtypes[k])
        return jax.tree.unflatten(layout.structure, leaves)
