"""Dense and sparse matrices behind one interface: how to store each for its products."""

import abc
from collections.abc import Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ..._jax.trees import combination, complexify, in_precision, is_complex, scale
from ..._jax.types import Numeric, PyTree
from .axes import dense_in_turn
from .sparse import Entries, Packing, coordinates, packing_for, packing_for_traced

Matrix: TypeAlias = Entries | Numeric


def in_precision_of(matrix: Matrix, dtype: DTypeLike) -> Matrix:
    """`matrix` with values in the precision of `dtype`, real or complex as they were."""
    if isinstance(matrix, Entries):
        return Entries(in_precision(matrix.values, dtype), matrix.indices, matrix.shape)
    return in_precision(matrix, dtype)


def as_dense(matrix: Matrix) -> jax.Array:
    if not isinstance(matrix, Entries):
        return jnp.asarray(matrix)
    rows, columns, inside = coordinates(jnp.asarray(matrix.indices), matrix.shape[0], jnp)
    zeros = jnp.zeros(matrix.shape, matrix.dtype)
    return zeros.at[rows, columns].add(jnp.where(inside, matrix.values, 0))


def row_sums(matrix: Matrix) -> jax.Array:
    """For each row: the sum of the moduli of its entries."""
    if not isinstance(matrix, Entries):
        return jnp.abs(matrix).sum(axis=1)
    rows, _, inside = coordinates(jnp.asarray(matrix.indices), matrix.shape[0], jnp)
    moduli = jnp.where(inside, jnp.abs(matrix.values), 0)
    return jnp.zeros(matrix.shape[0], moduli.dtype).at[rows].add(moduli)


def with_rows_scaled(matrix: Matrix, factors: jax.Array) -> Matrix:
    """`matrix` times the `factors`, of which there is one for each row or one for all."""
    values = jnp.asarray(matrix.values if isinstance(matrix, Entries) else matrix)
    values = complexify(values) if is_complex(factors) else values
    if not isinstance(matrix, Entries):
        return scale(factors.reshape(-1, 1), values)
    if factors.ndim:
        factors = factors.at[matrix.indices[:, 0]].get(mode="clip")
    return Entries(scale(factors, values), matrix.indices, matrix.shape)


def with_columns_scaled(matrix: Matrix, factors: jax.Array) -> Matrix:
    return transposed(with_rows_scaled(transposed(matrix), factors))


def transposed(matrix: Matrix) -> Matrix:
    if isinstance(matrix, Entries):
        return Entries(matrix.values, matrix.indices[:, ::-1], matrix.shape)
    return matrix.T


def matrix_sum(matrices: Sequence[Matrix]) -> Matrix:
    """The sum of matrices of one precision. If all are sparse, it lists their entries in turn."""
    if any(map(is_complex, matrices)):
        matrices = [with_rows_scaled(x, jnp.ones((), np.complex64)) for x in matrices]
    if not all(isinstance(x, Entries) for x in matrices):
        return sum(map(as_dense, matrices[1:]), as_dense(matrices[0]))
    indices = jnp.concatenate([jnp.asarray(x.indices).astype(np.int32) for x in matrices])
    return Entries(jnp.concatenate([x.values for x in matrices]), indices, matrices[0].shape)


class Storage(eqx.Module):
    """The way in which matrices of one kind are packed, and then multiplied."""

    @property
    def halo(self) -> int:
        """The zeros that `product` also accepts at each end of a vector, and is faster with."""
        return 0

    def lies_within(self, bandwidth: int) -> bool:
        """Whether all entries are known to lie this near the diagonal."""
        return False

    @abc.abstractmethod
    def pack(self, matrix: Matrix) -> PyTree:
        """The arrays that `product` needs."""

    @abc.abstractmethod
    def product(self, packed: PyTree, x: jax.Array) -> jax.Array:
        """The product of the packed matrix with the last axis of `x`."""

    def mean(self, weights: jax.Array, matrices: Sequence[Matrix]) -> Matrix:
        """The weighted sum of some matrices of this kind, as one of this kind."""
        return matrix_sum(list(map(with_rows_scaled, matrices, weights)))


class AsArray(Storage):
    """Dense matrices."""

    def pack(self, matrix: Matrix) -> jax.Array:
        return as_dense(matrix)

    def product(self, packed: jax.Array, x: jax.Array) -> jax.Array:
        return dense_in_turn(((-1,),), in_precision(packed, x.dtype), x)


class KnownPattern(Storage):
    """Sparse matrices that all have the same indices, which are known ahead."""

    packing: Packing
    places: Numeric

    @classmethod
    def of(cls, indices: Numeric, size: int) -> "KnownPattern":
        return cls(*packing_for(np.asarray(indices), size))

    @property
    def halo(self) -> int:
        return self.packing.halo

    def lies_within(self, bandwidth: int) -> bool:
        return self.packing.is_banded and self.halo <= bandwidth

    def pack(self, matrix: Matrix) -> PyTree:
        return self.packing.pack(matrix.values, self.places)

    def product(self, packed: PyTree, x: jax.Array) -> jax.Array:
        return self.packing.product(packed, x)

    def mean(self, weights: jax.Array, matrices: Sequence[Matrix]) -> Matrix:
        values = combination(weights, [x.values for x in matrices])
        return Entries(values, matrices[0].indices, matrices[0].shape)


class AnyPattern(Storage):
    """Sparse matrices whose indices are known only as the program runs."""

    def pack(self, matrix: Matrix) -> PyTree:
        packing = packing_for_traced(matrix.indices, matrix.shape[0])
        return packing, packing.pack(matrix.values, None)

    def product(self, packed: PyTree, x: jax.Array) -> jax.Array:
        packing, values = packed
        return packing.product(values, x)
