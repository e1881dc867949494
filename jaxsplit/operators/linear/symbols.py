"""What a Fourier symbol holds for each mode: a number, or a matrix that couples the fields."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, Protocol

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from ..._jax.exchanges import made_whole, tiled_again
from ..._jax.trees import added, scale, weighted_sum
from ..._jax.types import PyTree
from ...numerics.exponentials.expm import expm
from ...numerics.exponentials.phi import phis
from .coefficient import Coefficient


class SymbolKind(Protocol):
    """The arithmetic of one kind of symbol."""

    is_diagonal: ClassVar[bool]

    def shaped(self, symbol: jax.Array) -> jax.Array:
        """`symbol` with the rank that the other members need."""

    def phis(self, z: jax.Array, count: int) -> list[jax.Array]:
        """The list of phi(k, z) for each mode, with k from 0 to `count`."""

    def resolvent(self, z: jax.Array) -> jax.Array:
        """The inverse of 1 - z for each mode."""

    def weighted_sum(self, factors: Sequence[jax.Array], modes: Sequence[jax.Array]) -> jax.Array:
        """The sum over k of `factors[k]` times `modes[k]`."""

    def of_diagonal(self, numbers: jax.Array) -> jax.Array:
        """The symbol of this kind that acts as one with these `numbers` does."""


@dataclasses.dataclass(frozen=True)
class Numbers:
    """A symbol with a number for each mode. It lines up with the last axes of the state."""

    is_diagonal: ClassVar[bool] = True

    def shaped(self, symbol: jax.Array) -> jax.Array:
        return symbol

    def phis(self, z: jax.Array, count: int) -> list[jax.Array]:
        return phis(z, count)

    def resolvent(self, z: jax.Array) -> jax.Array:
        return 1 / (1 - z)

    def weighted_sum(self, factors: Sequence[jax.Array], modes: Sequence[jax.Array]) -> jax.Array:
        return weighted_sum(factors, modes)

    def of_diagonal(self, numbers: jax.Array) -> jax.Array:
        return numbers


@dataclasses.dataclass(frozen=True)
class Matrices:
    """A symbol of shape (m, m, *grid), for a state of shape (m, *grid)."""

    fields: int  # That is m.
    grid_rank: int
    tune_for: str
    is_diagonal: ClassVar[bool] = False

    def shaped(self, symbol: jax.Array) -> jax.Array:
        return jnp.expand_dims(symbol, tuple(range(2, self.grid_rank + 4 - symbol.ndim)))

    def phis(self, z: jax.Array, count: int) -> list[jax.Array]:
        """By squaring, which unlike eigenvectors also serves a defective matrix."""
        return expm(z, self.tune_for, count)

    def resolvent(self, z: jax.Array) -> jax.Array:
        matrices = jnp.moveaxis(self.of_diagonal(jnp.ones((), z.dtype)) - z, (0, 1), (-2, -1))
        return jnp.moveaxis(jnp.linalg.inv(matrices), (-2, -1), (0, 1))

    def weighted_sum(self, factors: Sequence[jax.Array], modes: Sequence[jax.Array]) -> jax.Array:
        pairs = zip(factors, made_whole((0,), modes), strict=False)
        terms = (scale(a[:, j], x[j : j + 1]) for a, x in pairs for j in range(self.fields))
        return tiled_again((0,), added(terms))

    def of_diagonal(self, numbers: jax.Array) -> jax.Array:
        on_diagonal = self.shaped(jnp.eye(self.fields, dtype=bool))
        return jnp.where(on_diagonal, jax.lax.broadcast_to_rank(numbers, on_diagonal.ndim), 0)


def converted(symbol: Coefficient, kind: SymbolKind, wanted: SymbolKind) -> Coefficient:
    """A constant `symbol` of one `kind` as one of the `wanted` kind, so that two can be added."""
    return Coefficient(Partial(_converted, symbol, kind, wanted), False)


def _converted(
    symbol: Coefficient, kind: SymbolKind, wanted: SymbolKind, args: PyTree
) -> jax.Array:
    value = jnp.asarray(symbol(None, args))
    return wanted.of_diagonal(value) if kind.is_diagonal else wanted.shaped(value)
