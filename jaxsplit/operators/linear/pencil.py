"""The two matrices of M y' = A y + s, with the solvers for M and for M - hA."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.memory import on_device, remembered
from ..._jax.trees import is_complex
from ..._jax.types import PyTree
from ..._jax.unstable.tracing import eagerly, without_a_mesh
from ...numerics.linear_solves.choice import solver_for
from ...numerics.linear_solves.krylov import Iterative, converges_quickly
from ...numerics.linear_solves.solver import ByInverse, Factored, LinearSolver
from ...numerics.products.sparse import Entries
from ...numerics.products.storage import (
    AnyPattern,
    AsArray,
    Matrix,
    as_dense,
    row_sums,
)
from .bound_matrix import BoundMatrix, Multiplying, Product
from .generator import When


class Mass(eqx.Module):
    """The mass matrix M. If it is concrete, it is factored once for all solves that use it."""

    matrix: BoundMatrix
    solver: LinearSolver
    factored: Factored | None
    is_regular: bool | None  # None if only the running solve can tell.

    @classmethod
    def of(cls, matrix: BoundMatrix) -> "Mass":
        solver, value = solver_for_sum(matrix), matrix.concrete
        if value is None:
            return cls(matrix, solver, None, None)

        def answer() -> tuple[Factored, bool]:
            with eagerly(), without_a_mesh():
                factored = solver.factor(matrix.value(None, None))
                return factored, bool(factored.is_regular)

        question = "factors", matrix.like
        return cls(matrix, solver, *remembered(jax.tree.leaves(value), question, answer))

    @classmethod
    def seldom_solved(cls, matrix: BoundMatrix) -> "Mass":
        """`of`, for a flow that only multiplies by M. A few iterations then replace its factors."""
        value, storage = matrix.concrete, matrix.storage
        if isinstance(value, Entries) and not storage.lies_within(0):
            question = functools.partial(converges_quickly, value)
            if remembered(jax.tree.leaves(value), "converges", question):
                return cls(matrix, Iterative(storage), None, True)
        return cls.of(matrix)

    def factored_for(self, args: PyTree) -> Factored:
        return self.factored or self.solver.factor(self.matrix.value(None, args))

    def inverse(self, args: PyTree) -> Product:
        """The solve with M."""
        return functools.partial(self.solver.solve, self.factored_for(args))


class Pencil(Multiplying):
    """The pair of M and A. Its product is that with A, followed by a solve with M."""

    mass: Mass
    matrix: BoundMatrix

    @property
    def timed(self) -> bool:
        return self.matrix.timed

    @property
    def is_real(self) -> bool:
        return not (is_complex(self.mass.matrix.like) or is_complex(self.matrix.like))

    def product_at(self, when: When, args: PyTree) -> Product:
        inverse, product = self.mass.inverse(args), self.matrix.product_at(when, args)
        return lambda x: inverse(product(x))

    def quotient(self, when: When | None, args: PyTree) -> jax.Array:
        """M^-1 A as a dense array."""
        return self.mass.inverse(args)(as_dense(self.matrix.value(when, args)).T).T


def fastest_rate(mass: Matrix, matrix: Matrix) -> jax.Array:
    """The largest ratio of a row of A to that of M, among rows that are not 0. Or else 1."""
    fastest = jnp.nan_to_num(row_sums(matrix) / row_sums(mass), posinf=0).max()
    return jnp.where(fastest > 0, fastest, 1)


def solver_for_sum(*terms: BoundMatrix) -> LinearSolver:
    """The solver for any `matrix_sum` of multiples of the `terms`, in their order."""
    if any(x.is_dense for x in terms):
        return ByInverse(AsArray())
    patterns, size = [x.indices for x in terms if x.indices is not None], terms[0].size
    if len(patterns) < len(terms):
        return Iterative(AnyPattern())

    def solver() -> LinearSolver:
        indices, first = np.concatenate(list(map(np.asarray, patterns))), terms[0].concrete
        # The first term is the mass, which dominates if the step is short.
        sizes = np.ones(len(patterns[0])) if first is None else np.abs(first.values)
        return on_device(solver_for(indices, np.pad(sizes, (0, len(indices) - len(sizes))), size))

    return remembered(patterns, ("solver", size), solver)


@functools.lru_cache(maxsize=8)
def identity(size: int) -> Entries:
    """The identity matrix, as one object, so that what is found out about it is remembered."""
    arrays = np.ones(size, np.float32), np.stack([np.arange(size, dtype=np.int32)] * 2, axis=1)
    for array in arrays:
        array.flags.writeable = False
    return Entries(*arrays, (size, size))
