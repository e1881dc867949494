"""Which singular mass matrices a `js.Linear` takes, and how it refuses the others.

If M is singular, some combinations of the equations M y' = A y + s are constraints. The system has
*index 1* if those determine the rest of the state: that is, if M becomes regular once each of its
zero rows is replaced by that row of A. Only the Radau methods can step such a system.
"""

from collections.abc import Hashable

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._jax.derivatives import frozen
from ..._jax.memory import remembered
from ..._jax.trees import full_precision, scale
from ..._jax.types import PyTree
from ..._jax.unstable.tracing import eagerly, without_a_mesh
from ..._status import Flowed, Status, status_unless, worst
from ...numerics.linear_solves.solver import ByInverse, LinearSolver
from ...numerics.products.storage import (
    AsArray,
    Matrix,
    as_dense,
    matrix_sum,
    row_sums,
    with_rows_scaled,
)
from ..bound import Bound, BoundWrapper
from ..context import Context
from .generator import Generator, GeneratorWrapper, When
from .pencil import Pencil, fastest_rate, solver_for_sum

_MOST_ROTATED = 256  # In a larger sparse M, only a zero row is recognised as a constraint.
NO_FIELD = "A js.Linear with a singular mass has no vector field."


class SingularMassError(ValueError):
    """A mass matrix is singular, and this flow cannot take that."""


def with_mass_checked(context: Context, bound: Bound, pencil: Pencil, obstacle: str) -> Bound:
    """`bound`, once its mass is known to be allowed. If only the solve can tell, each flow checks.

    The `obstacle` says why this flow cannot take a singular M of index 1. It is "" if it can.
    """
    if pencil.mass.is_regular:
        return bound
    is_singular = pencil.mass.is_regular is False
    if obstacle and is_singular:
        raise SingularMassError(f"{context.label} has a singular mass matrix, {obstacle}")
    solver = None if obstacle else solver_for_sum(pencil.mass.matrix, pencil.matrix)
    if solver and is_singular and pencil.matrix.concrete is not None:
        _require_index_one(context, solver, pencil)
        return _MaybeSingular(bound, None, is_singular)
    return _MaybeSingular(bound, _Check(pencil, solver), is_singular)


class _Check(eqx.Module):
    """The test of a mass matrix as the solve runs."""

    pencil: Pencil
    solver: LinearSolver | None  # For M - hA. None if M has to be regular.

    def status(self, args: PyTree) -> jax.Array:
        mass, terms = self.pencil.mass, (self.pencil.mass.matrix, self.pencil.matrix)
        if self.solver is None:
            return status_unless(mass.factored_for(args).is_regular, Status.SINGULAR_MASS)
        values = frozen([x.value(None, args) for x in terms])
        return status_unless(_has_index_one(self.solver, *values), Status.SINGULAR_MASS)


class _MaybeSingular(BoundWrapper):
    """A linear operator whose mass matrix is not known to be regular."""

    check: _Check | None
    is_singular: bool  # For certain.

    @property
    def generator(self) -> Generator | None:
        inner = self.operator.generator
        return _Checked(inner, self.check) if inner and self.check else inner

    def source_at(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.operator.source_at(t, y, args)

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        if self.is_singular:
            raise NotImplementedError(NO_FIELD)
        return self.operator.field(t, y, args)

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.operator.prepare(h, y, args), self.check and self.check.status(args)

    def advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        y, status = self.operator.advance(t, h, y, args, prepared[0], source)
        return y, worst(status, prepared[1])


class _Checked(GeneratorWrapper):
    """The generator of a `_MaybeSingular`, for a scheme that takes phi functions and no flows."""

    check: _Check

    def family(self, y: PyTree) -> Hashable:
        return self.inner.family(y)

    def product(self, when: When, y: PyTree, args: PyTree) -> PyTree:
        return self.inner.product(when, y, args)

    def prepare(self, when: When, h: jax.Array, y: PyTree, args: PyTree, count: int) -> PyTree:
        return self.inner.prepare(when, h, y, args, count), self.check.status(args)

    def phi_sum(
        self, when: When, h: jax.Array, vectors: list[PyTree], args: PyTree, prepared: PyTree
    ) -> Flowed:
        y, status = self.inner.phi_sum(when, h, vectors, args, prepared[0])
        return y, worst(status, prepared[1])


def _require_index_one(context: Context, solver: LinearSolver, pencil: Pencil) -> None:
    terms = pencil.mass.matrix, pencil.matrix

    def answer() -> bool:
        with eagerly(), without_a_mesh():
            return bool(_has_index_one(solver, *(x.value(None, None) for x in terms)))

    arrays = jax.tree.leaves([x.concrete for x in terms])
    if not remembered(arrays, ("index", pencil.matrix.like), answer):
        raise SingularMassError(
            f"{context.label} has a singular mass matrix, and its constraints do not determine the "
            "rest of the state. So the index is above 1, or there is no unique solution. Reduce "
            f"the index to 1. In a sparse matrix of over {_MOST_ROTATED} rows, each constraint "
            "also has to be a zero row of the mass."
        )


@jax.jit
def _has_index_one(solver: LinearSolver, mass: Matrix, matrix: Matrix) -> jax.Array:
    """Whether the index is 0 or 1. The `solver` is that for sums of the two."""
    as_given = _zero_rows_suffice(solver, mass, matrix)
    if mass.shape[0] > _MOST_ROTATED and not isinstance(solver.storage, AsArray):
        return as_given
    rotated = _with_zero_rows(as_dense(mass), as_dense(matrix))
    return as_given | _zero_rows_suffice(ByInverse(AsArray()), *rotated)


def _zero_rows_suffice(solver: LinearSolver, mass: Matrix, matrix: Matrix) -> jax.Array:
    """Whether M is regular once each of its zero rows is replaced by that row of A."""
    is_constraint = (row_sums(mass) == 0).astype(jnp.finfo(mass.dtype).dtype)
    replaced = matrix_sum([mass, with_rows_scaled(matrix, is_constraint)])
    return solver.factor(replaced).is_regular


def _with_zero_rows(mass: jax.Array, matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """M and A with their rows recombined, so that each constraint is a zero row of M."""
    # Each equation gets entries of size 1 or less, or else its rounding could swamp another.
    sizes, rates = row_sums(mass), row_sums(matrix)
    fastest = fastest_rate(mass, matrix)
    mass = scale(1 / jnp.where(sizes > 0, sizes, 1)[:, None], mass)
    units = jnp.where(sizes > 0, fastest * sizes, rates)
    matrix = scale(1 / jnp.where(units > 0, units, 1)[:, None], matrix)
    left, rounding = jnp.linalg.svd(mass)[0], 4 * len(mass) * jnp.finfo(mass.dtype).eps

    def combined(rows: jax.Array) -> jax.Array:
        with jax.numpy_dtype_promotion("standard"):
            new = jnp.matmul(left.conj().T, rows, precision=full_precision(rows))
        return jnp.where(abs(new) > rounding * abs(rows).sum(axis=0, keepdims=True), new, 0)

    return combined(mass), combined(matrix)
