"""Gaussian elimination on a small matrix I - gamma h J, to solve several systems with it.

A sparse matrix is eliminated entry by entry, in an order that is fixed ahead. Under `vmap` each
operation then runs over all cells at once, and nothing branches. Its pivots are on the diagonal,
where they do not depend on the units of the unknowns, and are 1 for a short step.

A mode that grows at the rate 1 / (gamma h) makes the matrix singular. Near that pole a pivot is
tiny. Beyond it the determinant is negative, and an implicit step damps the mode with no sign of an
error, as when it misses an ignition. Neither step can be trusted.
"""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve

from ..._jax.derivatives import frozen
from ..._jax.trees import is_complex
from ...jaxprs.partials import Place

Unknowns = list[jax.Array]  # A scalar for each unknown, or one vector that holds them all.


class Factors(NamedTuple):
    solve: Callable[[Unknowns], Unknowns]
    # Whether a step with this change is short of any pole. One of a mode at rest does no harm.
    trusts: Callable[[Unknowns], jax.Array]


class Pivot(NamedTuple):
    """One step of an elimination."""

    unknown: int
    rows: list[int]  # Those that are left, and have an entry in the pivot's column.
    columns: list[int]  # Those that are left, and have an entry in the pivot's row.


def markowitz_order(size: int, pattern: Collection[Place]) -> list[Pivot]:
    """The pivots for a matrix with this pattern. Each in turn is that which costs the least."""
    filled, left, pivots = _as_matrix(size, pattern), list(range(size)), list[Pivot]()
    while left:
        np.fill_diagonal(filled, False)
        k = left.pop(int(np.argmin((filled.sum(0) * filled.sum(1))[left])))
        pivots.append(Pivot(k, *(np.flatnonzero(x).tolist() for x in (filled[:, k], filled[k]))))
        filled |= np.outer(filled[:, k], filled[k])
        filled[k] = filled[:, k] = False
    return pivots


def products_in(pivots: list[Pivot]) -> int:
    """The number of products that an elimination takes."""
    return sum(len(pivot.rows) * len(pivot.columns) for pivot in pivots)


def sparse_factors(pivots: list[Pivot], scaled: Mapping[Place, jax.Array]) -> Factors:
    """The factors of I - `scaled`, whose pattern gave these `pivots`."""
    if not scaled:
        return Factors(lambda b: b, lambda change: jnp.asarray(True))
    one = jnp.ones_like(next(iter(scaled.values())))
    a = {place: -x for place, x in scaled.items()}
    a |= {(k, k): one + a[k, k] if (k, k) in a else one for k, _, _ in pivots}
    for k, rows, columns in pivots:
        for i in rows:
            a[i, k] /= a[k, k]
            for j in columns:
                change = a[i, k] * a[k, j]
                a[i, j] = a[i, j] - change if (i, j) in a else -change

    def solve(b: Unknowns) -> Unknowns:
        x = list(b)
        for k, rows, _ in pivots:
            for i in rows:
                x[i] -= a[i, k] * x[k]
        for k, _, columns in reversed(pivots):
            x[k] = functools.reduce(jnp.subtract, (a[k, j] * x[j] for j in columns), x[k]) / a[k, k]
        return x

    def trusts(change: Unknowns) -> jax.Array:
        tests = [abs(a[k, k]) > _least_pivot(one.dtype) for k, _, _ in pivots]
        for block in _blocks(len(pivots), scaled):
            is_at_rest = functools.reduce(jnp.logical_and, (change[k] == 0 for k in block))
            tests.append(is_at_rest | ~_is_negative([a[k, k] for k in block]))
        return functools.reduce(jnp.logical_and, tests)

    return Factors(solve, trusts)


def _blocks(size: int, pattern: Collection[Place]) -> list[np.ndarray]:
    """The groups of unknowns that all affect each other. Each has a determinant of its own."""
    from scipy.sparse.csgraph import connected_components  # It is slow to import.

    count, labels = connected_components(_as_matrix(size, pattern), connection="strong")
    return [np.flatnonzero(labels == k) for k in range(count)]


def _as_matrix(size: int, pattern: Collection[Place]) -> np.ndarray:
    matrix = np.zeros((size, size), bool)
    for place in pattern:
        matrix[place] = True
    return matrix


def _is_negative(factors: Unknowns) -> jax.Array:
    """Whether the product of all entries of `factors` is negative. A complex one has no sign."""
    if is_complex(factors[0]):
        return jnp.asarray(False)
    return functools.reduce(
        jnp.logical_xor, (jnp.logical_xor.reduce(x < 0, axis=None) for x in factors)
    )


def dense_factors(scaled: jax.Array) -> Factors:
    """The factors of I - `scaled`, with rows exchanged as needed.

    Those pivots depend on the units, so a pole is told by the diagonal of the inverse instead.
    """
    identity = jnp.eye(len(scaled), dtype=scaled.dtype)
    factors = lu_factor(identity - scaled)

    def trusts(change: Unknowns) -> jax.Array:
        lu, rows = frozen(factors)
        largest = abs(jnp.diagonal(lu_solve((lu, rows), identity))).max()
        signs = jnp.where(rows == np.arange(len(rows), dtype=rows.dtype), 1, -1).astype(lu.dtype)
        is_beyond = _is_negative([signs * jnp.diagonal(lu)])
        return (largest * _least_pivot(lu.dtype) < 1) & (~is_beyond | (change[0] == 0).all())

    return Factors(lambda b: [lu_solve(factors, b[0])], trusts)


def _least_pivot(dtype: np.dtype) -> float:
    """A pivot this small costs a third of the digits."""
    return float(np.finfo(dtype).eps) ** (1 / 3)
