"""Linear systems that are solved by products with their matrix alone, by JAX's Krylov methods."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import bicgstab, gmres
from jax.typing import ArrayLike

from ..._jax.trees import cast, from_real_parts, real_dtype, real_parts, scale
from ..._jax.types import PyTree
from ...jaxprs.varying import with_all_varying
from ..products.sparse import Entries, to_scipy
from ..products.storage import Matrix, Storage
from .solver import Factored, LinearSolver

_BASIS, _RESTARTS = 40, 100  # Of GMRES.
_MOST_ITERATIONS = 4000  # Of BiCGStab.
_Product = Callable[[jax.Array], jax.Array]


def solve_iteratively(product: Callable[[PyTree], PyTree], b: PyTree) -> tuple[PyTree, jax.Array]:
    """The x with `product(x) = b`, and whether it was found.

    The unknowns are the real and imaginary parts, so `product` need only be real-linear.
    """
    dtype = real_dtype(b)
    flat, unravel = ravel_pytree(jax.tree.map(lambda x: x.astype(dtype), real_parts(b)))

    def as_state(x: jax.Array) -> PyTree:
        return cast(from_real_parts(unravel(x), b), b)

    def flat_product(x: jax.Array) -> jax.Array:
        parts = jax.tree.leaves(real_parts(product(as_state(x))))
        return jnp.concatenate([part.ravel().astype(dtype) for part in parts])

    x = jax.lax.custom_linear_solve(flat_product, flat, _iterated, _iterated)
    return as_state(x), jnp.isfinite(x).all()


def converges_quickly(matrix: Entries) -> bool:
    """Whether a trial solve with a concrete matrix takes few iterations. Then it is regular."""
    from scipy.sparse import diags_array, linalg

    whole, b = to_scipy(matrix), np.random.default_rng(0).uniform(size=matrix.shape[0])
    with np.errstate(all="ignore"):
        scaled = diags_array(1 / abs(whole).sum(axis=1)) @ whole
        x = linalg.bicgstab(scaled, b, rtol=1e-9, maxiter=50)[0]
        return bool(abs(scaled @ x - b).max() < 1e-6 and abs(x).max() < 1e4)


class Iterative(LinearSolver):
    """For a sparse matrix that is too large to factor, or whose pattern is not known ahead.

    The scaling of its rows and columns is its preconditioner, much as Jacobi's would be.
    """

    def _factors(self, matrix: Matrix) -> jax.Array:
        """For each row: the factor that makes its diagonal entry positive."""
        rows, columns = matrix.indices.T
        on_diagonal = jnp.where(rows == columns, matrix.values, 0)
        diagonal = jnp.zeros(matrix.shape[0], matrix.dtype).at[rows].add(on_diagonal, mode="drop")
        return jnp.where(diagonal == 0, 1, jnp.sign(diagonal).conj())

    def _solution(self, factored: Factored, b: jax.Array) -> jax.Array:
        return with_all_varying(functools.partial(_solved, False), self.storage, factored, b)

    def _transposed_solution(self, factored: Factored, b: jax.Array) -> jax.Array:
        return with_all_varying(functools.partial(_solved, True), self.storage, factored, b)


def _solved(is_transposed: bool, storage: Storage, factored: Factored, b: jax.Array) -> jax.Array:
    """`_iterated` for each vector along the last axis of `b`, since each has a unit of its own."""
    if b.ndim > 1:
        return jax.vmap(functools.partial(_solved, is_transposed, storage, factored))(b)
    plain, signs = functools.partial(storage.product, factored.packed), factored.factors

    def product(x: jax.Array) -> jax.Array:
        return signs * (jax.vjp(plain, x)[1](x)[0] if is_transposed else plain(x))

    return _iterated(product, signs * b, factored.condition)


def _iterated(product: _Product, b: jax.Array, condition: ArrayLike = 1.0) -> jax.Array:
    """The x with `product(x) = b`, or NaN if its residual stays too large for that `condition`.

    BiCGStab is the faster, but can stall or break down, as it does on waves. GMRES then takes over.
    """
    # JAX's methods take a norm below the rounding of 1 for 0, so the unit of b must not reach them.
    largest = abs(b).max()
    unit = jnp.where(largest > 0, largest, 1)
    b, eps, norm = scale(1 / unit, b), float(np.finfo(b.dtype).eps), jnp.linalg.norm
    wanted = jnp.clip(10 * eps**0.75 / condition, eps, eps**0.75) * norm(b)

    def allowed(x: jax.Array) -> jax.Array:
        """The rounding of the product sets a floor."""
        return 10 * (wanted + eps * norm(x))

    with jax.numpy_dtype_promotion("standard"):
        x = bicgstab(product, b, tol=0.0, atol=wanted, maxiter=_MOST_ITERATIONS)[0]
        x = jnp.where(norm(product(x) - b) < norm(b), x, 0)
        settings = {"restart": _BASIS, "maxiter": _RESTARTS, "solve_method": "incremental"}
        x = gmres(product, b, x, tol=0.0, atol=allowed(x) / 2, **settings)[0]
    is_solved = norm(product(x) - b) <= jnp.minimum(allowed(x), eps**0.25 * norm(b))
    return jnp.where(is_solved, scale(unit, x), jnp.nan)
