"""How saves are named in an xarray dataset, whether in memory or in a Zarr store."""

import collections
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax.tree_util import KeyPath, SequenceKey

from .._checks import import_extra
from .._jax.types import Numeric, PyTree, Shape

if TYPE_CHECKING:
    import xarray


class Variable(NamedTuple):
    """One array of a save."""

    name: str
    dimensions: tuple[str, ...]  # Without the time.


def variables(save: PyTree, leading: int = 0) -> list[Variable]:
    """The variable of each array of `save`, whose first `leading` axes do not count.

    Axis k is the dimension "axis_k", or has the variable's name too if its length varies.
    """
    named = [(_name(path), np.shape(x)[leading:]) for path, x in jax.tree.leaves_with_path(save)]
    lengths = collections.defaultdict[int, set[int]](set)
    for _, shape in named:
        for axis, length in enumerate(shape):
            lengths[axis].add(length)

    def dimensions(name: str, shape: Shape) -> tuple[str, ...]:
        return tuple(f"{name}_" * (len(lengths[k]) > 1) + f"axis_{k}" for k in range(len(shape)))

    found = [Variable(name, dimensions(name, shape)) for name, shape in named]
    taken = {"t", *(dimension for x in found for dimension in x.dimensions)}
    for name, _ in found:
        if name in taken or not name or "/" in name or "\\" in name or name.startswith("."):
            raise ValueError(
                f"A saved array cannot be called {name!r}: that name is taken, or cannot name a "
                "file. Rename it with save_fn."
            )
        taken.add(name)
    return found


def _name(path: KeyPath) -> str:
    """Such as "y" for a lone array, "u" for y["u"], "y_0" for y[0] and "u_0" for y["u"][0]."""
    parts = [jax.tree_util.keystr((key,), simple=True) for key in path]
    return "_".join(["y"] * (not path or isinstance(path[0], SequenceKey)) + parts)


def as_dataset(ts: Numeric, ys: PyTree) -> "xarray.Dataset":
    """Saves as a dataset. Any axes of `ts` before its last are those of a batch."""
    xarray, ts = import_extra("xarray", "record"), np.asarray(ts)
    dimensions = *(f"batch_{k}" for k in range(ts.ndim - 1)), "t"
    rows = ts.reshape(-1, ts.shape[-1])
    # With save_at="steps", rows after the last step only pad.
    count = int(np.flatnonzero(~np.isnan(rows).all(0)).max(initial=-1)) + 1
    kept = (slice(None),) * (ts.ndim - 1) + (slice(count),)
    arrays = {
        name: ((*dimensions, *more), np.asarray(x)[kept])
        for (name, more), x in zip(variables(ys, ts.ndim), jax.tree.leaves(ys), strict=True)
    }
    is_shared = all(np.array_equal(row, rows[0], equal_nan=True) for row in rows)
    times = {"t": rows[0, :count]} if is_shared else {"ts": (dimensions, ts[kept])}
    return xarray.Dataset(arrays, times)
