"""Gaussian elimination on a small matrix I - gamma h J, to solve several systems with it.

A sparse matrix is eliminated entry by entry, in an order that is fixed ahead. Under `vmap` each
operation then runs over all cells at once, and nothing branches. Its pivots are on the diagonal,
where they do not depend on the units of the unknowns, and are 1 for a short step. A pivot far below
1 means that the step is near a pole of the method, for the system or a part of it.
"""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve

from ..._jax.derivatives import frozen
from ...jaxprs.partials import Place

Unknowns = list[jax.Array]  # A scalar for each unknown, or one vector that holds them all.


class Factors(NamedTuple):
    solve: Callable[[Unknowns], Unknowns]
    sound: jax.Array  # False if a pivot is so small that rounding could spoil a solution.


class Pivot(NamedTuple):
    """One step of an elimination."""

    unknown: int
    rows: list[int]  # Those that are left, and have an entry in the pivot's column.
    columns: list[int]  # Those that are left, and have an entry in the pivot's row.


def markowitz_order(size: int, pattern: Collection[Place]) -> list[Pivot]:
    """The pivots for a matrix with this pattern. Each in turn is that which costs the least."""
    filled, pivots = np.zeros((size, size), bool), list[Pivot]()
    for place in pattern:
        filled[place] = True
    left = list(range(size))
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
        return Factors(lambda b: b, jnp.asarray(True))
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

    least = functools.reduce(jnp.minimum, (abs(frozen(a[k, k])) for k, _, _ in pivots))
    return Factors(solve, least > _least_pivot(one.dtype))


def dense_factors(scaled: jax.Array) -> Factors:
    """The factors of I - `scaled`, with rows exchanged as needed.

    Those pivots depend on the units, so a pole is told by the diagonal of the inverse instead.
    """
    identity = jnp.eye(len(scaled), dtype=scaled.dtype)
    factors = lu_factor(identity - scaled)
    largest = abs(jnp.diagonal(lu_solve(frozen(factors), identity))).max()
    return Factors(lambda b: [lu_solve(factors, b[0])], largest * _least_pivot(scaled.dtype) < 1)


def _least_pivot(dtype: np.dtype) -> float:
    """A pivot this small costs a third of the digits."""
    return float(np.finfo(dtype).eps) ** (1 / 3)
