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
from ..._jax.trees import by_parts, complexify, is_complex, scale, weighted_sum
from ..._jax.types import PyTree
from ..exponentials.spectrum import probe_like
from ..products.storage import Matrix, Storage, as_dense, row_sums, with_rows_scaled

_SINGULAR = 0.01  # A singular matrix leaves more than this share of a right-hand side unsolved.


class Factored(NamedTuple):
    """A matrix that is ready for solves. Its rows are scaled, so their units do not matter."""

    scales: jax.Array  # For each row. They are NaN if the matrix could not be factored.
    packed: PyTree  # The scaled matrix. Derivatives pass through this, and not the factors.
    factors: PyTree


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
        """The same for the transpose. By default `_solution` has to be linear code."""
        return jax.vjp(functools.partial(self._solution, factored), b)[1](b)[0]

    @jax.jit
    def factor(self, matrix: Matrix) -> Factored:
        """`matrix`, made ready for `solve`."""
        scales = 1 / row_sums(frozen(matrix))
        matrix = with_rows_scaled(matrix, scales)
        factored = Factored(scales, self.storage.pack(matrix), self._factors(frozen(matrix)))
        return factored._replace(scales=jnp.where(self._is_sound(factored), scales, jnp.nan))

    @jax.jit  # A flow has many solves, which then share one trace.
    def solve(self, factored: Factored, b: jax.Array) -> jax.Array:
        """The x whose product with the matrix is `b`."""
        if is_complex(b) and not _is_complex(factored):
            return by_parts(functools.partial(self.solve, factored), b)
        b, constant = complexify(b) if _is_complex(factored) else b, frozen(factored)
        return jax.lax.custom_linear_solve(
            functools.partial(self.storage.product, factored.packed),
            weighted_sum([factored.scales], [b]),
            lambda _, b: self._solution(constant, b),
            lambda _, b: self._transposed_solution(constant, b),
        )

    def is_regular(self, factored: Factored) -> jax.Array:
        """Whether the matrix has solutions that this solver can find."""
        return jnp.isfinite(factored.scales).all()

    def _is_sound(self, factored: Factored) -> jax.Array:
        """Whether a trial solve leaves a residual that rounding explains."""
        factored = frozen(factored)
        b = trial_vector(factored)
        x = self._solution(factored, b)
        residual = abs(self.storage.product(factored.packed, x) - b).max()
        rounding = scale(jnp.sqrt(jnp.finfo(b.dtype).eps), abs(x).max())
        return residual <= jnp.minimum(rounding, _SINGULAR)


def trial_vector(factored: Factored) -> jax.Array:
    """A right-hand side with entries near 1, which only chance would put in a singular range."""
    b = probe_like(factored.scales)
    return complexify(b) if _is_complex(factored) else b


def _is_complex(factored: Factored) -> bool:
    return any(map(is_complex, jax.tree.leaves(factored.packed)))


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
