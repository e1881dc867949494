"""The protocol of a linear solver, and the solvers for dense and for diagonal matrices.

A solver never returns a wrong solution. If it cannot find the right one, it returns NaN.
"""

import abc
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._jax.derivatives import frozen
from ..._jax.trees import by_parts, complexify, in_precision, is_complex, weighted_sum
from ..._jax.types import PyTree
from ..exponentials.spectrum import probe_like
from ..products.storage import (
    Matrix,
    Storage,
    as_dense,
    row_sums,
    transposed,
    with_columns_scaled,
    with_rows_scaled,
)

_SWEEPS = 3  # Of scaling the columns. One evens out the units of two fields.


class Factored(NamedTuple):
    """A matrix that is ready for solves. It is scaled, so that its units do not matter."""

    row_scales: jax.Array  # They are NaN if the matrix could not be factored.
    column_scales: jax.Array
    packed: PyTree  # The scaled matrix. Derivatives pass through this, and not the factors.
    factors: PyTree
    condition: jax.Array  # About how much a solve magnifies an error in its right-hand side.

    @property
    def is_regular(self) -> jax.Array:
        return jnp.isfinite(self.row_scales).all()

    @property
    def is_complex(self) -> bool:
        return any(map(is_complex, jax.tree.leaves(self.packed)))


class LinearSolver(eqx.Module):
    """Solves systems with any matrix that suits its `storage`, along the last axis of an array."""

    storage: Storage

    @abc.abstractmethod
    def _factors(self, matrix: Matrix) -> PyTree:
        """The work on `matrix` that all right-hand sides share."""

    @abc.abstractmethod
    def _solution(self, factored: Factored, b: jax.Array) -> jax.Array:
        """The solution for the scaled matrix. It need not be differentiable."""

    def _transposed_solution(self, factored: Factored, b: jax.Array) -> jax.Array:
        """The solution for the scaled transpose. By default `_solution` must be linear."""
        return jax.vjp(functools.partial(self._solution, factored), b)[1](b)[0]

    @jax.jit
    def factor(self, matrix: Matrix) -> Factored:
        """`matrix`, made ready for `solve`."""
        rows, columns = _equilibration(frozen(matrix))
        matrix = with_columns_scaled(with_rows_scaled(matrix, rows), columns)
        packed, factors = self.storage.pack(matrix), self._factors(frozen(matrix))
        factored = Factored(rows, columns, packed, factors, jnp.ones((), rows.dtype))
        is_sound, condition = self._trial(frozen(factored))
        return factored._replace(row_scales=jnp.where(is_sound, rows, jnp.nan), condition=condition)

    @jax.jit  # A flow has many solves, which then share one trace.
    def solve(self, factored: Factored, b: jax.Array) -> jax.Array:
        """The x whose product with the matrix is `b`."""
        if is_complex(b) and not factored.is_complex:
            return by_parts(functools.partial(self.solve, factored), b)
        b, constant = complexify(b) if factored.is_complex else b, frozen(factored)
        rows = factored.row_scales
        x = jax.lax.custom_linear_solve(
            functools.partial(self.storage.product, factored.packed),
            weighted_sum([rows], [in_precision(b, rows.dtype)]),
            lambda _, b: self._solution(constant, b),
            lambda _, b: self._transposed_solution(constant, b),
        )
        return weighted_sum([factored.column_scales], [x]).astype(b.dtype)

    def _trial(self, factored: Factored) -> tuple[jax.Array, jax.Array]:
        """From one solve: whether the factors are sound, and the `condition`.

        They are if rounding explains the residual, and leaves a quarter of the digits. Only by
        chance would a singular matrix have this right-hand side in its range.
        """
        b = probe_like(factored.row_scales)
        b, eps = complexify(b) if factored.is_complex else b, float(jnp.finfo(b.dtype).eps)
        x = self._solution(factored, b)
        residual, size = abs(self.storage.product(factored.packed, x) - b).max(), abs(x).max()
        keeps_digits = jnp.maximum(residual, eps * size) <= eps**0.25
        return keeps_digits & (residual <= eps**0.5 * size), size


def _equilibration(matrix: Matrix) -> tuple[jax.Array, jax.Array]:
    """Scales after which the moduli in each row sum to 1, and those in each column nearly."""

    def sweep(_: jax.Array, scales: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        columns = 1 / row_sums(transposed(with_rows_scaled(matrix, scales[0])))
        return 1 / row_sums(with_columns_scaled(matrix, columns)), columns

    rows = 1 / row_sums(matrix)
    return jax.lax.fori_loop(0, _SWEEPS, sweep, (rows, jnp.ones_like(rows)))


class ByInverse(LinearSolver):
    """For a dense matrix. A product with the inverse is faster than two triangular solves."""

    def _factors(self, matrix: Matrix) -> jax.Array:
        return jnp.linalg.inv(as_dense(matrix))

    def _solution(self, factored: Factored, b: jax.Array) -> jax.Array:
        return self.storage.product(factored.factors, b)


class ByDivision(LinearSolver):
    """For a diagonal matrix, such as a lumped mass."""

    def _factors(self, matrix: Matrix) -> jax.Array:
        ones = jnp.ones(matrix.shape[0], matrix.dtype)
        return 1 / self.storage.product(self.storage.pack(matrix), ones)

    def _solution(self, factored: Factored, b: jax.Array) -> jax.Array:
        return weighted_sum([factored.factors], [b])
