"""Sparse matrices: reading SciPy's and JAX's, and packing them for a fast product.

A packed matrix has three parts. A product by *diagonals* needs no indices, one by *padded rows*
needs a gather, and one by the single entries of the *rest* needs a scatter. Each entry goes to the
fastest part that it helps to fill. So memory is linear in the entries, however long a row is.
"""

import sys
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.sharding import replicated
from ..._jax.trees import in_precision, is_complex, padded, scale
from ..._jax.types import Numeric, Shape
from ..._jax.unstable.tracing import is_traced

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray, spmatrix

_FILL = 0.25  # A diagonal, or a slot of the padded rows, is kept if this share of rows uses it.
_MOST_DIAGONALS = 32
_MOST_UNROLLED = 16  # Padded rows with more slots are gathered at once, not slot by slot.


class Entries(eqx.Module):
    """A sparse matrix as a list of entries.

    Duplicates add up, and an entry outside the shape is padding, which is ignored.
    """

    values: Numeric
    indices: Numeric  # The row and the column of each value, with shape (len(values), 2).
    shape: Shape = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype


def to_scipy(matrix: Entries | np.ndarray | jax.Array) -> "csr_array":
    """A concrete `matrix`, sparse or dense, as a SciPy CSR array in double precision."""
    import scipy.sparse

    dtype = complex if is_complex(matrix) else float
    if not isinstance(matrix, Entries):
        return scipy.sparse.csr_array(np.asarray(matrix, dtype))
    rows, columns, inside = coordinates(np.asarray(matrix.indices), matrix.shape[0], np)
    values = np.asarray(matrix.values, dtype)[inside]
    return scipy.sparse.csr_array((values, (rows[inside], columns[inside])), matrix.shape)


def is_sparse(matrix: object) -> bool:
    """Whether `matrix` is `Entries`, or a sparse matrix of JAX's or SciPy's."""
    jax_class = getattr(sys.modules.get("jax.experimental.sparse"), "JAXSparse", ())
    return isinstance(matrix, (Entries, jax_class)) or is_scipy(matrix)


def is_scipy(matrix: object) -> TypeGuard["sparray | spmatrix"]:
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(matrix)


def as_entries(matrix: object) -> Entries:
    """A sparse `matrix` as `Entries`. The arrays of a SciPy matrix become read-only copies."""
    if isinstance(matrix, Entries):
        return matrix
    if is_scipy(matrix):
        coo = matrix.tocoo()
        arrays = np.array(coo.data), np.stack(coo.coords, axis=1)
        for array in arrays:
            array.flags.writeable = False
        return Entries(*arrays, tuple(map(int, coo.shape)))
    from jax.experimental.sparse import BCOO, BCSR

    if not isinstance(matrix, BCOO | BCSR):
        raise TypeError(f"A sparse matrix of JAX's must be a BCOO or a BCSR, got {matrix!r}.")
    with jax.ensure_compile_time_eval():
        coo = matrix.to_bcoo() if isinstance(matrix, BCSR) else matrix
        coo = coo.update_layout(n_batch=0, n_dense=0) if coo.n_batch or coo.n_dense else coo
    return Entries(coo.data, coo.indices, coo.shape)


def coordinates(indices: Numeric, size: int, xp: ModuleType) -> tuple[Numeric, Numeric, Numeric]:
    """The rows, the columns, and a mask that is false for padding. Negative indices wrap."""
    rows, columns = (xp.where(x < 0, x + size, x) for x in indices.astype(np.int32).T)
    return rows, columns, (xp.minimum(rows, columns) >= 0) & (xp.maximum(rows, columns) < size)


class Packing(eqx.Module):
    """Where a square matrix's entries lie in its three parts. The values are kept apart."""

    offsets: tuple[int, ...] = eqx.field(static=True)  # Column minus row, for each diagonal.
    columns: Numeric  # columns[slot, row] is the column of that slot in the padded rows.
    rest: Numeric  # The rows and the columns of the remaining entries, with shape (2, count).

    @property
    def size(self) -> int:
        return self.columns.shape[1]

    @property
    def halo(self) -> int:
        """The number of zeros that a vector needs at each end, so that each diagonal is a slice."""
        return max(map(abs, self.offsets), default=0)

    @property
    def is_banded(self) -> bool:
        """Whether all entries lie on the diagonals."""
        return not (len(self.columns) or self.rest.shape[1])

    def pack(self, values: Numeric, places: Numeric | None) -> tuple[Numeric, Numeric, Numeric]:
        """The entries' `values`, sorted into the diagonals, the padded rows and the rest.

        `places` comes from `packing_for`, or is None if all the values belong to the rest.
        """
        ends = self.size * np.cumsum([len(self.offsets), len(self.columns)])
        total = int(ends[1]) + self.rest.shape[1]
        if places is None:
            flat = values
        elif is_traced((values, places)):
            flat = jnp.zeros(total, values.dtype).at[places].add(values, mode="drop")
        else:
            flat = np.zeros(total + 1, complex if is_complex(values) else float)
            np.add.at(flat, np.asarray(places), np.asarray(values))
        diagonals, rows = (flat[a:b].reshape(-1, self.size) for a, b in ((0, ends[0]), ends))
        return diagonals, rows, flat[ends[1] : total]

    def product(self, packed: Sequence[Numeric], x: jax.Array) -> jax.Array:
        """The product with the last axis of `x`, for the matrix whose values `pack` returned.

        `x` may come with `halo` zeros at both ends of that axis. The result has none.
        """
        diagonals, rows, rest = (replicated(in_precision(part, x.dtype)) for part in packed)
        whole = padded(x, self.halo) if x.shape[-1] == self.size else x

        def shifted(k: int) -> jax.Array:
            return whole[..., self.halo + k : self.halo + k + self.size]

        x = shifted(0)

        def times(values: jax.Array, z: jax.Array) -> jax.Array:
            return scale(jax.lax.broadcast_to_rank(values, z.ndim), z)

        def gather(columns: Numeric) -> jax.Array:
            return x.at[..., columns].get(mode="promise_in_bounds", wrap_negative_indices=False)

        total = jnp.zeros_like(x)
        for values, k in zip(diagonals, self.offsets, strict=True):
            total += times(values, shifted(k))
        if len(rows) > _MOST_UNROLLED:
            total += times(rows, gather(self.columns)).sum(-2)
        else:
            for values, columns in zip(rows, self.columns, strict=True):
                total += times(values, gather(columns))
        if not len(rest):
            return total
        sums = total.at[..., self.rest[0]]
        return sums.add(times(rest, gather(self.rest[1])), mode="drop", wrap_negative_indices=False)


def packing_for_traced(indices: jax.Array, size: int) -> Packing:
    """The packing for traced `indices`, whose pattern is unknown: all entries go to the rest."""
    rows, columns, inside = coordinates(jnp.asarray(indices), size, jnp)
    rest = jnp.stack([jnp.where(inside, rows, size), jnp.where(inside, columns, 0)])
    return Packing((), np.zeros((0, size), np.int32), rest)


def packing_for(indices: np.ndarray, size: int) -> tuple[Packing, np.ndarray]:
    """The packing for concrete `indices` in a matrix with `size` rows, and each entry's place.

    A place is an index into the values of the three parts, flattened and joined. The place of
    padding lies just beyond their end.
    """
    rows, columns, inside = coordinates(indices, size, np)
    flat_indices = rows[inside].astype(np.int64) * size + columns[inside]
    keys, key_of_entry = np.unique(flat_indices, return_inverse=True)
    rows, columns = np.divmod(keys, size)

    counts = np.bincount(columns - rows + size, minlength=2 * size)
    fullest = np.argsort(-counts, kind="stable")[:_MOST_DIAGONALS]
    offsets = np.sort(fullest[counts[fullest] >= _FILL * size]) - size
    banded = np.isin(columns - rows, offsets)
    places = np.searchsorted(offsets, columns - rows) * size + rows

    off_band = np.flatnonzero(~banded)
    # The entries are sorted by row, so this numbers those of each row from 0.
    slots = np.arange(len(off_band)) - np.searchsorted(rows[off_band], rows[off_band])
    width = int(np.count_nonzero(np.bincount(slots) >= _FILL * size))
    slotted, rest, slots = off_band[slots < width], off_band[slots >= width], slots[slots < width]
    table = np.tile(np.arange(size, dtype=np.int32), (width, 1))
    table[slots, rows[slotted]] = columns[slotted]
    places[slotted] = (len(offsets) + slots) * size + rows[slotted]
    end = (len(offsets) + width) * size + len(rest)
    places[rest] = np.arange(end - len(rest), end)

    all_places = np.full(len(indices), end)
    all_places[inside] = places[key_of_entry]
    pairs = np.stack([rows[rest], columns[rest]]).astype(np.int32)
    return Packing(tuple(offsets.tolist()), table, pairs), all_places
