"""The matrix of a `js.Linear` as a bound operator holds it, with the storage that suits it."""

import abc
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._jax.memory import on_device, remembered
from ..._jax.trees import complexify, is_array, is_complex, real_dtype
from ..._jax.types import Numeric, PyTree
from ..._jax.unstable.tracing import is_traced
from ...numerics.products.sparse import Entries, as_entries, is_sparse
from ...numerics.products.storage import (
    AnyPattern,
    AsArray,
    KnownPattern,
    Matrix,
    Storage,
    in_precision_of,
)
from ..context import Context
from .coefficient import Coefficient, CoefficientLike, bind_coefficient
from .generator import When

Product = Callable[[jax.Array], jax.Array]  # With the last axis of an array.


class Multiplying(eqx.Module):
    """Anything that gives the product with a matrix, which may depend on the time and `args`."""

    @property
    @abc.abstractmethod
    def timed(self) -> bool:
        """Whether the matrix depends on time."""

    @abc.abstractmethod
    def product_at(self, when: When, args: PyTree) -> Product:
        """The product. All work on the matrix is done here, so that a loop can call it."""


class BoundMatrix(Multiplying):
    """A dense or sparse matrix, or a traced function that gives one."""

    coefficient: Coefficient
    storage: Storage
    like: jax.ShapeDtypeStruct = eqx.field(static=True)  # In the solve's precision.
    indices: Numeric | None  # Those of a sparse matrix, if they are known ahead.

    @classmethod
    def of(cls, context: Context, name: str, value: CoefficientLike) -> "BoundMatrix":
        """The bound form of the argument with this `name`."""
        coefficient, like = bind_coefficient(context, name, value, as_matrix)
        shaped = jax.ShapeDtypeStruct(like.shape, real_dtype(context.y))
        shaped = complexify(shaped) if is_complex(like) else shaped
        if not isinstance(like, Entries):
            return cls(coefficient, AsArray(), shaped, None)
        if (indices := _known_indices(context, coefficient)) is None:
            return cls(coefficient, AnyPattern(), shaped, None)

        def storage() -> Storage:
            return on_device(KnownPattern.of(indices, like.shape[0]))

        return cls(
            coefficient, remembered([indices], ("storage", like.shape), storage), shaped, indices
        )

    @property
    def timed(self) -> bool:
        return self.coefficient.timed

    @property
    def size(self) -> int:
        return self.like.shape[0]

    @property
    def is_dense(self) -> bool:
        return isinstance(self.storage, AsArray)

    @property
    def concrete(self) -> Matrix | None:
        """The matrix itself, if it has a value that nothing in the solve can change."""
        value = self.coefficient.value
        return None if callable(value) or is_traced(value) else value

    def value(self, when: When | None, args: PyTree) -> Matrix:
        """The matrix's mean over the times `when`, which only one that is `timed` needs."""
        times = list(when.times) if when and self.timed else [None]
        values = [in_precision_of(self.coefficient(t, args), self.like.dtype) for t in times]
        # Under the caller's `jit` a matrix may be a constant, and XLA would sort its entries as it
        # compiles, which is far slower than as it runs.
        values = jax.lax.optimization_barrier(values)
        return self.storage.mean(when.weights, values) if when and len(times) > 1 else values[0]

    def product_at(self, when: When | None, args: PyTree) -> Product:
        return functools.partial(self.storage.product, self.storage.pack(self.value(when, args)))

    def packed_ahead(self) -> Multiplying:
        """This matrix for products alone. Unless it is a function, no flow has to pack it."""
        value = self.coefficient.value
        if callable(value):
            return self
        if is_traced(value) or self.indices is None:
            return _Packed(self.storage, self.storage.pack(value))

        def packed() -> PyTree:
            return on_device([x.astype(self.like.dtype) for x in self.storage.pack(value)])

        return _Packed(
            self.storage, remembered(jax.tree.leaves(value), ("packed", self.like), packed)
        )


class _Packed(Multiplying):
    storage: Storage
    packed: PyTree
    timed = False

    def product_at(self, when: When, args: PyTree) -> Product:
        return functools.partial(self.storage.product, self.packed)


def as_matrix(value: CoefficientLike) -> Matrix:
    if is_sparse(value):
        return as_entries(value)
    return value if is_array(value) else jnp.asarray(value)


def _known_indices(context: Context, matrix: Coefficient) -> Numeric | None:
    """The indices of a sparse matrix, unless they are traced or depend on the time or `args`."""
    if not callable(matrix.value):
        return None if is_traced(matrix.value.indices) else matrix.value.indices
    found: list[Numeric | None] = [None]

    def look(t: jax.Array, data: list[PyTree]) -> None:
        with jax.ensure_compile_time_eval():
            indices = matrix(t, context.arguments._replace(data=data).value).indices
        found[0] = None if is_traced(indices) else on_device(indices)

    def answer() -> Numeric | None:
        jax.eval_shape(look, context.time, context.arguments.data)
        return found[0]

    return matrix.value.recall("indices", answer)
