"""Linear terms advanced by a matrix exponential."""

from typing import Any

import jax
import jax.numpy as jnp

from .._checks import require_signature
from .._trees import PyTree, complexify, in_precision, is_complex, real_dtype, scale
from .base import Operator, Setting, blaming
from .expm import expm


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
        matrix = self._matrix(y, args)
        return expm(scale(h, complexify(matrix) if is_complex(h) else matrix))

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        for axis in self._axes():
            y = _along(axis, prepared, y)
        return y

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        terms = [_along(axis, self._matrix(y, args), y) for axis in self._axes()]
        return jax.tree.map(lambda *parts: sum(parts), *terms)

    def _axes(self) -> tuple[int, ...]:
        return self.axis if isinstance(self.axis, tuple) else (self.axis,)

    def _matrix(self, y: PyTree, args: PyTree) -> jax.Array:
        matrix = self.matrix(args) if callable(self.matrix) else self.matrix
        return in_precision(matrix, real_dtype(y))

    def _sample(self, setting: Setting) -> PyTree:
        if callable(self.matrix):
            require_signature(f"The matrix of {setting.label}", self.matrix, "args")
        with blaming(setting.label):
            matrix = jax.eval_shape(lambda: self._matrix(setting.y, setting.args))
        for leaf in jax.tree.leaves(setting.y):
            sizes = [leaf.shape[a] if -leaf.ndim <= a < leaf.ndim else None for a in self._axes()]
            if not sizes or any(matrix.shape != (size, size) for size in sizes):
                raise ValueError(
                    f"{setting.label} has a matrix of shape {matrix.shape}, but needs a square one "
                    f"that matches axis {self.axis} of the state, whose shape is {leaf.shape}."
                )
        return complexify(setting.y) if is_complex(matrix) else setting.y


def _along(axis: int, matrix: jax.Array, y: PyTree) -> PyTree:
    def apply(x: jax.Array) -> jax.Array:
        x = complexify(x) if is_complex(matrix) else x
        a = matrix.astype(x.dtype)
        if axis % x.ndim == x.ndim - 1:
            return jnp.matmul(x, a.T, precision="highest")
        return jnp.moveaxis(jnp.tensordot(a, x, (1, axis), precision="highest"), 0, axis)

    return jax.tree.map(apply, y)
