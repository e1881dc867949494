"""Linear terms advanced by a matrix exponential."""

from typing import Any

import jax
import jax.numpy as jnp

from ..numerics.expm import expm
from ..tracing.devices import as_tuning
from ..tracing.trees import PyTree, cast, complexify, in_precision, is_complex, real_dtype, scale
from .base import Bound, Operator, overrides_flow
from .context import Context, evaluate


class Linear(Operator):
    """The term `matrix @ y` along `axis` of each array of the state, advanced exactly.

    `matrix` is square, or a function of `args` that returns one. With a tuple of axes, the term
    is the sum of the products along each, as for a Laplacian on a square grid.

    >>> rotation = js.Linear(jnp.array([[0.0, -1.0], [1.0, 0.0]]))
    >>> js.solve([rotation], (0, jnp.pi), jnp.array([1.0, 1.0]), steps=1).y.round(12).tolist()
    [-1.0, -1.0]
    """

    matrix: Any
    axis: int | tuple[int, ...]
    exact = True
    analytic = True

    def __init__(self, matrix: Any, axis: int | tuple[int, ...] = -1) -> None:
        self.matrix = jnp.asarray(matrix) if isinstance(matrix, list | tuple) else matrix
        self.axis = tuple(axis) if isinstance(axis, list | tuple) else int(axis)

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> jax.Array:
        return _BoundLinear(self.matrix, self._axes(), as_tuning(None)).prepare(h, y, args)

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        return _along_each(self._axes(), prepared, y)

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        matrix = in_precision(evaluate(self.matrix, args), real_dtype(y))
        terms = [_along_each((axis,), matrix, y) for axis in self._axes()]
        return jax.tree.map(lambda *parts: sum(parts), *terms)

    def result_like(self, context: Context) -> PyTree:
        _, matrix = context.coefficient("matrix", self.matrix)
        for leaf in jax.tree.leaves(context.y):
            sizes = [leaf.shape[a] if -leaf.ndim <= a < leaf.ndim else None for a in self._axes()]
            if not sizes or any(matrix.shape != (size, size) for size in sizes):
                raise ValueError(
                    f"{context.label} has a matrix of shape {matrix.shape}, but needs a square one "
                    f"that matches axis {self.axis} of the state, whose shape is {leaf.shape}."
                )
        if overrides_flow(type(self), Linear):
            return super().result_like(context)
        return complexify(context.y) if is_complex(matrix) else context.y

    def bind_to(self, context: Context) -> Operator:
        if overrides_flow(type(self), Linear):
            return self
        matrix, _ = context.coefficient("matrix", self.matrix)
        return _BoundLinear(matrix, self._axes(), context.tune_for, bool(self.exact))

    def _axes(self) -> tuple[int, ...]:
        return tuple(map(int, self.axis)) if isinstance(self.axis, tuple) else (self.axis,)


class _BoundLinear(Bound):
    matrix: Any
    axes: tuple[int, ...]
    tune_for: str
    exact: bool = True

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> jax.Array:
        matrix = in_precision(evaluate(self.matrix, args), real_dtype(y))
        return expm(scale(h, complexify(matrix) if is_complex(h) else matrix), self.tune_for)

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        return cast(_along_each(self.axes, prepared, y), y)


def _along_each(axes: tuple[int, ...], matrix: jax.Array, y: PyTree) -> PyTree:
    def apply(x: jax.Array) -> jax.Array:
        if is_complex(x) and not is_complex(matrix):  # Two real products, not the four of one.
            return jax.lax.complex(*jax.vmap(apply)(jnp.stack([x.real, x.imag])))
        x = complexify(x) if is_complex(matrix) else x
        a = matrix.astype(x.dtype)
        for axis in axes:
            if axis % x.ndim == x.ndim - 1:
                x = jnp.matmul(x, a.T, precision="highest")
            else:
                x = jnp.moveaxis(jnp.tensordot(a, x, (1, axis), precision="highest"), 0, axis)
        return x

    return jax.tree.map(apply, y)
