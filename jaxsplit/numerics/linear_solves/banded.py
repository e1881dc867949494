"""A direct solver in plain JAX, for sparse matrices that some numbering makes banded.

Cut into blocks as wide as its band, such a matrix is block tridiagonal: block row k has L(k) below
the diagonal, D(k) on it and U(k) above. Elimination gives the blocks

    G(k) = (D(k) - L(k) G(k - 1) U(k - 1))^-1,

and those alone are stored dense. A solve is one scan down the blocks and one back up:

    z(k) = G(k) (b(k) - L(k) z(k - 1)),    x(k) = z(k) - G(k) U(k) x(k + 1).

Pivots are chosen only within a block. That is stable if the matrix has a definite Hermitian part,
as M - hA has for diffusion, advection and Schrödinger's equation. The trial solve shows if not.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.transforms import vary_like
from ..._jax.trees import full_precision
from ..._jax.types import Numeric, PyTree
from ..products.sparse import coordinates
from ..products.storage import Matrix, Storage
from .solver import Factored, LinearSolver

_LEAST_BLOCK = 32  # Smaller blocks would only make the scans longer.


class Numbering(NamedTuple):
    """The new place of each row and of each column, and the bandwidth that those give."""

    rows: np.ndarray
    columns: np.ndarray
    bandwidth: int

    @classmethod
    def of(cls, indices: np.ndarray, moduli: np.ndarray, size: int) -> "Numbering":
        """The reverse Cuthill-McKee numbering, with the rows arranged to fill the diagonal."""
        from scipy.sparse import csgraph, csr_array

        rows, columns, inside = coordinates(indices, size, np)
        rows, columns = rows[inside], columns[inside]
        partners = _pivot_columns(rows, columns, moduli[inside], size)
        pattern = csr_array((np.ones(len(rows), bool), (partners[rows], columns)), (size, size))
        places = np.argsort(csgraph.reverse_cuthill_mckee(pattern)).astype(np.int32)
        bandwidth = abs(places[partners[rows]] - places[columns]).max(initial=0)
        return cls(places[partners], places, int(bandwidth))


def _pivot_columns(
    rows: np.ndarray, columns: np.ndarray, moduli: np.ndarray, size: int
) -> np.ndarray:
    """A distinct column for each row: its own, or a large entry's if the diagonal has a gap."""
    from scipy.sparse import csgraph, csr_array

    if np.bincount(rows[rows == columns], minlength=size).all():
        return np.arange(size)
    shares = np.nan_to_num(moduli / (moduli.max(initial=0) or 1)) + 1e-30
    costs = csr_array((shares, (rows, columns)), (size, size))
    costs.data = np.round(100 - 10 * np.log(costs.data))  # SciPy can cycle on costs that round.
    try:
        return csgraph.min_weight_full_bipartite_matching(costs)[1]
    except ValueError:  # The pattern is singular, as the trial solve will show.
        return np.arange(size)


class _Coupling(NamedTuple):
    """L or U as padded rows. Both arrays have the axes (block, slot, row)."""

    values: jax.Array
    columns: Numeric  # Within the neighbouring block.

    def product(self, x: jax.Array) -> jax.Array:
        """For one block: its product with the last axis of `x`."""
        picked = x.at[..., self.columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return (jax.lax.broadcast_to_rank(self.values, picked.ndim) * picked).sum(-2)

    def dense(self) -> jax.Array:
        """For one block: its square array."""
        places = jnp.arange(self.values.shape[-1], dtype=self.columns.dtype)
        zeros, rows = jnp.zeros((len(places),) * 2, self.values.dtype), places[None]
        return zeros.at[rows, self.columns].add(self.values, mode="promise_in_bounds")


class _Factors(NamedTuple):
    inverses: jax.Array  # The blocks G.
    below: jax.Array  # The values of L.
    above: jax.Array  # The values of U.


class Banded(LinearSolver):
    """The solver for one pattern of entries. The last block is padded with the identity."""

    row_order: Numeric  # The old row at each new place, with shape (blocks, block size).
    column_places: Numeric
    entry_places: Numeric  # In the flattened blocks D, followed by the values of L and of U.
    neighbours: Numeric  # The columns of L and of U.

    @classmethod
    def of(cls, storage: Storage, indices: np.ndarray, numbering: Numbering) -> "Banded":
        size = len(numbering.rows)
        count = -(-size // max(numbering.bandwidth, _LEAST_BLOCK))
        block = max(numbering.bandwidth, -(-size // count))
        rows, columns, inside = coordinates(indices, size, np)
        rows, columns = numbering.rows[rows[inside]], numbering.columns[columns[inside]]
        places, neighbours = _places_in_blocks(rows.astype(int), columns, count, block)
        entry_places = np.full(len(indices), count * block**2 + neighbours.size)
        entry_places[inside] = places
        order = np.pad(np.argsort(numbering.rows), (0, count * block - size)).astype(np.int32)
        return cls(
            storage, order.reshape(count, block), numbering.columns, entry_places, neighbours
        )

    def _factors(self, matrix: Matrix) -> _Factors:
        (count, block), dtype = self.row_order.shape, matrix.dtype
        end = count * block**2
        flat = jnp.zeros(end + self.neighbours.size, dtype)
        flat = flat.at[self.entry_places].add(matrix.values, mode="drop")
        below, above = flat[end:].reshape(self.neighbours.shape)
        is_padding = np.arange(count * block).reshape(count, block) >= matrix.shape[0]
        identity = jnp.eye(block, dtype=dtype)
        times = functools.partial(jnp.matmul, precision=full_precision(identity))

        def eliminate(coupled: jax.Array, row: PyTree) -> tuple[jax.Array, jax.Array]:
            """`coupled` is G(k - 1) U(k - 1)."""
            diagonal, is_padding, lower, upper = row
            pivot = jnp.where(is_padding[None], identity, diagonal)
            inverse = jnp.linalg.inv(pivot - times(lower.dense(), coupled))
            return times(inverse, upper.dense()), inverse

        couplings = map(_Coupling, (below, above), self.neighbours)
        rows = flat[:end].reshape(count, block, block), is_padding, *couplings
        inverses = jax.lax.scan(eliminate, vary_like(0 * identity, flat), rows)[1]
        return _Factors(inverses, below, above)

    def _solution(self, factored: Factored, b: jax.Array) -> jax.Array:
        inverses, *values = factored.factors
        lower, upper = map(_Coupling, values, self.neighbours)

        def down(z: jax.Array, row: PyTree) -> tuple[jax.Array, jax.Array]:
            inverse, lower, b = row
            z = _times(inverse, b - lower.product(z))
            return z, z

        def up(x: jax.Array, row: PyTree) -> tuple[jax.Array, jax.Array]:
            inverse, upper, z = row
            x = z - _times(inverse, upper.product(x))
            return x, x

        blocks = jnp.moveaxis(b[..., self.row_order], -2, 0)
        zeros = vary_like(jnp.zeros_like(blocks[0]), inverses)
        z = jax.lax.scan(down, zeros, (inverses, lower, blocks))[1]
        x = jax.lax.scan(up, zeros, (inverses, upper, z), reverse=True)[1]
        return jnp.moveaxis(x, 0, -2).reshape(*b.shape[:-1], -1)[..., self.column_places]


def _times(block: jax.Array, x: jax.Array) -> jax.Array:
    """The product with the last axis of `x`. A CPU is faster with the block as the left factor."""
    return jnp.moveaxis(
        jnp.tensordot(block, x, (1, x.ndim - 1), precision=full_precision(x)), 0, -1
    )


def _places_in_blocks(
    rows: np.ndarray, columns: np.ndarray, count: int, block: int
) -> tuple[np.ndarray, np.ndarray]:
    """For entries in the new numbering: their `entry_places`, and the `neighbours`."""
    length, offsets = count * block, columns // block - rows // block
    places = rows * block + columns % block
    is_coupling = offsets != 0
    # A line is a row of L or of U. Equal entries share a slot, so that they add up.
    lines = (offsets > 0) * length + rows
    keys, key_of_entry = np.unique(
        (lines * block + columns % block)[is_coupling], return_inverse=True
    )
    lines, inner_columns = np.divmod(keys, block)
    slots = np.arange(len(keys)) - np.searchsorted(lines, lines)
    neighbours = np.zeros((2, count, slots.max(initial=0) + 1, block), np.int32)
    where = lines // length, lines % length // block, slots, lines % block
    neighbours[where] = inner_columns
    places[is_coupling] = (
        length * block + np.ravel_multi_index(where, neighbours.shape)[key_of_entry]
    )
    return places, neighbours
