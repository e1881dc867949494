"""One explicit Runge-Kutta step, in the shape that XLA runs fastest.

XLA fuses a stencil into the next one and then recomputes it for every neighbour. So a field that
couples entries gets a loop over its stages, which stores each one, while a pointwise field gets
its stages written out, so that they fuse.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._trees import PyTree, add_scaled, real_dtype, scale, take
from .structure import is_tiny, structure
from .tableau import Tableau, stability_polynomial

VectorField = Callable[[jax.Array, PyTree], PyTree]


def runge_kutta(f: VectorField, tableau: Tableau, t: jax.Array, h: jax.Array, y: PyTree) -> PyTree:
    found = structure(f, t, y)
    fuse = found.pointwise or is_tiny(y) or len(tableau.b) == 1
    polynomial = stability_polynomial(tableau)
    if found.affine and polynomial.all():
        return _horner(f, polynomial, t, h, y, fuse)
    if fuse:
        return _written_out(f, tableau, t, h, y)
    chained = not np.tril(tableau.a, -2).any()
    return (_chained if chained else _stored)(f, tableau, t, h, y)


def _constant(values: Any, h: jax.Array) -> Any:
    return np.asarray(values, real_dtype(h))


def _horner(
    f: VectorField, polynomial: np.ndarray, t: jax.Array, h: jax.Array, y: PyTree, fuse: bool
) -> PyTree:
    """On an affine field a step is a polynomial in it, which needs no sum of stages."""
    ratios = (polynomial[1:] / polynomial[:-1])[::-1]
    if not fuse:
        sizes = scale(_constant(ratios, h), h)
        return jax.lax.scan(lambda z, size: (add_scaled(y, size, f(t, z)), None), y, sizes)[0]
    z = y
    for ratio in ratios.tolist():
        z = add_scaled(y, ratio * h, f(t, z))
    return z


def _written_out(f: VectorField, tableau: Tableau, t: jax.Array, h: jax.Array, y: PyTree) -> PyTree:
    slopes: list[PyTree] = []

    def combine(weights: tuple[float, ...]) -> PyTree:
        total = y
        for weight, slope in zip(weights, slopes, strict=False):
            if weight:
                total = add_scaled(total, weight * h, slope)
        return total

    for row, node in zip(tableau.a, tableau.c, strict=True):
        slopes.append(f(t + node * h, combine(row)))
    return combine(tableau.b)


def _chained(f: VectorField, tableau: Tableau, t: jax.Array, h: jax.Array, y: PyTree) -> PyTree:
    """Each stage needs only the one before, as in classical RK4, so one running sum will do."""

    def stage(carry: tuple[PyTree, PyTree], sizes: jax.Array) -> tuple[Any, None]:
        point, total = carry
        slope = f(t + sizes[0], point)
        return (add_scaled(y, sizes[1], slope), add_scaled(total, sizes[2], slope)), None

    rows = np.column_stack([tableau.c, [*tableau.c[1:], 0.0], tableau.b])
    return jax.lax.scan(stage, (y, y), scale(_constant(rows, h), h))[0][1]


def _stored(f: VectorField, tableau: Tableau, t: jax.Array, h: jax.Array, y: PyTree) -> PyTree:
    count = len(tableau.b)

    def stage(carry: tuple[PyTree, PyTree], row: Any) -> tuple[Any, None]:
        (point, slopes), (index, offset, sizes) = carry, row
        slope = f(t + offset, point)
        slopes = jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, index, 0), slopes, slope
        )
        point = y
        for k in range(count):
            point = add_scaled(point, sizes[k], take(slopes, k))
        return (point, slopes), None

    blank = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(count, *x.shape)), y)
    following = scale(_constant([*tableau.a[1:], tableau.b], h), h)
    rows = np.arange(count), scale(_constant(tableau.c, h), h), following
    return jax.lax.scan(stage, (y, blank), rows)[0][0]
