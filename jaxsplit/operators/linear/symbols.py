"""What a Fourier symbol holds for each mode: a number, or a matrix that couples the fields."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from ..._jax.trees import added, scale, weighted_sum
from ..._jax.types import PyTree
from ...numerics.exponentials.expm import expm
from ...numerics.exponentials.phi import phis
from .coefficient import Coefficient


@dataclasses.dataclass(frozen=True)
class Numbers:
    """A symbol with a number for each mode. It lines up with the last axes of the state."""

    commute = True

    def phis(self, z: jax.Array, count: int) -> list[jax.Array]:
        """The list of phi(k, z) for each mode, with k from 0 to `count`."""
        return phis(z, count)

    def resolvent(self, z: jax.Array) -> jax.Array:
        """The inverse of 1 - z for each mode."""
        return 1 / (1 - z)

    def weighted_sum(self, factors: Sequence[jax.Array], modes: Sequence[jax.Array]) -> jax.Array:
        """The sum over k of `factors[k]` times `modes[k]`."""
        return weighted_sum(factors, modes)

    def converted(self, symbol: Coefficient, kind: "Numbers") -> Coefficient:
        """A constant `symbol` of another `kind`, as one of this kind."""
        return symbol

    def shaped(self, symbol: jax.Array) -> jax.Array:
        """`symbol` with the rank that the other members need."""
        return symbol


@dataclasses.dataclass(frozen=True)
class Matrices(Numbers):
    """A symbol of shape (m, m, *grid), for a state of shape (m, *grid)."""

    fields: int  # That is m.
    grid_rank: int
    tune_for: str
    commute = False

    def phis(self, z: jax.Array, count: int) -> list[jax.Array]:
        """By squaring, which unlike eigenvectors also serves a defective matrix."""
        return expm(z, self.tune_for, count)

    def resolvent(self, z: jax.Array) -> jax.Array:
        matrices = jnp.moveaxis(_on_the_diagonal(self, jnp.ones((), z.dtype)) - z, (0, 1), (-2, -1))
        return jnp.moveaxis(jnp.linalg.inv(matrices), (-2, -1), (0, 1))

    def weighted_sum(self, factors: Sequence[jax.Array], modes: Sequence[jax.Array]) -> jax.Array:
        pairs = zip(factors, modes, strict=False)
        return added(scale(a[:, j], x[j : j + 1]) for a, x in pairs for j in range(self.fields))

    def converted(self, symbol: Coefficient, kind: Numbers) -> Coefficient:
        return Coefficient(Partial(_as_matrices, self, kind, symbol), False)

    def shaped(self, symbol: jax.Array) -> jax.Array:
        return jnp.expand_dims(symbol, tuple(range(2, self.grid_rank + 4 - symbol.ndim)))


def _as_matrices(wanted: Matrices, kind: Numbers, symbol: Coefficient, args: PyTree) -> jax.Array:
    value = jnp.asarray(symbol(None, args))
    return _on_the_diagonal(wanted, value) if kind.commute else wanted.shaped(value)


def _on_the_diagonal(kind: Matrices, numbers: jax.Array) -> jax.Array:
    is_diagonal = kind.shaped(jnp.eye(kind.fields, dtype=bool))
    return jnp.where(is_diagonal, jax.lax.broadcast_to_rank(numbers, is_diagonal.ndim), 0)
